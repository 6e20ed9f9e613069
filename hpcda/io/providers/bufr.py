"""WMO's BUFR reports from surface stations, ships, buoys, radiosondes and aircraft."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from hpcda.arrays import Floats
from hpcda.io.extras import needs
from hpcda.io.providers import times, weather
from hpcda.io.providers.bufr_reports import CLOCK, ELEMENTS, Undecodable, decode
from hpcda.io.providers.measured import Gathered, choose, refuse_columns, require_error
from hpcda.io.providers.records import Records, Request
from hpcda.io.text import opened
from hpcda.observations.quantities.air import GRAVITY

START = re.compile(rb"BUFR...[\x02-\x04]", re.DOTALL)
#: Bytes of messages in one part of a file.
BLOCK = 1 << 17
#: By the data category of BUFR's table A.
_PLATFORMS = {0: "surface", 1: "marine", 2: "sounding", 4: "aircraft"}
_TABLES = 11
_WINDOW = 4096
#: About how many bytes of a message make one report or level.
_REPORT_BYTES = {"surface": 200, "marine": 150, "sounding": 20, "aircraft": 100}


class _Message(NamedTuple):
    number: int  #: from 1
    start: int
    length: int
    category: int


def recognise(request: Request, head: bytes) -> "BufrSheet | None":
    if not START.search(head):
        return None
    refuse_columns(request)
    request.refuse("level_units")
    with needs("bufr", request.path):
        import eccodes  # noqa: F401
    return BufrSheet(request)


class BufrSheet:
    """Its records are the messages, counted from 1. A row's flag is "good" or "suspect"."""

    noun = "record"

    def __init__(self, request: Request) -> None:
        self.request = request
        #: Where each part starts and ends in the file, and the number of its first message.
        self.parts: list[tuple[int, int, int]] = []
        held: list[dict[str, int]] = []
        others = set()
        for message in self._messages(0, request.path.stat().st_size, 1):
            if message.category == _TABLES and message.number == 1:
                raise request.fail(
                    "is NCEP's PREPBUFR, or another BUFR file with its own tables. Convert it to "
                    "IODA with JEDI's bufr2ioda.x, or with DART's prep_bufr."
                )
            if not self.parts or message.start - self.parts[-1][0] >= BLOCK:
                self.parts.append((message.start, 0, message.number))
                held.append({})
            self.parts[-1] = (self.parts[-1][0], message.start + message.length, self.parts[-1][2])
            if platform := _PLATFORMS.get(message.category):
                held[-1][platform] = held[-1].get(platform, 0) + message.length
            else:
                others.add(message.category)
        platforms = [name for name in _PLATFORMS.values() if any(name in each for each in held)]
        if not platforms:
            raise request.fail(
                f"is BUFR of data category {', '.join(map(str, sorted(others)))}, but only surface "
                "reports, soundings and aircraft reports are read. Make a table of it with pdbufr."
            )
        offered = [m for name in platforms for m in weather.offered(name, ELEMENTS[name])]
        self.chosen = choose(request, offered)
        require_error(request, self.chosen)
        self.sizes = [
            sum(each.get(p, 0) // _REPORT_BYTES[p] for p in map(_platform, self.chosen)) + 1
            for each in held
        ]

    def _messages(self, start: int, stop: int, number: int) -> Iterator[_Message]:
        """Bulletins may have headings between their messages."""
        with opened(self.request.path) as file:
            while start < stop:
                file.seek(start)
                found = START.search(head := file.read(min(_WINDOW, stop - start)))
                gap = head[: found.start()] if found else head
                # The end of a message without its start, or the start of the last without its end.
                if (b"7777" in gap and b"\0" in gap) or b"BUFR" in gap[: _WINDOW - 8]:
                    raise self._damaged(number)
                if not found:
                    start += _WINDOW - 8
                    continue
                start, length = start + found.start(), int.from_bytes(found[0][4:7])
                file.seek(start)
                head = file.read(20)
                file.seek(start + max(length - 4, 0))
                if length < 20 or file.read(4) != b"7777":
                    raise self._damaged(number)
                yield _Message(number, start, length, head[18 if head[7] == 4 else 16])
                start, number = start + length, number + 1

    def _damaged(self, number: int) -> Exception:
        problem = "this BUFR message is cut short or damaged. Copy the file again."
        return self.request.fail(problem, f"record {number}")

    def read(self, part: int) -> Records:
        wanted = set(map(_platform, self.chosen))
        reports: dict[str, list[dict[str, Any]]] = {platform: [] for platform in sorted(wanted)}
        skipped: dict[str, list[int]] = {}
        with opened(self.request.path) as file:
            for message in self._messages(*self.parts[part]):
                platform, problem = _PLATFORMS.get(message.category), ""
                if platform is None:
                    problem = "left out, as it is no surface report, sounding or aircraft report"
                elif platform in wanted:
                    file.seek(message.start)
                    try:
                        found = decode(file.read(message.length), platform)
                        reports[platform] += [each | {"line": message.number} for each in found]
                        if platform == "sounding" and not found:
                            problem = (
                                "left out, as no level has a pressure or a geopotential height. "
                                "Wind profilers are not read"
                            )
                    except Undecodable as error:
                        problem = (
                            f"left out, as ecCodes cannot decode it ({error}). If it needs a "
                            "centre's local tables, name them in ECCODES_DEFINITION_PATH"
                        )
                if problem:
                    skipped.setdefault(problem, []).append(message.number)
        rows, notes = Gathered(self.request, self.noun), []
        for platform, found in reports.items():
            notes += self._add(rows, platform, found) if found else []
        records = weather.as_records(rows)
        records.good_flag = "good".__eq__
        records.notes = notes + [(text, np.array(lines)) for text, lines in skipped.items()]
        return records

    def _add(self, rows: Gathered, platform: str, reports: list[dict[str, Any]]) -> list[Any]:
        """Add one platform's reports, and return the notes on them."""

        def column(name: str, blank: Any = np.nan) -> Any:
            return np.array([report.get(name, blank) for report in reports])

        line, heard = column("line"), Records(column("line"))
        clock = [column(name) for name in CLOCK]
        clock[0] += np.where(clock[0] < 50, 2000, np.where(clock[0] < 100, 1900, 0))
        clock[4:] = map(np.nan_to_num, clock[4:])
        place = {"y": column("y"), "x": column("x"), "station": column("station", "")}
        place["time"] = times.from_parts(clock, self.request, heard)
        values = {name: column(name) for name in ELEMENTS[platform]}
        if platform in weather.AT_SURFACE:
            place |= {"level": np.nan, "level_kind": "surface", "elevation": column("elevation")}
            for name in {"station_pressure", "sea_level_pressure"}:
                values[name] /= 100
        else:
            pressure = column("pressure")
            if platform == "sounding":  # the balloon drifts, and takes two hours to rise
                for role, shift in (("y", "north"), ("x", "east"), ("time", "later")):
                    place[role] += np.nan_to_num(column(shift))
                values["height"] = np.fmax(values["height"], column("geopotential") / GRAVITY)
                height = values["height"]
                values["height"] = np.where(pressure > 0, height, np.nan)
            else:
                standard = standard_pressure(column("flight_level"))
                pressure, height = np.where(pressure > 0, pressure, standard), column("altitude")
            place["level"] = np.where(pressure > 0, pressure, height)
            place["level_kind"] = np.where(pressure > 0, "pressure", "height")
        for measured in self.chosen:
            element = measured.type.partition("_")[2]
            suspect = column(f"suspect {'wind' if 'wind' in element else element}", False)
            own = {"flag": np.where(suspect, "suspect", "good")}
            if element == "station_pressure":
                barometer = column("barometer")
                own["elevation"] = np.where(np.isnan(barometer), column("elevation"), barometer)
            weather.add_reports(rows, [measured], platform, line, values, **(place | own))
        return heard.notes


def _platform(measured: Any) -> str:
    return str(measured.type.partition("_")[0])


def standard_pressure(altitude: Floats) -> Floats:
    """The pressure in Pa of a flight level in metres, by ICAO's standard atmosphere."""
    gas, lapse, ground, tropopause = 287.05287, 0.0065, 288.15, 11000.0
    temperature = ground - lapse * np.minimum(altitude, tropopause)
    above = np.maximum(altitude - tropopause, 0) * GRAVITY / (gas * temperature)
    return 101325 * (temperature / ground) ** (GRAVITY / (gas * lapse)) * np.exp(-above)
