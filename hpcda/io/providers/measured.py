"""Choose among the several things that a provider's file measures, and gather their rows."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hpcda.arrays import Bools, Ints
from hpcda.io.providers.records import Labels, Question, Records, Request
from hpcda.io.providers.roles import fits
from hpcda.observations.quantities import air, sea
from hpcda.observations.quantities.table import standard

#: What an instrument reports, and the forms in which a model may store it instead.
_STORED_AS = {
    air.T: (air.THETA, air.TV, air.THETA_V),
    air.U: ("x_wind",),
    air.V: ("y_wind",),
    air.Q: (air.R,),
    air.DEW: (air.Q, air.R, air.RH),
    air.PS: (air.P,),
    "geopotential_height": ("geopotential",),
    sea.T: (sea.PT, sea.CT, sea.SST),
    sea.SP: (sea.SA, sea.SR, sea.STAR, sea.SSS),
}
_LABELLED = {"station": "stations", "flag": "flags", "level_kind": "level_kinds"}


@dataclass(frozen=True)
class Measured:
    """One type of observation that a format can hold."""

    type: str
    quantity: str | None
    units: str | None
    #: Whether it is read when the settings name nothing. One that repeats another is not.
    usual: bool = True
    #: The file's own names for it, by which ``columns.value`` can choose it.
    names: tuple[str, ...] = ()
    #: Whether it lies on levels or at the surface, for a format that has both.
    layered: bool | None = None


def choose(request: Request, offered: Sequence[Measured]) -> list[Measured]:
    """Return the types that the settings ask for, or raise an error that lists those offered."""
    source, found = request.source, list(offered)
    value, wanted = source.roles.get("value"), source.variable or source.quantity
    if request.probing:
        return found[:1]
    if value:
        found = [m for m in found if any(fits(name, value) for name in (m.type, *m.names))]
    if source.types:
        found = [m for m in found if any(fits(m.type, pattern) for pattern in source.types)]
    elif wanted and len(found) > 1 and not value:
        found = _like(request, wanted, found)
    elif not wanted and not value:
        found = [m for m in found if m.usual and m.quantity]
    if not found:
        asked = value or wanted or ", ".join(source.types) or "the model's variables"
        raise request.fail(
            f"has nothing that is known to match {asked}. Its types are "
            f"{', '.join(m.type for m in offered) or 'none'}. Say what each observes, as in "
            f'types = {{ "{offered[0].type if offered else "name"}" = "{wanted or "t"}" }}.'
        )
    return found


def _like(request: Request, wanted: str, offered: list[Measured]) -> list[Measured]:
    """The types that measure what a variable or a quantity is."""
    answer = request.answers.get(Question(wanted))
    quantity = (answer and answer.quantity) or standard(wanted)
    found = [m for m in offered if quantity and standard(m.quantity) == quantity]
    if not found and request.source.variable:
        found = [m for m in offered if quantity in _STORED_AS.get(standard(m.quantity) or "", ())]
    found = found or [m for m in offered if fits(m.type, wanted)]
    target = request.targets.get(answer.name if answer else wanted)
    if target is None or (answer and answer.without_level) or request.source.level is not None:
        return found
    layered = bool(target.level_name or target.level_kind)
    return [m for m in found if m.layered in (None, layered)] or found


def require_error(request: Request, chosen: Sequence[Measured]) -> None:
    """Refuse a format that states no errors, unless the settings give them."""
    source, alike = request.source, len({m.units for m in chosen}) <= 1
    one = alike or source.variable or source.quantity
    fitting = [one or isinstance(each, dict) for each in source.errors.values()]
    if request.probing or not chosen or (fitting and all(fitting)):
        return
    types = ", ".join(f"{m.type} ({m.units})" if m.units else m.type for m in chosen)
    example = "1.0" if one else f'{{ "{chosen[0].type}" = 1.0, ... }}, one for each type'
    raise request.fail(
        f"states no errors for {types}. Give their standard deviation, as in error = {example}."
    )


def refuse_columns(request: Request, *allowed: str) -> None:
    """Refuse settings that name columns, for a format whose columns are fixed."""
    request.refuse("decimal", "time_format", "column_names")
    source = request.source
    if source.predicted:
        raise request.fail("holds no members' values, so `predicted` cannot be used. Remove it.")
    if named := {role for role, name in source.roles.items() if name} - {"value", *allowed}:
        raise request.fail(f"columns.{min(named)} has no effect on this format. Remove it.")


@dataclass(eq=False)
class Gathered:
    """Collects the rows of one part of a file, type by type."""

    request: Request
    noun: str
    _types: dict[Measured, int] = field(default_factory=dict)
    _batches: list[dict[str, Any]] = field(default_factory=list)

    def add(self, measured: Measured, line: Ints, keep: Bools, **columns: Any) -> None:
        """Add the rows in ``keep``. Each column is an array like ``line``, or one value for all.

        The columns are the roles with numbers, and station, flag and level_kind as text.
        """
        if keep.any():
            columns |= {"line": line, "type": self._types.setdefault(measured, len(self._types))}
            self._batches.append(
                {role: np.broadcast_to(each, keep.shape)[keep] for role, each in columns.items()}
            )

    def records(self, **units: str) -> Records:
        """All rows in the file's order, with the ``units`` of roles other than the value."""
        lines = self._joined("line", 0)
        order = np.argsort(lines, kind="stable")
        records = Records(lines[order], self.noun, picked=True)
        records.names, records.units = {"y": "latitude", "x": "longitude"}, dict(units)
        given = dict.fromkeys(role for batch in self._batches for role in batch)
        for role in given or ("value", "y", "x", "level"):
            if role in ("line", "type") or self.request.source.roles.get(role) == "":
                continue
            if role in _LABELLED:
                setattr(records, _LABELLED[role], Labels.of(self._joined(role, "")[order]))
            else:
                records.numbers[role] = self._joined(role, np.nan)[order]
        codes, types = self._joined("type", 0)[order], list(self._types)
        records.types = Labels([m.type for m in types], codes)
        records.quantities = Labels([m.quantity or "" for m in types], codes)
        records.value_units = Labels([m.units or "" for m in types], codes)
        return records

    def _joined(self, role: str, blank: float | str) -> Any:
        arrays = [b[role] if role in b else np.full(len(b["line"]), blank) for b in self._batches]
        return np.concatenate([np.full(0, blank), *arrays])
