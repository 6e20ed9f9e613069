"""The settings of a twin experiment."""

from collections.abc import Iterator
from dataclasses import dataclass

from hpcda.schema import SettingError, setting


@dataclass(frozen=True, kw_only=True)
class TwinSettings:
    """``[twin]``"""

    spin_up: int = setting(
        "Steps of the truth before the experiment.", 0, at_least=0, at_most=10**8
    )
    steps: int = setting(
        "Steps of the experiment; it ends at the last whole cycle.", at_least=1, at_most=10**10
    )
    discard: int = setting("The first steps, left out of the scores.", 0, at_least=0)
    initial_error: float = setting("Of the first guess, and of the members around it.", at_least=0)
    initial_correlation: float | None = setting(
        "L, if those errors correlate as exp(-d² / 2L²).", None, above=0
    )
    truth_noise: float = setting("Added to the truth at each step.", 0.0, at_least=0)
    observe_every: int = setting("Steps between observations.", 1, at_least=1)
    observe_stride: int = setting("Grid points between observations, on each axis.", 1, at_least=1)
    observation_error: float = setting("A standard deviation.", above=0)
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
