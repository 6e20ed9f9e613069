"""A ``pandas.DataFrame`` of observations, read by the rules for a CSV file of the same columns."""

from typing import Any

import numpy as np
import pyarrow as pa

from hpcda.arrays import Ints
from hpcda.io.providers import cells
from hpcda.io.providers.delimited import DelimitedSheet
from hpcda.io.providers.header import named_columns
from hpcda.io.providers.records import Request

#: Rows in one part.
SLICE = 1 << 16


class FrameSheet(DelimitedSheet):
    """Its records are the frame's rows, counted from 1."""

    noun = "record"

    def __init__(self, request: Request, frame: Any) -> None:
        self.request, self.frame = request, frame
        self.header = named_columns(request, [str(name) for name in frame.columns])
        self.sizes = [min(SLICE, len(frame) - start) for start in range(0, len(frame), SLICE)]
        self._settle(self._part(0)[1])

    def _part(self, part: int) -> tuple[Ints, dict[int, Any]]:
        rows = self.frame.iloc[part * SLICE : (part + 1) * SLICE]
        columns = {at: as_text(rows.iloc[:, at]) for at in self.header.roles.used}
        return part * SLICE + 1 + np.arange(len(rows)), columns


def as_text(column: Any) -> Any:
    """An Arrow array of a column's cells. A number is written so that it reads back exactly."""
    if column.dtype.kind in "iuf":
        return pa.array(column, from_pandas=True).cast(pa.string()).fill_null("")
    if column.dtype.kind == "M":
        if column.dt.tz is not None:
            column = column.dt.tz_convert(None)
        stamps = pa.array(column.dt.round("us"), from_pandas=True).cast(pa.timestamp("us"))
        if (column.dt.floor("D") == column)[column.notna()].all():  # perhaps beside a time of day
            stamps = stamps.cast(pa.date32())
        return stamps.cast(pa.string()).fill_null("")
    absent = column.isna().tolist()
    return cells.strings(["" if no else str(c) for c, no in zip(column, absent, strict=True)])
