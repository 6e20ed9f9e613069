"""``hpcda.check_model``: test a user's model class before a run relies on it."""

from typing import Any

from numpy.typing import ArrayLike

from hpcda.api.arguments import reals
from hpcda.coupling.model_checks import check_contract
from hpcda.errors import InputError
from hpcda.parallel.borrow import borrowed


def check_model(model: Any, state: ArrayLike | None = None, *, comm: Any = None) -> None:
    """Raise AssertionError unless an instance of your model class can be trusted in a run.

    A member's forecast must be finite, and must not depend on the other members, on earlier
    calls or on how the grid is cut. A tangent and an adjoint, if there are any, must be the
    derivative of ``step`` and its transpose.

    Parameters
    ----------
    model
        An instance of your class. Every rank holds its whole grid, so keep that small.
    state : array ([y,] x, [rows]), optional
        A typical state of the whole grid. The default is the model's ``initial_state``.
    comm : mpi4py communicator, optional
        All its ranks must make the call, and the model is then also run across them.
    """
    if isinstance(model, type):
        raise InputError(f"check_model takes an instance: write {model.__name__}().")
    with borrowed(comm) as world:
        check_contract(model, None if state is None else reals("state", state), world)
