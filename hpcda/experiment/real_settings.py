"""The calendar of a run on real observations."""

from dataclasses import dataclass

from hpcda.errors import log
from hpcda.io.clock import TOLERANCE, Clock, parse_date, parse_duration
from hpcda.schema import SettingError, setting

#: The most windows in a run, and steps in a window. Every rank counts the observations of each.
_MOST = 10_000_000


@dataclass(frozen=True, kw_only=True)
class CyclingSettings:
    """``[cycling]``"""

    start: str | None = setting(
        'The date at which the first members are valid, as "2024-01-31T06:00". Default: the date '
        "in their files.",
        None,
    )
    end: str = setting("The run ends with the last window that ends by this date.")
    window: str = setting('The time between analyses, such as "6h", "30min" or "1d".')
    step: str | None = setting(
        "The time that one model step covers; an observation is compared with the nearest step. "
        "Default, for an external model or one with `forecast`: the window.",
        None,
    )
    fields_every: str | None = setting(
        "The time between files of the mean and spread in fields/. Default: the window.", None
    )
    keep_observations: bool = setting(
        "Write each window's observations, with their status and forecast, to observations/.", False
    )
    impact: bool = setting(
        "Estimate from the ensemble how much each type of observation lowers the error of the next "
        "forecast, as the next window's observations measure it.",
        False,
    )

    def __post_init__(self) -> None:
        if self.seconds("window") % self.seconds("step"):
            raise SettingError("step", f"must divide the window of {self.window}.")
        if self.seconds("window") // self.seconds("step") > _MOST:
            raise SettingError("step", f"must be longer: a window has at most {_MOST:,} steps.")
        if self.seconds("fields_every") % self.seconds("window"):
            raise SettingError("fields_every", f"must be a multiple of the window, {self.window}.")

    def seconds(self, key: str) -> int:
        """One of the durations."""
        try:
            given = getattr(self, key)
            return parse_duration(self.window if given is None else given)
        except ValueError as error:
            raise SettingError(key, str(error)) from None

    def clock(self, calendar: str, dated: float | None = None) -> Clock:
        """The windows, for members whose own date is ``dated``."""
        start = dated if self.start is None else self._date("start", calendar)
        if start is None:
            problem = "is missing, and the members have no single date."
            raise SettingError("cycling.start", f'{problem} Add it, as "2024-01-31T06:00".')
        window, step = self.seconds("window"), self.seconds("step")
        cycles, rest = divmod(self._date("end", calendar) - start + TOLERANCE, window)
        if cycles > _MOST:
            problem = f"gives {cycles:,.0f} windows of {self.window}, and {_MOST:,} is the most."
            raise SettingError("cycling.end", f"{problem} End sooner, or lengthen cycling.window.")
        clock = Clock(start, step, window // step, int(cycles), calendar)
        first, last = (
            clock.date(t).isoformat() for t in (start, clock.end(max(clock.cycles, 1) - 1))
        )
        if cycles < 1:
            problem = f"must be at least one window after the start, {first}: {last} or later."
            raise SettingError("cycling.end", problem)
        if rest >= 1:
            log.warning("cycling.end is not the end of a window, so the run ends at %s.", last)
        if dated is not None and abs(dated - start) >= 1:
            own = clock.date(dated).isoformat()
            log.warning("the members are dated %s, and are taken as valid at %s.", own, first)
        return clock

    def _date(self, key: str, calendar: str) -> float:
        try:
            return parse_date(getattr(self, key), calendar)
        except ValueError as error:
            raise SettingError(f"cycling.{key}", str(error)) from None
