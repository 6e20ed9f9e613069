"""One analysis of arrays in memory."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hpcda.analysis.filters import EnsembleMethod
from hpcda.analysis.protocol import Method
from hpcda.api.arguments import digest
from hpcda.api.grid import Grid
from hpcda.api.observations import Observations
from hpcda.api.request import Request, configuration, plain
from hpcda.api.warnings import kept_warnings
from hpcda.arrays import Floats
from hpcda.assimilate import Assimilation
from hpcda.errors import InputError
from hpcda.observations.statistics import warn_if_unmoved
from hpcda.observations.table import Status
from hpcda.parallel.borrow import borrowed
from hpcda.parallel.world import World
from hpcda.schema import convert

_Index = slice | Sequence[int] | NDArray[np.integer]
_STATUS_NAMES = np.array([status.name.lower() for status in Status])


@dataclass(frozen=True, eq=False)
class Analysis:
    """What :func:`analyse` returns on one rank."""

    #: The analysed members, shaped like those that were given.
    ensemble: NDArray[np.floating]
    #: For each of this rank's observations, in its order: "used", or why it was not.
    status: NDArray[np.str_]
    #: The prior members' mean and standard deviation at each; NaN where they have none.
    prior_mean: NDArray[np.float64]
    prior_spread: NDArray[np.float64]
    cycle: int
    _memory: Any = field(default=None, repr=False)
    _seed: int = field(default=0, repr=False)
    #: The analysed members' mean and standard deviation at each; NaN for a supplied prediction.
    analysis_mean: NDArray[np.float64] | None = None
    analysis_spread: NDArray[np.float64] | None = None
    #: Over all ranks, each type's counts and its fit before and after, as in summary.json.
    types: tuple[dict[str, Any], ...] = ()
    #: The warnings that the command would have given.
    warnings: tuple[str, ...] = ()

    @property
    def used(self) -> NDArray[np.bool_]:
        """Whether each observation was assimilated."""
        return np.asarray(self.status == "used")


def analyse(
    ensemble: ArrayLike,
    observations: Observations | None,
    grid: Grid | None = None,
    *,
    method: str,
    comm: Any = None,
    region: _Index | tuple[_Index, ...] | None = None,
    seed: int | None = None,
    cycle: int | None = None,
    previous: Analysis | None = None,
    out: NDArray[np.floating] | None = None,
    **tables: Mapping[str, Any],
) -> Analysis:
    """Assimilate observations into an ensemble ``([y,] x, [rows,] members)``.

    A value that is NaN in any member is left as it is. Without a ``grid``, the first axis is a
    line with x = 0, 1, 2 and so on. ``tables`` are those of a configuration file, such as
    ``localization={"radius": 5}``.

    With an mpi4py communicator the call is collective. Each rank gives ``whole[region]`` and any
    share of the observations, and the result has the same bits as on one rank.

    ``cycle`` and ``seed`` key the random numbers. In a loop, pass the last result as
    ``previous``: it counts the cycles, and carries the seed and what a filter learns.
    No argument is changed but ``out``, which receives the members and may be ``ensemble``.

    Raises InputError for bad arguments and RunError if the analysis breaks down, on every rank.
    """
    with kept_warnings() as said, borrowed(comm) as world:
        with world.together():
            cycle = _cycle(cycle, previous)
            if seed is None:
                seed = 0 if previous is None else previous._seed
            request = Request(
                configuration(method, seed, tables), ensemble, grid, region, world.size
            )
            own = request.observations(observations)
            _check_out(out, request.shape)
        _require_agreement(world, request, cycle, own)
        state, route, places = request.distribute(world)
        (slab,), (screened, way_back) = state.slabs, request.observe(own, state)
        analyser = request.choice.build(slab.values.shape[-1], [slab.layout])
        key = (request.choice.name, request.form, tuple(slab.layout.decomposition.box))
        with world.together():
            _recall(analyser, previous, key)
        step = Assimilation(analyser, state).analyse(screened, cycle)
        types = step.tally.by_type(
            screened.kinds, request.choice.inflation.estimate_observation_error
        )
        warn_if_unmoved(types)
        by_column = slab.values.reshape(-1, *slab.values.shape[2:])
        result = route.reply(by_column[places]).reshape(request.shape)
        status = _STATUS_NAMES[way_back.reply(screened.status)]
        fit = {name: way_back.reply(values) for name, values in screened.fit.items()}
    if out is not None:
        out[...] = np.ma.masked_invalid(result) if np.ma.isMaskedArray(out) else result
    # Other methods keep covariances, which hold only if their own model has advanced them.
    learns = isinstance(analyser, EnsembleMethod) and (analyser.fields or analyser.notes)
    memory = (key, analyser.fields, analyser.notes) if learns else None
    members = result if out is None else out
    if out is None and np.ma.isMaskedArray(ensemble):
        members = np.ma.masked_invalid(result)
    return Analysis(
        members,
        status,
        cycle=cycle,
        _memory=memory,
        _seed=request.choice.seed,
        types=tuple(types),
        warnings=tuple(said),
        **fit,
    )


def _cycle(cycle: int | None, previous: Analysis | None) -> int:
    if previous is not None and not isinstance(previous, Analysis):
        raise InputError(f"previous must be an hpcda.Analysis, not {type(previous).__name__}.")
    if cycle is None:
        return 0 if previous is None else previous.cycle + 1
    number: int = convert(int, plain(cycle), "cycle")
    if not 0 <= number < 2**31:
        raise InputError(f"cycle must be from 0 to {2**31 - 1}, not {number}.")
    return number


def _check_out(out: Any, shape: tuple[int, ...]) -> None:
    if out is None:
        return
    fits = isinstance(out, np.ndarray) and out.shape == shape and out.dtype.kind == "f"
    if not fits or not out.flags.writeable:
        raise InputError(f"out must be a writable array of floats, of the shape {shape}.")


def _require_agreement(world: World, request: Request, cycle: int, own: dict[str, Floats]) -> None:
    if world.size == 1:
        return
    facts = {
        "settings and seed": request.settings,
        "grid": request.form[0],
        "numbers of rows and members": request.form[1:],
        "cycle": cycle,
    }
    share = digest(*own.values()) if np.isfinite(own["value"]).any() else None
    everyone = world.collect((facts, share))
    for rank, (theirs, _) in enumerate(everyone):
        for name, value in theirs.items():
            if value != everyone[0][0][name]:
                raise InputError(f"ranks 0 and {rank} differ in the {name}. Give all the same.")
    if share is not None and all(theirs == share for _, theirs in everyone):
        raise InputError(
            f"every rank gives the same observations, so each would count {world.size} times. "
            "Give each on one rank only, as by passing None on all ranks but the first."
        )


def _recall(analyser: Method, previous: Analysis | None, key: object) -> None:
    if previous is None or previous._memory is None:
        return
    made_for, fields, notes = copy.deepcopy(previous._memory)
    if made_for != key:
        raise InputError(
            "previous comes from another method, grid, ensemble size or number of ranks. Leave "
            "it out and give cycle instead."
        )
    analyser.fields.update(fields)
    analyser.notes.update(notes)
