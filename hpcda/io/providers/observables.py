"""Decide what each row of a file observes: a variable as it is stored, or a derived quantity."""

import numpy as np

from hpcda.arrays import Bools, Floats
from hpcda.io.providers.records import Labels, Observable, Question, Records, Request
from hpcda.io.providers.roles import lookup
from hpcda.observations.quantities import air, sea
from hpcda.observations.quantities.table import quantity_of_type, standard

#: The sign and the function that give a component from a speed and the direction that is usual
#: for it. Winds are named for where they come from, and currents for where they go.
_COMPONENTS = {
    air.U: (-1, np.sin),
    air.V: (-1, np.cos),
    **dict.fromkeys([sea.U, sea.ICE_U], (1, np.sin)),
    **dict.fromkeys([sea.V, sea.ICE_V], (1, np.cos)),
}


def observed_by_row(
    request: Request, records: Records, title: str
) -> tuple[Labels, list[Observable | None], list[Question]]:
    """Each row's type, what each of those types observes, and the questions that are still open.

    A type appears once for each thing that its rows observe. ``title`` names rows without a type.
    """
    settings, count = request.source, len(records.line)
    blank = Labels([""], np.zeros(count, np.int64))
    by_row = not (settings.variable or settings.quantity or settings.types)
    if by_row and not (records.quantities or records.variables):
        raise request.fail(
            "does not say what it observes. In its [[observations]] table, name the `variable` or "
            "the `quantity`, or give the file a column with one of those names."
        )
    columns = [records.types or blank, records.variables or blank, records.quantities or blank]
    columns.append(Labels(["", "no level"], _without_level(request, records).astype(np.int64)))
    codes, combinations = _combine(columns)
    names, observables, questions = [], [], []
    for kind, variable, stated, no_level in combinations:
        declared = None if "direction" in records.numbers else standard(stated)
        wanted = settings.variable or settings.quantity or lookup(settings.types, kind)
        if by_row:
            wanted = variable or stated
        names.append(kind if records.types else wanted or title if by_row else title)
        wanted = None if wanted in request.underivable else wanted
        question = Question(wanted or "", declared or quantity_of_type(kind) or "", not declared)
        found = _answer(request, question) if wanted else None
        if wanted and not found:
            questions.append(question)
        if found and found.by_quantity and declared and declared != found.quantity:
            _note_other_quantity(request, records, found, declared, codes == len(names) - 1)
        if found and no_level and found.without_level:
            found = found.without_level
        observables.append(found)
    return Labels(names, codes), observables, questions


def _combine(columns: list[Labels]) -> tuple[np.ndarray, list[tuple[str, ...]]]:
    """Number the combinations of labels that occur. Every type is kept, even one without rows."""
    sizes = [max(len(column.names), 1) for column in columns]
    codes = np.ravel_multi_index([column.codes for column in columns], sizes)
    if np.prod(sizes) > 1 << 20:
        present, codes = np.unique(codes, return_inverse=True)
    else:
        present = np.flatnonzero(np.bincount(codes))
        codes = np.searchsorted(present, codes)
    places = zip(*np.unravel_index(present, sizes), strict=True)
    return codes, [tuple(c.names[at] for c, at in zip(columns, p, strict=True)) for p in places]


def _answer(request: Request, question: Question) -> Observable | None:
    """What is observed, if that is known yet."""
    if not request.answers and question.wanted in request.targets:
        return Observable(question.wanted)
    plain = request.answers.get(Question(question.wanted))
    if plain and (plain.fixed or question.declared in ("", plain.quantity)):
        return plain
    return request.answers.get(question)


def _without_level(request: Request, records: Records) -> Bools:
    """The rows that lie at the surface, as opposed to those whose level is merely missing."""
    count, answers = len(records.line), request.answers.values()
    others = [each.without_level for each in answers if each.without_level]
    if not others or request.source.level is not None or "kernel" in records.extra:
        return np.zeros(count, bool)
    if "level" not in records.numbers:
        return np.ones(count, bool)
    blank = np.isnan(records.numbers["level"])
    if not any(each.analysed for each in others):
        blank &= np.isfinite(records.numbers.get("elevation", np.nan))
    return blank | records.level_kinds.where("surface".__eq__) if records.level_kinds else blank


def _note_other_quantity(
    request: Request, records: Records, found: Observable, declared: str, rows: Bools
) -> None:
    """The settings name one quantity and the file another."""
    if request.source.insist:
        return
    stated = records.quantities.names if records.quantities else []
    if request.source.quantity and len({standard(name) for name in stated} - {None}) > 1:
        raise request.fail(
            f"holds {declared}, but `quantity` says that all its rows are {found.quantity}. "
            "Remove that setting, so that each row's own quantity counts.",
            records.place(int(np.argmax(rows))),
        )
    records.note(
        f"the file says that these are {declared}, but the settings say {found.quantity}, and are "
        "followed. If the settings are right, insist = true says so",
        rows,
    )


def as_component(request: Request, records: Records, speed: Floats, found: Observable) -> Floats:
    """The component that is observed, from each row's speed and direction."""
    if found.quantity not in _COMPONENTS:
        raise request.fail(
            f"columns.direction turns a speed into a component, but {found.name} is no eastward or "
            'northward one. Write quantity = "eastward_wind" or "northward_wind", or remove it.'
        )
    sign, part = _COMPONENTS[found.quantity or ""]
    units = records.units.get("direction") or ""
    angle = records.numbers["direction"] * (180 / np.pi if units.lower().startswith("rad") else 1)
    angle = np.where((np.abs(angle) <= 360) & (speed >= 0), angle, np.nan)  # not 990 or 999
    return np.where(speed == 0, 0.0, sign * speed * part(np.radians(angle)))
