"""Which results an analysis or a run writes."""

from dataclasses import dataclass

from hpcda.schema import setting


@dataclass(frozen=True, kw_only=True)
class MemberOutputSettings:
    """``[output]``"""

    members: bool = setting("Write the analysed members to members/.", True)
    increments: bool = setting(
        "Write each member's analysis minus its prior to increments/, in the layout and format of "
        "its files. A run gives those of its last analysis.",
        False,
    )

    def subfolders(self) -> list[str]:
        """The subfolders that get one file for each of the ensemble's files."""
        return ["members"] * self.members + ["increments"] * self.increments

    @property
    def members_folder(self) -> str | None:
        """Where the members are written: in scratch, if only their increments are wanted."""
        return "members" if self.members else ".members" if self.increments else None


@dataclass(frozen=True, kw_only=True)
class OutputSettings(MemberOutputSettings):
    """``[output]``"""

    perturbations: bool = setting(
        "Keep the observation perturbations in observations.nc, in `hpcda analyse`.", False
    )
