"""A Parquet table, read by the rules for a CSV file of the same columns."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from hpcda.arrays import Ints
from hpcda.io.providers.delimited import DelimitedSheet
from hpcda.io.providers.header import named_columns
from hpcda.io.providers.records import Request

#: Rows in one part, at most. A part lies within one group of rows.
SLICE = 1 << 18


class ParquetSheet(DelimitedSheet):
    """Its records are the table's rows, counted from 1."""

    noun = "record"

    def __init__(self, request: Request) -> None:
        self.request, self.sizes = request, []
        #: Each part's group of rows, its place among that group's parts, and its first row.
        self.parts: list[tuple[int, int, int]] = []
        with self._opened() as file:
            self.names = file.schema_arrow.names
            self.header, first = named_columns(request, self.names), 1
            for group in range(file.num_row_groups):
                count = file.metadata.row_group(group).num_rows
                request.check_count(first + count)
                for number, start in enumerate(range(0, count, SLICE)):
                    self.parts.append((group, number, first + start))
                    self.sizes.append(min(SLICE, count - start))
                first += count
        if self.parts:
            self._settle(self._part(0)[1])

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        try:
            with pyarrow.parquet.ParquetFile(self.request.path) as file:
                yield file
        except (pa.ArrowException, OSError, UnicodeError, KeyError, StopIteration) as error:
            cause = " ".join(str(error).split())[:200]
            raise self.request.fail(
                f"cannot be read as Parquet ({cause}). Check that it is complete, and that its "
                "columns hold numbers, text or times."
            ) from None

    def _part(self, part: int) -> tuple[Ints, dict[int, Any]]:
        (group, number, first), used = self.parts[part], self.header.roles.used
        with self._opened() as file:
            names = [self.names[at] for at in used]
            batches = file.iter_batches(SLICE, [group], names, use_threads=False)
            for _ in range(number + 1):
                batch = next(batches)
            columns = {at: _as_text(batch[self.names[at]]) for at in used}
        return first + np.arange(batch.num_rows), columns


def _as_text(column: Any) -> Any:
    """A number is written so that it reads back exactly, and a time in UTC."""
    if pa.types.is_timestamp(column.type):
        column = column.cast(pa.timestamp("us"), safe=False)
        days = column.cast(pa.date32(), safe=False)
        if pc.all(pc.equal(days.cast(column.type), column)).as_py():  # perhaps beside an hour
            column = days
    text = column.cast(pa.string())
    text.validate(full=True)
    return text.fill_null("")
