"""Read every ``[[observations]]`` table's files, each rank its own share."""

from collections.abc import Callable, Mapping, Sequence
from itertools import groupby

import numpy as np

from hpcda.arrays import Array
from hpcda.errors import InputError, log, suggest
from hpcda.io.providers.conversion import Part, convert_records
from hpcda.io.providers.formats import survey
from hpcda.io.providers.records import MOST_OBSERVATIONS, Observable, Question, Request, Sheet
from hpcda.io.providers.roles import fits
from hpcda.io.providers.settings import SourceSettings
from hpcda.observations.table import COLUMNS, Catalogue, Kind, Table, Target
from hpcda.parallel.memory import capacity
from hpcda.parallel.random import Random
from hpcda.parallel.world import World

_WHOLE = ("index", "source", "line", "kind", "status")
_ROW_BYTES = 88
_SHOWN = 5
#: Parts in a table whose start is read first.
_LONG = 4


def load_observations(
    world: World,
    sources: Sequence[SourceSettings],
    targets: Mapping[str, Target],
    members: int,
    seed: int = 0,
    answer: Callable[[int, Question], Observable] | None = None,
) -> tuple[Table, Catalogue]:
    """This rank's contiguous share of all rows, in the terms of ``targets``. Collective.

    ``answer`` says what some rows of a table observe, and adds that to ``targets``. Without it,
    only the variables in ``targets`` can be observed.
    """
    paths = world.on_root(lambda: [source.paths() for source in sources])
    tables = [number for number, found in enumerate(paths) for _ in found]
    answers: list[dict[Question, Observable]] = [{} for _ in sources]
    questions = [(n, Question(name)) for n, own in enumerate(sources) for name in own.variables]
    underivable: list[frozenset[str]] = [frozenset() for _ in sources]
    picked: set[int] = set()  # the tables whose readers offer several types
    while True:  # files that declare what they measure are read again, in the terms of that
        for number, question in questions if answer else ():
            assert answer is not None
            try:
                answers[number][question] = answer(number, question)
            except InputError:
                if number not in picked or sources[number].variables:
                    raise
                underivable[number] |= {question.wanted}
        requests = [
            Request(path, source, _observed(source, targets, own), members, own, lacking)
            for source, own, lacking, found in zip(
                sources, answers, underivable, paths, strict=True
            )
            for path in found
        ]
        sheets, parts = _read(world, requests, tables, Random(seed, "withheld sites"))
        picked |= set().union(*world.collect({tables[i] for i, part in parts if part.picked}))
        asked = {(tables[i], question) for i, part in parts for question in part.questions}
        if not (questions := sorted(set().union(*world.collect(asked)))):
            break
        if answer is None:
            raise _unknown(sources[questions[0][0]], questions[0][1].wanted, targets)

    found = {(tables[i], *pair) for i, part in parts for pair in part.types}
    ordered = sorted(
        set().union(*world.collect(found)), key=lambda kind: (*kind[:2], kind[2] or "")
    )
    stations = {pair for _, part in parts for pair in part.stations.items()}
    catalogue = Catalogue(
        files=tuple(str(request.path) for request in requests),
        kinds=tuple(
            Kind(name, variable, table, isinstance(sources[table].level, str))
            for table, name, variable in ordered
        ),
        targets=dict(targets),
        binary=frozenset(i for i, sheet in enumerate(sheets) if sheet.noun == "record"),
        stations=dict(sorted(set().union(*world.collect(stations)))),
    )
    numbers = {kind: number for number, kind in enumerate(ordered)}
    defaulted = np.zeros(len(sources), np.int64)
    for i, part in parts:
        kinds = np.array([numbers[tables[i], *pair] for pair in part.types], np.int64)
        part.table.kind = kinds[part.table.kind]
        defaulted[tables[i]] += part.defaulted
    for number, count in enumerate(world.reduce(defaulted, "sum")):
        _check_settings(sources[number], number, catalogue, bool(count), number in picked)
        if underivable[number]:
            log.warning(
                f"observations.{number}: {', '.join(sorted(underivable[number]))} cannot be "
                "derived from what the members hold. Those rows are left out; `types` omits them."
            )
    _warn(world, parts, catalogue)
    return _join(world, [part.table for _, part in parts]), catalogue


def _read(
    world: World, requests: Sequence[Request], tables: Sequence[int], random: Random
) -> tuple[list[Sheet], list[tuple[int, Part]]]:
    """Every file's header, and this rank's parts, each with the number of its file.

    If the start of a long table raises questions, only that is read, as all must be read again.
    """
    with world.together():
        surveyed = [survey(requests[i]) for i in _share(world, [1] * len(requests))]
    sheets = [sheet for share in world.collect(surveyed) for sheet in share]
    jobs = [(i, part) for i, sheet in enumerate(sheets) for part in range(len(sheet.sizes))]
    sizes, memory = [sheets[i].sizes[part] for i, part in jobs], capacity(world)

    def read(chosen: list[tuple[int, int]], weights: list[int]) -> list[tuple[int, Part]]:
        with world.together():
            _check_size(sum(sizes), memory)
            mine = [chosen[job] for job in _share(world, weights)]
            return [
                (i, convert_records(requests[i], sheets[i].read(n), i, random)) for i, n in mine
            ]

    by_table = [list(own) for _, own in groupby(jobs, lambda job: tables[job[0]])]
    if starts := [own[0] for own in by_table if len(own) >= _LONG]:
        parts = read(starts, [1] * len(starts))
        if any(world.collect(any(part.questions for _, part in parts))):
            return sheets, parts
    return sheets, read(jobs, sizes)


def _unknown(source: SourceSettings, name: str, targets: Mapping[str, Target]) -> InputError:
    return InputError(
        f"{source.file[0]} observes {name!r}, which is not among ensemble.variables. "
        + suggest(name, targets)
    )


def _observed(
    source: SourceSettings, targets: Mapping[str, Target], answers: Mapping[Question, Observable]
) -> dict[str, Target]:
    """The targets of one table. Until its rows have said what they observe, it may be any."""
    found = [each for own in answers.values() for each in (own, own.without_level) if each]
    names = [each.name for each in found] or source.variables or list(targets)
    for name in names:
        if name not in targets:
            raise _unknown(source, name, targets)
    observed = {name: targets[name] for name in names}
    levelled = any(target.level_kind or target.level_name for target in observed.values())
    if (
        (found or source.variables)
        and not levelled
        and (source.level is not None or source.level_units)
    ):
        raise InputError(
            f"{source.file[0]}: `level` and `level_units` have no effect, because "
            f"{names[0]!r} has no levels. Remove them. To say where it lies for vertical "
            "localization, set grid.surface_levels."
        )
    return observed


def _share(world: World, sizes: Sequence[int]) -> list[int]:
    """This rank's run of items: those whose middle falls in its equal share of the total."""
    weights = np.array(sizes, np.int64) + 1
    owners = (np.cumsum(weights) - weights / 2) * world.size // weights.sum()
    return np.flatnonzero(owners == world.rank).tolist()


def _check_size(rows: int, memory: int) -> None:
    if rows > MOST_OBSERVATIONS:
        raise InputError(
            f"The observation files hold {rows:,} rows, past the limit of {MOST_OBSERVATIONS:,}. "
            "Use fewer."
        )
    if (needed := 2 * rows * _ROW_BYTES) > memory:
        raise InputError(
            f"The observation files hold {rows:,} rows, which need {needed / 1e9:.0f} GB; the "
            f"ranks have {memory / 1e9:.0f} GB. Use more nodes, or fewer observations."
        )


def _check_settings(
    source: SourceSettings, number: int, catalogue: Catalogue, defaulted: bool, picked: bool
) -> None:
    """Speak of settings that met nothing. The next cycle's file may differ, so most only warn."""
    names = list(dict.fromkeys(kind.name for kind in catalogue.kinds if kind.table == number))
    one = source.variable or source.quantity
    place = f"observations.{number} ({source.file[0].name})"
    if one and len(names) > 1 and not (picked or source.roles.get("type")):
        raise InputError(
            f"{place} holds several types: {', '.join(names[:25])}. In place of `variable`, say "
            f'what each observes, as in types = {{ "{names[0]}" = "{one}" }}.'
        )
    by_type = [each for each in source.errors.values() if isinstance(each, dict)]
    patterns = [*source.types, *(pattern for each in by_type for pattern in each)]
    for pattern in dict.fromkeys(patterns):
        if names and not any(fits(name, pattern) for name in names):
            log.warning(f"{place} has no type {pattern!r}. {suggest(pattern, names)}")
    if names and source.error is not None and not defaulted:
        log.warning(
            f"{place}: `error` is not used, because every row has its own. To add to "
            'those, call it `representation_error`. To replace them, add columns = { error = "" }.'
        )


def _warn(world: World, parts: Sequence[tuple[int, Part]], catalogue: Catalogue) -> None:
    """One warning for each kind of note, with its count and its first lines in one file."""
    mine = [
        (text, source, len(lines), np.unique(lines)[:_SHOWN].tolist())
        for source, part in parts
        for text, lines in part.notes
    ]
    notes: dict[str, list[tuple[int, int, list[int]]]] = {}
    for text, source, count, lines in (note for share in world.collect(mine) for note in share):
        notes.setdefault(text, []).append((source, count, lines))
    for text, found in notes.items():
        first, count = found[0][0], sum(count for _, count, _ in found)
        shown = sorted({line for source, _, lines in found if source == first for line in lines})
        more = f" and {count - len(shown[:_SHOWN])} more" if count > len(shown[:_SHOWN]) else ""
        log.warning(f"{catalogue.where(first, *shown[:_SHOWN])}{more}: {text}.")


def _join(world: World, tables: list[Table]) -> Table:
    """One table, whose extras have the same names and widths on every rank. Empties ``tables``."""
    local = {(key, array.shape[1:]) for table in tables for key, array in table.extra.items()}
    shapes = dict(sorted(set().union(*world.collect(local))))  # the widest comes last
    bounds = np.cumsum([0, *map(len, tables)])
    extra: dict[str, Array] = {k: np.full((bounds[-1], *s), np.nan) for k, s in shapes.items()}
    for start, table in zip(bounds, tables, strict=False):
        for key in list(table.extra):
            array = table.extra.pop(key)
            extra[key][start:][tuple(map(slice, array.shape))] = array
    arrays: dict[str, Array] = {}
    for name in COLUMNS:
        empty = np.empty(0, np.int64 if name in _WHOLE else np.float64)
        # Column by column, so that the parts and the whole are never both in memory.
        arrays[name] = np.concatenate([empty, *(vars(table).pop(name) for table in tables)])
    arrays["index"] = world.offset(int(bounds[-1])) + np.arange(bounds[-1])
    return Table(**arrays, extra=extra)
