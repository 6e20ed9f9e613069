"""The Community Land Model's vectors of columns and of plant types.

Several columns share a grid cell's position, each with its share of the cell's area. A value for
the cell is their weighted mean.
"""

from typing import Any

from hpcda.conventions.protocol import Convention

#: By dimension, the variable that holds each entry's share of its cell.
_WEIGHTS = {"column": "cols1d_wtxy", "pft": "pfts1d_wtxy"}


class CLM(Convention):
    """CLM's restart files."""

    name = "clm"

    def evidence(self) -> str | None:
        found = [name for name in _WEIGHTS.values() if name in self.file.variables]
        return f"the files hold {found[0]}" if found else None

    def defaults(self) -> dict[str, Any]:
        weights = {
            name: shares
            for dimension, shares in _WEIGHTS.items()
            for name, variable in self.file.variables.items()
            if dimension in variable.dimensions and shares in self.file.variables and name != shares
        }
        # CLM marks what is missing by a fill value, so a zero is a column without snow or water.
        return {"ensemble.weights": weights, "ensemble.missing_values": dict.fromkeys(weights, ())}
