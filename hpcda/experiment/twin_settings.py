"""The settings of a twin experiment."""

from collections.abc import Iterator
from dataclasses import dataclass

from hpcda.schema import SettingError, setting


@dataclass(frozen=True, kw_only=True)
class TwinSettings:
    """``[twin]``"""

    spin_up: int = setting(
        "The number of model steps that the truth runs before the experiment begins.",
        0,
        at_least=0,
        at_most=10**8,
    )
    steps: int = setting(
        "The length of the experiment in model steps. It ends at the last whole cycle.",
        at_least=1,
        at_most=10**10,
    )
    discard: int = setting(
        "The number of steps at the start that are left out of the scores.", 0, at_least=0
    )
    initial_error: float = setting(
        "The standard deviation of the first guess around the truth, and of the members around "
        "the first guess.",
        at_least=0,
    )
    initial_correlation: float | None = setting(
        "The length scale L of the initial errors, which correlate as exp(-d² / 2L²) at a "
        "distance d. Default: they are independent.",
        None,
        above=0,
    )
    truth_noise: float = setting(
        "The standard deviation of the noise that is added to the truth at each step, to mimic "
        "model error.",
        0.0,
        at_least=0,
    )
    observe_every: int = setting(
        "The number of model steps from one observation time to the next.", 1, at_least=1
    )
    observe_stride: int = setting(
        "The spacing of the observations along each axis, in grid points.", 1, at_least=1
    )
    observation_error: float = setting(
        "The standard deviation of the simulated observations' errors.", above=0
    )
    observation_operator: str = setting(
        'What is observed of a value x: identity, absolute, square or your own "module:function".',
        "identity",
    )

    def __post_init__(self) -> None:
        if self.steps < self.observe_every:
            raise SettingError("steps", "is less than observe_every, so nothing is observed.")

    def idle(self) -> Iterator[tuple[str, str]]:
        if self.initial_correlation and not self.initial_error:
            yield "initial_correlation", "while initial_error is 0"


@dataclass(frozen=True, kw_only=True)
class TwinEnsembleSettings:
    """``[ensemble]`` in a twin experiment"""

    size: int = setting("The number of members.", at_least=1)
