"""The text that GCWerks writes for cavity ring-down analysers, as the UK and AGAGE towers use it.

After a line "Created: ...", two rows head the columns: the gas, and then C (its mole fraction),
stdev or N. The file gives neither units nor a position.
"""

import re

import numpy as np

from hpcda.io.providers import times
from hpcda.io.providers.measured import Gathered, Measured, choose, refuse_columns, require_error
from hpcda.io.providers.records import Records, Request
from hpcda.io.text import blocks

_HEADING = re.compile(
    rb"(?i)\s*(?:Created:.*\n\s*)?(-\s+-\s.*)\n\s*(date\s+time\s.*\bC\b.*)(?:\n|$)"
)
_HEADS = ("created:", "-", "date")
#: The units are the network's convention.
_GASES = {
    "ch4": ("mole_fraction_of_methane_in_air", "ppb"),
    "co2": ("mole_fraction_of_carbon_dioxide_in_air", "ppm"),
    "n2o": ("mole_fraction_of_nitrous_oxide_in_air", "ppb"),
    "co": ("mole_fraction_of_carbon_monoxide_in_air", "ppb"),
}


def recognise(request: Request, head: bytes) -> "GcwerksSheet | None":
    _, text = next(blocks(request.path, size=4096), (None, b""))
    if not (heading := _HEADING.match(text)):
        return None
    refuse_columns(request)
    gases, names = (row.decode().lower().split() for row in heading.groups())
    if len(gases) != len(names):
        raise request.fail("has two heading rows of different lengths. Export it again.")
    return GcwerksSheet(request, gases, names)


class GcwerksSheet:
    """The flag of a row is its type of sample; only air is accepted by default.

    The stdev of a minute's readings is no error for an analysis, and is not read.
    """

    noun = "line"

    def __init__(self, request: Request, gases: list[str], names: list[str]) -> None:
        self.request, self.names = request, names
        self.columns = {gases[at]: at for at, name in enumerate(names) if name == "c"}
        offered = [Measured(gas, *_GASES.get(gas, (None, None))) for gas in self.columns]
        self.chosen = choose(request, offered)
        require_error(request, self.chosen)
        found = [(block, text.count(b"\n") + 1) for block, text in blocks(request.path)]
        self.blocks = [block for block, _ in found]
        self.sizes = [lines * len(self.chosen) for _, lines in found]

    def read(self, part: int) -> Records:
        block, gathered = self.blocks[part], Gathered(self.request, self.noun)
        lines = enumerate(block.read().decode().split("\n"), block.line)
        # Files that were joined repeat their heading.
        rows = {n: w for n, line in lines if (w := line.split()) and w[0].lower() not in _HEADS}
        width = len(self.chosen)
        numbers = np.array([self._numbers(*row) for row in rows.items()]).reshape(-1, 2 + width)
        line, kept = np.array(list(rows), np.int64), np.ones(len(rows), bool)
        at = self.names.index("type") if "type" in self.names else None
        flag = np.array(["air" if at is None else words[at] for words in rows.values()])
        for measured, values in zip(self.chosen, numbers.T[2:], strict=True):
            gathered.add(measured, line, kept, value=values, flag=flag)
        records = gathered.records()
        records.good_flag = lambda flag: flag.lower() == "air"
        date, clock = (np.repeat(column, width) for column in numbers.T[:2])
        year = date // 10000
        year += np.where(year < 70, 2000, np.where(year < 100, 1900, 0))
        parts = [year, date // 100 % 100, date % 100, clock // 10000, clock // 100 % 100]
        records.numbers["time"] = times.from_parts([*parts, clock % 100], self.request, records)
        return records

    def _numbers(self, line: int, words: list[str]) -> list[float]:
        if len(words) != len(self.names):
            problem = f"has {len(words)} words, but the heading has {len(self.names)}. Mend it."
            raise self.request.fail(problem, f"line {line}")
        try:
            return [float(words[at]) for at in (0, 1, *(self.columns[m.type] for m in self.chosen))]
        except ValueError:
            problem = "holds a word where a number belongs. Correct it, or write nan."
            raise self.request.fail(problem, f"line {line}") from None
