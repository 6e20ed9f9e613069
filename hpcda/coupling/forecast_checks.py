"""The test behind ``hpcda.check_model`` for a class that has ``forecast``."""

import datetime
from collections.abc import Mapping
from typing import Any

import numpy as np

from hpcda.coupling.forecast_call import Fields, differing, forecast
from hpcda.coupling.user_code import duplicate
from hpcda.errors import InputError
from hpcda.parallel.world import World

#: The dates of the forecasts, unless others are given.
START, WINDOW = datetime.datetime(2000, 1, 1), datetime.timedelta(hours=6)


def check_forecasts(own: Any, state: Any, start: Any, end: Any, world: World) -> None:
    """Raise AssertionError unless two windows from ``state`` are finite and can be repeated."""
    name, start = type(own).__name__, START if start is None else start
    end = start + WINDOW if end is None else end
    if not isinstance(state, Mapping) or not state:
        raise InputError(
            f"{name} has `forecast`, so check_model needs one member's fields: write "
            'check_model(model, {"u": array}).'
        )
    first = {key: np.array(np.ma.filled(values, np.nan)) for key, values in state.items()}
    first = {k: v.astype(np.float64) if v.dtype.kind == "f" else v for k, v in first.items()}

    def run(model: Any, fields: Fields, member: int, window: int) -> Fields:
        dates = start + window * (end - start), end + window * (end - start)
        copies = {key: values.copy() for key, values in fields.items()}
        return forecast(model, copies, dates, member, f"{name}.forecast", first, ())

    used, fresh = duplicate(own), duplicate(own)
    halfway = run(used, first, 0, 0)
    final = run(used, halfway, 0, 1)
    for key, values in first.items():
        if (np.isfinite(values) & ~np.isfinite(final[key])).any():
            raise AssertionError(
                f"the model is not finite in {key} after two forecasts. Try a shorter time step."
            )
    run(used, {k: v * 1.001 if v.dtype.kind == "f" else v for k, v in first.items()}, 1, 0)
    found = differing(run(used, first, 0, 0), halfway) or differing(
        run(fresh, halfway, 0, 1), final
    )
    if world.reduce(len(found), "max"):
        raise AssertionError(
            "the model remembers earlier calls, or draws random numbers, so its "
            f"{(found or ['forecast'])[0]} would depend on the ranks and on where a run is "
            "resumed. Return all that evolves as further arrays, and seed random numbers by the "
            "member and the date."
        )
    if world.reduce(len(differing(world.broadcast(final), final)), "max"):
        raise AssertionError(f"the model gives other bits on some of the {world.size} ranks.")
