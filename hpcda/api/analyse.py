"""One analysis of arrays or of an xarray Dataset in memory."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from hpcda.analysis.filters import EnsembleMethod
from hpcda.analysis.protocol import Method
from hpcda.api.arguments import digest
from hpcda.api.datasets import Analysed, analyse_dataset, is_labelled
from hpcda.api.grid import Grid
from hpcda.api.request import Request, configuration, plain
from hpcda.api.warnings import kept_warnings
from hpcda.arrays import Floats
from hpcda.assimilate import Assimilation
from hpcda.errors import InputError
from hpcda.observations import bias
from hpcda.observations.statistics import warn_if_unmoved
from hpcda.observations.table import Status
from hpcda.parallel.borrow import borrowed
from hpcda.parallel.world import World
from hpcda.schema import convert


class _Absent:
    """The default of an argument that may be given under another name."""

    def __repr__(self) -> str:
        return "..."


_Index = slice | Sequence[int] | NDArray[np.integer]
_ABSENT: Any = _Absent()
_STATUS_NAMES = np.array([status.name.lower() for status in Status])


@dataclass(frozen=True, eq=False)
class Analysis:
    """The result of `analyse` on one rank.

    The arrays of shape (p,) follow the order of the p observations that this rank gave.

    Attributes
    ----------
    ensemble : ndarray or xarray.Dataset
        The analysed members, laid out like those that were given.
    status : ndarray of str, (p,)
        "used", or the reason why the observation was not assimilated.
    used : ndarray of bool, (p,)
        Whether each observation was assimilated.
    prior_mean, prior_spread : ndarray, (p,)
        The mean and the standard deviation of the members' predicted observations, before
        inflation. They are NaN where the members have no value.
    analysis_mean, analysis_spread : ndarray, (p,)
        The same for the analysed members. They are NaN where you supplied the predictions.
    bias : ndarray, (p,), or None
        With the setting ``observations.bias``, the estimated offset of each observation.
        ``analysis_mean`` includes it.
    cycle : int
        The number of this cycle.
    types : tuple of dict
        The counts of each type of observation over all ranks, and its fit before and after the
        analysis, as in summary.json.
    figures : dict
        What the method chose or estimated, such as "localization_radius" and "inflation".
    warnings : tuple of str
        The warnings that the command would have printed.
    """

    ensemble: Any
    status: NDArray[np.str_]
    prior_mean: NDArray[np.float64]
    prior_spread: NDArray[np.float64]
    cycle: int
    _memory: Any = field(default=None, repr=False)
    _seed: int = field(default=0, repr=False)
    analysis_mean: NDArray[np.float64] | None = None
    analysis_spread: NDArray[np.float64] | None = None
    types: tuple[dict[str, Any], ...] = ()
    warnings: tuple[str, ...] = ()
    bias: NDArray[np.float64] | None = None
    figures: dict[str, float] = field(default_factory=dict)

    @property
    def used(self) -> NDArray[np.bool_]:
        """Whether each observation was assimilated."""
        return np.asarray(self.status == "used")


def analyse(
    members: Any = _ABSENT,
    observed: Any = _ABSENT,
    /,
    grid: Grid | Mapping[str, Any] | None = None,
    *,
    method: str,
    member_dimension: str | None = None,
    comm: Any = None,
    region: _Index | tuple[_Index, ...] | None = None,
    seed: int | None = None,
    cycle: int | None = None,
    previous: Analysis | None = None,
    out: NDArray[np.floating] | None = None,
    **tables: Any,
) -> Analysis:
    """Assimilate observations into an ensemble in memory.

    Parameters
    ----------
    members : array_like or xarray.Dataset
        The prior ensemble. An array has the shape ``([y,] x, [rows,] members)``, where a row is
        one level of one variable. A value that is NaN in any member is left as it is. This
        argument may also be passed by the name ``ensemble``.
    observed : Observations or pandas.DataFrame
        `Observations` for an array, or a DataFrame for a Dataset. This argument may also be
        passed by the name ``observations``.
    grid : Grid or dict, optional
        For an array, its `Grid`. Without one, the first axis is a line with x = 0, 1, 2 and so
        on. For a Dataset, the settings of ``[grid]``, if it needs any.
    method : str
        Any ``analysis.method`` that does not run a model, such as "pi" or "letkf".
    member_dimension : str, optional
        The dimension of a Dataset along which its members lie. The default is the one with a
        name such as "member", "number" or "realization".
    comm : mpi4py communicator, optional
        The ranks that share an array. All of them must make the call, each with its part of the
        ensemble and any share of the observations. The result has the same bits as on one rank.
    region : tuple of slices or of lists of indices, optional
        With ``comm``, the part of the grid that this rank holds: ``members`` is ``whole[region]``.
    seed : int, optional
        Fixes the random numbers. The default is the seed of ``previous``, or else 0.
    cycle : int, optional
        The number of this cycle. Each cycle draws other random numbers. The default is the one
        after that of ``previous``, or else 0.
    previous : Analysis, optional
        In a loop, the last result. It carries what the filter has learnt, such as adaptive
        inflation.
    out : ndarray, optional
        An array that receives the analysed members. It may be ``members`` itself. No other
        argument is ever changed.
    **tables : dict
        The tables of a configuration file, such as ``localization={"radius": 5}``. After a
        Dataset and a DataFrame, ``ensemble`` and ``observations`` are such tables too.

    Returns
    -------
    Analysis
        The analysed members, and the status and the fit of each observation.

    Raises
    ------
    InputError
        On every rank, if an argument is bad.
    RunError
        On every rank, if the analysis breaks down.
    """
    members = _argument(members, "ensemble", tables)
    observed = _argument(observed, "observations", tables)
    with kept_warnings() as said, borrowed(comm) as world:
        with world.together():
            cycle, memory = _cycle(cycle, previous), _Memory(previous)
            if seed is None:
                seed = 0 if previous is None else previous._seed
            if labelled := is_labelled(members, observed):
                _refuse("a Dataset", comm=comm if world.size > 1 else None, region=region, out=out)
                if isinstance(grid, Grid):
                    raise InputError("a Dataset brings its own grid. Leave the hpcda.Grid out.")
            else:
                _refuse("an array", member_dimension=member_dimension)
                config = configuration(method, seed, tables)
                request = Request(config, members, cast(Grid | None, grid), region, world.size)
                own = request.observations(observed)
                _check_out(out, request.shape)
        if labelled:
            options = (method, seed, tables if grid is None else {**tables, "grid": grid})
            done = analyse_dataset(
                world, members, observed, member_dimension, options, cycle, memory.recall
            )
        else:
            done = _analyse_array(world, request, own, cycle, memory)
    result = done.members
    if out is not None:
        out[...] = np.ma.masked_invalid(result) if np.ma.isMaskedArray(out) else result
        result = out
    elif np.ma.isMaskedArray(members):
        result = np.ma.masked_invalid(result)
    return Analysis(
        result,
        _STATUS_NAMES[done.status],
        cycle=cycle,
        _memory=memory.learnt(),
        _seed=int(seed),
        types=tuple(done.types),
        warnings=tuple(said),
        figures=done.figures,
        **done.fit,
    )


class _Memory:
    """Carries what an ensemble filter learns, such as adaptive inflation, from call to call."""

    def __init__(self, previous: Analysis | None) -> None:
        self._earlier = None if previous is None else previous._memory

    def recall(self, method: Method, key: object) -> None:
        """Give the method what the last call learnt, if that was made for the same ``key``."""
        self._method, self._key = method, key
        if self._earlier is None:
            return
        made_for, fields, notes = copy.deepcopy(self._earlier)
        if made_for != key:
            raise InputError(
                "previous comes from another method, grid, ensemble size or number of ranks. Leave "
                "it out and give cycle instead."
            )
        method.fields.update(fields)
        method.notes.update(notes)

    def learnt(self) -> Any:
        # Other methods keep covariances, which hold only if their own model has advanced them.
        method = self._method
        fields, notes = method.fields, method.notes
        if not isinstance(method, EnsembleMethod):
            fields, notes = {}, {name: notes[name] for name in notes.keys() & {bias.NOTE}}
        return (self._key, fields, notes) if fields or notes else None


def _analyse_array(
    world: World, request: Request, own: dict[str, Floats], cycle: int, memory: _Memory
) -> Analysed:
    _require_agreement(world, request, cycle, own)
    state, route, places = request.distribute(world)
    (slab,), (screened, way_back) = state.slabs, request.observe(own, state)
    analyser = request.choice.build(slab.values.shape[-1], [slab.layout])
    with world.together():
        box = tuple(slab.layout.decomposition.box)
        memory.recall(analyser, (request.choice.name, request.form, box))
    step = Assimilation(analyser, state).analyse(screened, cycle)
    types = step.tally.by_type(screened.kinds, request.choice.inflation.estimate_observation_error)
    warn_if_unmoved(types)
    by_column = slab.values.reshape(-1, *slab.values.shape[2:])
    return Analysed(
        route.reply(by_column[places]).reshape(request.shape),
        way_back.reply(screened.status),
        {name: way_back.reply(values) for name, values in screened.fit.items()},
        types,
        step.outcome.figures,
    )


def _argument(value: Any, name: str, tables: dict[str, Any]) -> Any:
    """One of the first two arguments, whether it came by position or by name."""
    if value is _ABSENT and name not in tables:
        raise TypeError(f"analyse() missing 1 required argument: {name!r}")
    return tables.pop(name) if value is _ABSENT else value


def _refuse(given: str, **arguments: Any) -> None:
    for name, value in arguments.items():
        if value is not None:
            advice = " For several ranks, use `hpcda analyse` on its files." * (name == "comm")
            raise InputError(f"{name} cannot go with {given}. Leave it out.{advice}")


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
