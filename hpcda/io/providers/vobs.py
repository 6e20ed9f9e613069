"""The "vobs" text files of the HIRLAM and HARMONIE weather models, in version 4.

A file holds one hour's surface reports, a line for each station, and then its soundings, a block
of lines for each. The layout follows the reader in harp (harpIO, R/read_vfile.R).
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from hpcda.arrays import Floats
from hpcda.errors import InputError
from hpcda.io.providers import times, weather
from hpcda.io.providers.measured import Gathered, Measured, choose, refuse_columns, require_error
from hpcda.io.providers.records import Records, Request
from hpcda.io.text import Block, blocks

_MISSING = -99.0
_MOST_COLUMNS = 1000
_START = re.compile(rb"\s*\d+(?:[ \t]+\d+)?[ \t]+4\s*\n\s*\d+\s*\n(?:\s*\d+\s*\n)*\s*[A-Z]\w* ")
_DATE = re.compile(r"(?<!\d)(\d{4})(\d\d)(\d\d)(\d\d)(\d\d)?(?!\d)")
_ELEMENTS = {
    "TT": "temperature",
    "TD": "dew_point",
    "RH": "relative_humidity",
    "QQ": "specific_humidity",
    "FF": "wind_speed",
    "DD": "wind_direction",
}
_NAMES = {
    "surface": _ELEMENTS | {"PSS": "station_pressure", "PS": "sea_level_pressure"},
    "sounding": _ELEMENTS | {"FI": "height"},
}


def recognise(request: Request, head: bytes) -> "VobsSheet | None":
    _, text = next(blocks(request.path, size=4096), (None, b""))
    if not _START.match(text.replace(b"\t", b" ")):
        return None
    refuse_columns(request)
    request.refuse("level_units", "accepted_flags")
    return VobsSheet(request)


@dataclass
class _Part:
    """A block of the file, and what its lines are."""

    block: Block
    #: The first and last line of each platform's reports in it.
    spans: dict[str, tuple[int, int]] = field(default_factory=dict)
    #: The heading of a sounding that began in an earlier block.
    station: list[bytes] = field(default_factory=list)
    #: How many lines of soundings the earlier blocks hold.
    before: int = 0


class VobsSheet:
    """A vobs file, read in blocks of lines."""

    noun = "line"

    def __init__(self, request: Request) -> None:
        self.request, self._line, self._sounding_lines, self.levels = request, 1, 0, 0
        self.parts: list[_Part] = []
        self.columns: dict[str, list[str]] = {}
        self._station: list[bytes] = []
        self._survey(self._lines())
        offered = [m for platform in self.columns for m in self._offered(platform)]
        self.chosen = choose(request, offered) if offered else []
        require_error(request, self.chosen)
        self.sizes = [
            sum(
                (last + 1 - first) * sum(m.type.startswith(platform) for m in self.chosen)
                for platform, (first, last) in part.spans.items()
            )
            for part in self.parts
        ]
        date = _DATE.search(request.path.name)
        self.date_parts = [float(number or 0) for number in date.groups()] if date else []
        if request.timed and not self.date_parts:
            raise request.fail("has no date in its name. Rename it, as in vobs2019021712.")

    def _lines(self) -> Iterator[list[bytes]]:
        """The words of each line that is not empty."""
        for block, text in blocks(self.request.path):
            self.parts.append(_Part(block, station=self._station, before=self._sounding_lines))
            for self._line, line in enumerate(text.split(b"\n"), block.line):
                if words := line.split():
                    yield words

    def _survey(self, lines: Iterator[list[bytes]]) -> None:
        """Check the file against the counts in its headings, and note where its reports lie."""

        def take(width: int, platform: str = "") -> list[bytes]:
            if (words := next(lines, None)) is None:
                raise self._damaged("the file ends before its heading's count of reports")
            if len(words) != width:
                raise self._damaged(f"it has {len(words)} words where {width} are expected")
            if platform:
                spans = self.parts[-1].spans
                spans[platform] = (spans.get(platform, (self._line,))[0], self._line)
                self._sounding_lines += platform == "sounding"
            return words

        def count(most: float = 1e9) -> int:
            if not (word := take(1)[0]).isdigit() or len(word) > 9 or int(word) > most:
                raise self._damaged(f"a count of at most {most:.0f} is expected")
            return int(word)

        def names() -> list[str]:
            return [take(2)[0].decode() for _ in range(count(_MOST_COLUMNS))]

        stations, soundings = [*(int(word[:18]) for word in next(lines)[:-1]), 0][:2]
        self.request.check_count(stations + soundings)
        # Without stations, their list of columns may be left out.
        listed = stations or self._lists_surface()
        self.columns["surface"] = names() if listed else []
        for _ in range(stations):
            take(4 + len(self.columns["surface"]), "surface")
        if soundings:
            self.levels = count()
            columns = self.columns["sounding"] = names()
            if "PP" not in columns:
                raise self._damaged("the soundings have no column PP of pressures")
            for _ in range(soundings):
                self._station = take(4, "sounding")
                for _ in range(self.levels):
                    take(len(columns), "sounding")
        if any(len(words) > 2 for words in lines):
            raise self._damaged("the file holds more reports than its heading counts")

    def _lists_surface(self) -> bool:
        _, text = next(blocks(self.request.path, size=4096))
        return len([line for line in text.split(b"\n") if line.strip()][2].split()) == 2

    def _damaged(self, problem: str, line: int | None = None) -> InputError:
        return self.request.fail(
            f"is not a whole vobs file, since {problem}. Copy it again.",
            f"line {line or self._line}",
        )

    def _offered(self, platform: str) -> list[Measured]:
        names, columns = _NAMES[platform], self.columns[platform]
        others = [name for name in columns if name not in names and name != "PP"]
        return weather.offered(platform, [names[name] for name in columns if name in names]) + [
            Measured(f"{platform}_{name}", None, "kg m-2" if name[:2] == "PE" else None, False)
            for name in others
        ]

    def read(self, part: int) -> Records:
        own, rows = self.parts[part], Gathered(self.request, self.noun)
        lines = own.block.read().split(b"\n")
        for platform, (first, last) in own.spans.items():
            reports = self._reports(own, platform, lines[first - own.block.line :], first, last)
            if not reports:
                continue
            numbers = np.array([self._numbers(number, words[1:]) for number, words in reports])
            y, x = numbers[:, 0], numbers[:, 1]  # -99 is a good longitude
            numbers = np.where(numbers == _MISSING, np.nan, numbers)
            columns = zip(self.columns[platform], numbers.T[3:], strict=True)
            values = {_NAMES[platform].get(name, name): column for name, column in columns}
            station = np.array([words[0].decode().lstrip("0").zfill(5) for _, words in reports])
            place = {"level": np.nan, "level_kind": "surface", "elevation": numbers[:, 2]}
            if platform == "sounding":
                place = {"level": 100 * values["PP"], "level_kind": "pressure"}
                values = {k: np.where(values["PP"] > 0, v, np.nan) for k, v in values.items()}
            line = np.array([number for number, _ in reports])
            weather.add_reports(
                rows, self.chosen, platform, line, values, y=y, x=x, station=station, **place
            )
        records = weather.as_records(rows)
        if self.date_parts and self.request.source.roles.get("time") != "":
            parts = [np.full(len(records.line), number) for number in self.date_parts]
            records.numbers["time"] = times.from_parts(parts, self.request, records)
        return records

    def _reports(
        self, part: _Part, platform: str, lines: list[bytes], first: int, last: int
    ) -> list[tuple[int, list[bytes]]]:
        """Each line's number and words. A sounding's levels are given its station's words first."""
        found = [(n, line.split()) for n, line in zip(range(first, last + 1), lines, strict=False)]
        found = [(number, words) for number, words in found if words]
        if platform == "surface":
            return found
        station, reports = part.station, []
        for place, (number, words) in enumerate(found, part.before):
            if place % (self.levels + 1):
                reports.append((number, station + words))
            else:
                station = words
        return reports

    def _numbers(self, line: int, words: list[bytes]) -> Floats:
        try:
            return np.array([np.nan if b"**" in word else float(word) for word in words])
        except ValueError:
            raise self._damaged("it holds a word that is not a number", line) from None
