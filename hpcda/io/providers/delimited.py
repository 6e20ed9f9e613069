"""Text tables: CSV and its kin, and the text files of NOAA and ObsPack."""

import csv
import dataclasses
import io
import re
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from hpcda.arrays import Floats, Ints
from hpcda.errors import InputError
from hpcda.io.providers import cells, times
from hpcda.io.providers.flags import usual_rule
from hpcda.io.providers.header import Header, is_comment, read_header
from hpcda.io.providers.records import NAMED, NUMERIC, Labels, Records, Request
from hpcda.io.providers.roles import SENSOR_ERRORS, key
from hpcda.io.text import Block, blocks

_RULE = re.compile(r"[\s\"|,;:+]*(?:[-=_]{3}[-=_\s|,;:+]*|```)?")
_ODD_LINE = re.compile(rb'\n([ \t"]*#[^\n]*|[^0-9\n]*+)(?=\n)')
_WORDY = np.array([chr(code).isalnum() for code in range(256)])
_DATE_AND_CLOCK = (
    r"(?s)^(?P<date>.*?)(?:[T ](?P<hour>[01]?\d|2[0-3]):(?P<minute>[0-5]\d)"
    r"(?::(?P<second>[0-5]\d))?(?:Z| UTC)?)?$"
)
_HAS_ZONE = r"(?i)(?:.*[t ]|\s*)\d[\d:.,]* ?(?:z|utc|gmt|[+-]\d\d?(?::?\d\d)?)\s*"
_TOTALS = re.compile(
    rb"(?is)\W*(?:(?:grand |sub)?totals?|sum|summe|gesamt|average)\W*?([,;\t| ].*)"
)


class DelimitedSheet:
    """A text table in blocks. The first block settles the decimal mark and the order of dates."""

    noun = "line"

    def __init__(self, request: Request, names: str | None = None) -> None:
        """``names`` is the row of column names, for a format whose files have none."""
        self.request = request
        self.blocks: list[Block] = []
        self.sizes: list[int] = []
        first = b""
        for block, text in blocks(request.path, _whole_rows, sheet=request.source.sheet):
            first = first or text
            self.blocks.append(block)
            self.sizes.append(text.count(b"\n") + 1)
        if names is None:
            self.header = self._read_header(first.decode())
        else:
            request.refuse("column_names")
            self.header = dataclasses.replace(read_header(request, names), lines=0)
        self._settle(self._columns(0, first)[1])

    def _read_header(self, text: str) -> Header:
        return read_header(self.request, text)

    def _settle(self, columns: dict[int, Any]) -> None:
        """Learn from the first rows how numbers and dates are written."""
        roles = self.header.roles
        if self.request.source.predicted:
            self.request.check_members(len(roles.predicted), "its columns")
        numeric = [columns[at] for role, at in roles.columns.items() if role in NUMERIC]
        numeric += [columns[at] for at in roles.predicted]
        self.mark = cells.decimal_mark(numeric, self.header.delimiter)
        self.day_first = None
        if roles.clock:
            self.day_first = times.day_comes_first(cells.labels(columns[roles.clock[0]]).names)
        self.digits = 0
        if len(roles.clock) == 2:
            self.digits = times.clock_digits(cells.labels(columns[roles.clock[1]]).names)

    def read(self, part: int) -> Records:
        line, columns = self._part(part)
        records, header = Records(line, self.noun), self.header
        for role, (name, number, units) in header.fixed.items():
            records.numbers[role] = np.full(len(line), number)
            records.names[role], records.units[role] = name, units
        for role, at in header.roles.columns.items():
            if role in NUMERIC:
                records.numbers[role] = self._numbers(columns, at, role, records)
                records.units[role], records.names[role] = header.units[at], header.names[at]
            elif role in NAMED:
                setattr(records, NAMED[role], cells.labels(columns[at]))
            else:
                records.flags = cells.labels(columns[at])
                records.good_flag = usual_rule(header.names[at])
        records.other_flags = {
            name: cells.labels(columns[at]) for name, at in header.roles.other_flags.items()
        }
        records.sensor_errors = key(records.names.get("error", "")) in SENSOR_ERRORS
        if header.roles.clock:
            records.numbers["time"] = self._times(columns, records)
            if header.dated_by_start:
                times.note_start_of_means(self.request, records)
        self._look_aside(columns, records)
        if header.roles.predicted:
            members = [self._numbers(columns, at, "", records) for at in header.roles.predicted]
            records.extra["predicted"] = np.stack(members, axis=1)
        return records

    def _part(self, part: int) -> tuple[Ints, dict[int, Any]]:
        return self._columns(part, self.blocks[part].read())

    def _numbers(self, columns: dict[int, Any], at: int, role: str, records: Records) -> Floats:
        name = self.header.names[at]
        found = cells.numbers(columns[at], name, role, self.mark, self.request, records)
        return np.where(np.isin(found, self.header.fills[at]), np.nan, found)

    def _look_aside(self, columns: dict[int, Any], records: Records) -> None:
        aside = self.header.roles.aside
        records.names |= {f"other {role}": self.header.names[at] for role, at in aside.items()}
        if "type" in aside:
            records.other_types = cells.labels(columns[aside["type"]])
        if "level" in aside:
            with suppress(InputError):  # other columns may hold anything
                unheard = Records(records.line)
                records.other_levels = self._numbers(columns, aside["level"], "", unheard)

    def _times(self, columns: dict[int, Any], records: Records) -> Floats:
        header, roles = self.header, self.header.roles
        seconds = self._dates(columns, records)
        if roles.of_day:
            parts = [self._numbers(columns, at, "", records) for at in roles.of_day]
            seconds = times.with_hours(seconds, parts, records)
        first = columns[roles.clock[0]]
        if roles.unread_clock is not None and not cells.fit(first[:1], ".*:.*").any():
            times.note_unread_clock(
                seconds, header.names[roles.unread_clock], self.request, records
            )
        every = (*roles.clock, *roles.of_day)
        zones = [times.zone_in_heading(header.units[at], self.request) for at in every]
        if zone := max(zones, key=abs):
            seconds -= zone * ~cells.fit(columns[roles.clock[-1]], _HAS_ZONE)
        return seconds

    def _dates(self, columns: dict[int, Any], records: Records) -> Floats:
        request, clock = self.request, self.header.roles.clock
        if len(clock) > 2:
            parts = [self._numbers(columns, at, "", records) for at in clock]
            return times.from_parts(parts, request, records)
        pattern, column = request.source.time_format, columns[clock[-1]]
        units = pattern or self.header.units[clock[-1]]
        if units and " since " in units.lower():
            counts = self._numbers(columns, clock[-1], "", records)
            calendar = "standard" if re.search("since 1970", units) else request.calendar
            if calendar not in times.REAL:
                records.note(
                    f"times in {units!r} are counted in the ensemble's {calendar} calendar. If "
                    "they count real days, write them as dates",
                    ~np.isnan(counts),
                )
            return times.from_counts(counts, units, calendar, request, records)
        if len(clock) == 2 and not pc.any(pc.match_substring_regex(column, r"\d{4}-")).as_py():
            if digits := max(self.digits, times.clock_digits(cells.labels(column).names)):
                column = pc.utf8_trim_whitespace(column)
                column = pc.if_else(
                    pc.utf8_is_digit(column), pc.utf8_lpad(column, digits, "0"), column
                )
            column = pc.binary_join_element_wise(columns[clock[0]], column, cells.strings([" "])[0])
        for zone in () if pattern else ("UTC", None):
            try:
                column[:1].cast(pa.timestamp("us", zone))  # a failure costs as much for each row
                stamps = column.cast(pa.timestamp("us", zone)).cast(pa.int64())
            except pa.ArrowInvalid:
                continue
            seconds = cells.as_numpy(stamps) / 1e6
            if (seconds > -1.2e10).all():  # since the Gregorian reform
                return times.recast(seconds, "proleptic_gregorian", request, records)
        of_day = np.zeros(len(column))
        if not pattern:  # dates repeat where whole times do not, and each is parsed once
            column, *clock_parts = pc.extract_regex(column, _DATE_AND_CLOCK).flatten()
            for digits, length in zip(clock_parts, (3600, 60, 1), strict=True):
                of_day += length * cells.as_numpy(pc.ascii_lpad(digits, 1, "0").cast(pa.int64()))
        found = cells.labels(column)
        found = Labels(["" if cells.is_missing(n) else n for n in found.names], found.codes)
        plain = re.compile(r"|(?!(\d{8}|\d{12}|\d{14})$)[+-]?[\d]*[.,]?\d*(e[+-]?\d+)?")
        if not pattern and all(map(plain.fullmatch, found.names)):
            counts = np.where(found.where(bool), 0.0, np.nan)
            return times.from_counts(counts, None, "standard", request, records)
        # A column that we only guessed to be the time must not stop a run.
        asked = bool(pattern) or "time" in request.source.roles
        strict = asked or key(self.header.names[clock[-1]]) == "time"
        return of_day + times.from_text(found, self.day_first, strict, request, records)

    def _columns(self, part: int, text: bytes) -> tuple[Ints, dict[int, Any]]:
        """A block's rows: their line numbers, and the text of the columns that have a role."""
        line = self.blocks[part].line
        if part == 0:
            text = b"".join(text.split(b"\n", self.header.lines)[self.header.lines :])
            line += self.header.lines
        if self.header.delimiter == " ":
            text = _single_spaced(text)
        text = text.rstrip(b"\n")
        # A spreadsheet's last row may add up the others, coordinates included.
        ending = text[-4096:].split(b"\n")[-2:]
        totals = [_is_total(row, self.header.delimiter) for row in ending]
        if part == len(self.blocks) - 1 and totals == [False, True]:
            number = line + text.count(b"\n")
            raise self.request.fail(
                "looks like a row of totals. Remove it, or start it with #.", f"line {number}"
            )
        kept, rows = _without_gaps(text)
        columns = self._clean_columns(rows, len(kept))
        if columns is None:
            return self._untidy_columns(text.decode(), line)
        return line + kept, columns

    def _clean_columns(self, text: bytes, count: int) -> dict[int, Any] | None:
        """Parse in bulk; None unless each of the ``count`` lines is one whole row."""
        header = self.header
        names = [str(at) for at in range(len(header.names))]
        used = [names[at] for at in header.roles.used]
        try:
            table = pyarrow.csv.read_csv(
                pa.py_buffer(text + b"\n"),
                pyarrow.csv.ReadOptions(
                    column_names=names, use_threads=False, block_size=len(text) + 2
                ),
                pyarrow.csv.ParseOptions(delimiter=header.delimiter),
                pyarrow.csv.ConvertOptions(
                    include_columns=used, column_types=dict.fromkeys(used, pa.string())
                ),
            )
        except pa.ArrowInvalid:
            return None
        if table.num_rows != count:
            return None
        columns = {int(name): table[name].combine_chunks() for name in used}
        at = header.roles.columns["value"]
        repeats_names = header.names[at].encode() in text and (
            pc.any(pc.match_substring(columns[at], header.names[at])).as_py()
        )
        return None if repeats_names else columns

    def _untidy_columns(self, text: str, line: int) -> tuple[Ints, dict[int, Any]]:
        """Parse row by row, past comments, empty rows and repeated headings."""
        header, rows, lines = self.header, [], []
        if "#" in text:
            text = "\n".join("" if is_comment(row) else row for row in text.split("\n"))
        if header.delimiter != " ":
            text = re.sub(rf'" +(?=[{header.delimiter}\n]|$)', '"', text)
        reader = csv.reader(
            io.StringIO(text), delimiter=header.delimiter, skipinitialspace=True, strict=True
        )
        most, start = len(header.names), line
        least = max(at + 1 for at, name in enumerate(header.names) if name)
        try:
            for row in reader:
                number, start = start, line + reader.line_num
                if _RULE.fullmatch(",".join(row)) or list(map(str.strip, row)) == header.names:
                    continue
                if len(row) < least or any(map(str.strip, row[most:])):
                    raise self._ragged(row, number)
                rows.append(row)
                lines.append(number)
        except csv.Error:
            raise self.request.fail(
                "a quotation mark is not closed, or text follows it. Mend the quotes.",
                f"line {start}",
            ) from None
        columns = {at: cells.strings([row[at] for row in rows]) for at in header.roles.used}
        return np.array(lines, np.int64), columns

    def _ragged(self, row: list[str], line: int) -> InputError:
        delimiter, count = self.header.delimiter, len(self.header.names)
        remedy = "Complete or remove the row, or start it with # if it is a remark."
        if len(row) > count:
            remedy = "Put quotes around a cell that holds the delimiter, such as a decimal comma."
        return self.request.fail(
            f"{delimiter.join(row)[:60]!r} has {len(row)} cells, but the header has {count}. "
            + remedy,
            f"line {line}",
        )


def _is_total(row: bytes, delimiter: str) -> bool:
    """Whether a row's first word, such as "Total", fills its cell. It may also begin a name."""
    found = _TOTALS.match(row)
    return bool(found and not re.search(rb"\w", found[1].split(delimiter.encode())[0]))


def _whole_rows(text: bytes) -> int:
    """Where to end a block so that no quoted cell with line breaks is cut."""
    stop, quotes = len(text), text.count(b'"') if b'"' in text else 0
    for _ in range(100):
        if quotes % 2 == 0 and stop:
            return stop
        start = text.rfind(b"\n", 0, max(stop - 1, 0)) + 1
        stop, quotes = start, quotes - text.count(b'"', start, stop)
    return len(text)  # a lone inch mark, most likely


def _without_gaps(text: bytes) -> tuple[Ints, bytes]:
    """The lines that are not empty, rules or comments: their places from 0, and their text."""
    padded, gaps, pieces, done, place = b"\n" + text + b"\n", [], [], 0, 0
    codes = np.frombuffer(padded + b"\n", np.uint8)
    starts = 1 + np.flatnonzero(codes[:-2] == ord("\n"))
    first, second = codes[starts], codes[starts + 1]
    # The search is costly, and few files have a line that starts as these do.
    if (_WORDY[first] | _WORDY[second] & (first != ord("#")) & (first != ord("\n"))).all():
        return np.arange(len(starts)), text
    for found in _ODD_LINE.finditer(padded):
        if is_comment(row := found[1].decode()) or _RULE.fullmatch(row):
            place += padded.count(b"\n", done, found.start()) + 1
            gaps.append(place - 1)
            pieces.append(padded[done : found.start()])
            done = found.end()
    rows = b"".join([*pieces, padded[done:]])[1:-1]
    return np.delete(np.arange(len(starts)), gaps), rows


def _single_spaced(text: bytes) -> bytes:
    """Each run of blanks as one space, and none at either end of a line."""
    codes = np.frombuffer(b"\n" + text.replace(b"\t", b" ") + b"\n", np.uint8)
    space, end = codes == ord(" "), codes == ord("\n")
    codes = codes[~(space & np.roll(space | end, 1))]
    return codes.tobytes().replace(b" \n", b"\n")[1:-1]
