"""``hpcda.check_model``: test a user's model class before a run relies on it."""

from collections.abc import Mapping
from typing import Any

from numpy.typing import ArrayLike

from hpcda.api.arguments import reals
from hpcda.coupling.forecast_call import needs_whole_state
from hpcda.coupling.forecast_checks import check_forecasts
from hpcda.coupling.model_checks import check_contract
from hpcda.errors import InputError
from hpcda.parallel.borrow import borrowed


def check_model(
    model: Any,
    state: ArrayLike | Mapping[str, ArrayLike] | None = None,
    *,
    comm: Any = None,
    start: Any = None,
    end: Any = None,
) -> None:
    """Test whether an instance of your model class can be trusted in a run.

    A member's forecast must be finite, and must not depend on the other members, on earlier
    calls or on how the grid is cut. A tangent and an adjoint, if there are any, must be the
    derivative of ``step`` and its transpose. A class with ``forecast`` is run five times.

    Parameters
    ----------
    model : object
        An instance of your class. Every rank holds its whole grid, so keep that small.
    state : array_like or dict, optional
        A typical state of the whole grid, with the shape ``([y,] x, [rows])``. The default is
        the model's ``initial_state``. For a class with ``forecast``, give one member's fields
        as a dictionary of arrays.
    comm : mpi4py communicator, optional
        All its ranks must make the call, and the model is then also run across them.
    start, end : datetime, optional
        The first of the two windows that ``forecast`` is tried on. The default is six hours
        from 1 January 2000.

    Raises
    ------
    AssertionError
        If the model fails a test. The message says which.
    """
    if isinstance(model, type):
        raise InputError(f"check_model takes an instance: write {model.__name__}().")
    with borrowed(comm) as world:
        if needs_whole_state(model):
            check_forecasts(model, state, start, end, world)
        else:
            check_contract(model, None if state is None else reals("state", state), world)
