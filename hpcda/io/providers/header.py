"""Read the header of a text table: its column names, its delimiter and its declared units."""

import csv
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from hpcda.io.providers import times
from hpcda.io.providers.cells import is_missing
from hpcda.io.providers.records import Request
from hpcda.io.providers.roles import Roles, assign, candidates, key, split_units
from hpcda.io.units import declared

#: A space stands for any run of blanks and tabs.
DELIMITERS = ",;\t| "
#: The row of column names must be within this many lines of the top.
MOST_TITLES = 2000
MOST_COLUMNS = 10_000
_COMMENT = re.compile(r"\s*\"?#(?!N/A|[A-Z/0]+[!?])")
#: A row whose first cell is a name such as "#2 Pier": in quotes, or before numbers.
_NAME_WITH_MARK = re.compile(
    r'\s*(?:"#[^"]*"[,;\t| ]|#\d+ [^\W\d][^,;\t|]*[,;\t|])'
    r'(?:.*[,;\t| ])?"?[-+.\d]*\d"?(?:[,;\t| ]|$)'
)
_POSITION = re.compile(
    r"(?i)[#%\s\"]*(?:(?:site|station)[ _])?(lat(?:itude)?|lon(?:gitude)?)\s*[:=,;\t][\s\"]*"
    r"([+-]?\d+(?:\.\d*)?)\s*(?:°|deg(?:rees?)?)?[ _]?(n|s|e|w|north|south|east|west)?[\s,;\"]*"
)
_MARKED = re.compile(r"\s*[#%]+\s*(?:data_fields\s*:)?\s*")
_ATTRIBUTE = re.compile(r"#\s*(\w+):(units|_FillValue|missing_value)\s*:\s*(.+)")
#: NOAA's text files use these without declaring them.
_NOAA_FILLS = (-999.99, -999.999, -9999.99, -99.99)


@dataclass(frozen=True)
class Header:
    lines: int  #: the number of lines before the first row of data
    delimiter: str
    names: list[str]
    roles: Roles
    units: dict[int, str | None]  #: by column
    fills: dict[int, list[float]]
    #: What the lines above the names give for all rows: by role, a name, a number and its units.
    fixed: dict[str, tuple[str, float, str | None]] = field(default_factory=dict)
    #: Whether they say that means are dated by their start, and no column has their middle.
    dated_by_start: bool = False


def is_comment(line: str) -> bool:
    """Whether a line starts with #, other than in a spreadsheet's #N/A or #DIV/0!."""
    return bool(_COMMENT.match(line)) and not _NAME_WITH_MARK.match(line)


def read_header(
    request: Request,
    text: str,
    hints: Mapping[str, Sequence[str]] | None = None,
    optional: Sequence[str] = (),
) -> Header:
    """Read the header. The row of names is the line that holds the most known column names.

    ``hints`` and ``optional`` are a provider's own names, and the roles that it gives otherwise.
    """
    lines = text.split("\n", MOST_TITLES)[:MOST_TITLES]
    if names := list(request.source.column_names):
        number, delimiter = _find_first_row(request, lines)
        number -= 1
    else:
        number, delimiter = _find_names(request, lines, hints or {})
        names = _split(_without_comment_mark(lines[number]), delimiter)
        names = [""] * _has_row_names(lines[number + 1 : number + 3], names, delimiter) + names
    titles = lines[: number + 1]
    if len(names) > MOST_COLUMNS:
        raise request.fail(f"has over {MOST_COLUMNS} columns, the limit.", f"line {number + 1}")
    fixed = _position(titles)
    roles = assign(request, names, hints, [*optional, *fixed])
    fixed = {role: each for role, each in fixed.items() if role not in roles.columns}
    units = {column: split_units(names[column])[1] for column in roles.used}
    fills: dict[int, list[float]] = {column: [] for column in roles.used}
    for line in titles:
        found = _ATTRIBUTE.match(line)
        if found and found[1] in names and (column := names.index(found[1])) in units:
            if found[2] == "units":
                units[column] = found[3].strip()
            elif re.fullmatch(r"[+-]?\d+\.?\d*(?:[eE][+-]?\d+)?", found[3].strip()):
                fills[column].append(float(found[3]))
    if re.match(r"#\s*(number_of_)?header_lines", lines[0]):
        for role, column in roles.columns.items():
            fills[column] += _NOAA_FILLS[: 3 if role == "x" else None]
            if role == "level" and "altitude" in names[column]:
                units[column] = units[column] or "m"
    below = _split(lines[number + 1], delimiter) if number + 1 < len(lines) else []
    if len(below) == len(names) and _holds_units(below, roles):
        units |= {
            column: below[column].strip("()[]") for column in units if declared(below[column])
        }
        number += 1
    by_start = any(line.startswith("# time:") and times.AT_START.search(line) for line in titles)
    by_start = by_start and "midpoint_time" not in names
    return Header(number + 1, delimiter, names, roles, units, fills, fixed, by_start)


def named_columns(request: Request, names: Sequence[str]) -> Header:
    """The header of a table whose format keeps the names apart from the cells."""
    request.refuse("column_names")
    names = [name.strip() for name in names]
    roles = assign(request, names)
    units = {column: split_units(names[column])[1] for column in roles.used}
    return Header(0, ",", names, roles, units, {column: [] for column in roles.used})


def _position(titles: list[str]) -> dict[str, tuple[str, float, str | None]]:
    """The station's place, from lines such as "# LATITUDE: 42.0 N", if they give just one."""
    places = set()
    for found in filter(None, map(_POSITION.fullmatch, titles)):
        number, backward = float(found[2]), (found[3] or "").lower()[:1] in ("s", "w")
        places.add((found[1].lower()[:3], -abs(number) if backward else number))
    if sorted(name for name, _ in places) != ["lat", "lon"]:
        return {}
    (_, y), (_, x) = sorted(places)
    return {"y": ("latitude", y, None), "x": ("longitude", x, None)}


def _find_first_row(request: Request, lines: list[str]) -> tuple[int, str]:
    """Return the number of the first line that fits ``column_names``, and the delimiter."""
    count = len(request.source.column_names)
    rows = [(n, line) for n, line in enumerate(lines) if line.strip() and not is_comment(line)]
    for number, line in rows:
        for delimiter in ";\t|, ":  # a comma may be a decimal mark
            cells = _split(line, delimiter)
            numbers = sum(bool(re.fullmatch(r"[-+.,\deE:/ T]*\d", cell)) for cell in cells)
            whole = count > 1 or not re.search(r"[;\t|, ]", line.strip())
            if whole and _width(cells) <= count <= len(cells) and numbers:
                return number, delimiter
        if not re.search(r"[^\W\deET]", line):  # it is no title
            rows = [(number, line)]
            break
    example = f", such as {rows[-1][1][:60]!r}" if rows else ""
    raise request.fail(f"`column_names` has {count} names, which fit no row{example}. Name all.")


def _find_names(
    request: Request, lines: list[str], hints: Mapping[str, Sequence[str]]
) -> tuple[int, str]:
    """Return the number of the line with the column names, and the delimiter."""
    wanted = [
        {key(name) for name in (*names, *hints.get(role, ()))}
        for role, names in candidates(request).items()
    ]
    filled = [i for i, line in enumerate(lines) if line.strip(DELIMITERS)]
    if not filled:
        raise request.fail("is empty. A table needs a row of column names, such as x,y,value.")
    rows = [i for i in filled if not is_comment(lines[i])]
    words = re.compile("|".join({re.escape(k.split("_")[0]) for keys in wanted for k in keys}))
    best, choice = (0, False, False), None
    for number in filled:
        # Rows of data seldom hold these words, and so cost little.
        if not words.search(lines[number].casefold()):
            continue
        following = next((lines[i] for i in rows if i > number), "")
        for delimiter in DELIMITERS:
            names = _split(_without_comment_mark(lines[number]), delimiter)
            keys = set(map(key, names[:MOST_COLUMNS]))
            count = sum(bool(keys & options) for options in wanted)
            fits = _width(names) <= len(cells := _split(following, delimiter))
            fits = fits and (len(cells) > 1 or len(following.split()) < 2)
            score = (count, fits and _width(cells) <= len(names), not is_comment(lines[number]))
            if count and score > best:
                best, choice = score, (number, delimiter)
        if best[0] >= 3 and all(best):
            break
    # A word of a comment may be a known name by chance.
    if choice is None or (rows and not any(best[1:]) and best[0] < 3):
        raise request.fail(
            f"has no row of known column names; it starts with {lines[filled[0]][:80]!r}. Add "
            'one such as longitude,latitude,value, or name them with columns = { value = "..." }. '
            'If it has no names at all, give them as column_names = ["time", "value", ...].'
        )
    return choice


def _has_row_names(rows: list[str], names: list[str], delimiter: str) -> bool:
    """Tell whether rows start with an unnamed row number, as R and pandas can write them."""
    cells = [_split(row, delimiter) for row in rows]
    if delimiter == "," or [_width(each) - len(names) for each in cells] != [1, 1]:
        return False
    return [each[0] for each in cells] in (["0", "1"], ["1", "2"])


def _without_comment_mark(line: str) -> str:
    return line[found.end() :] if (found := _MARKED.match(line)) else line


def _width(cells: list[str]) -> int:
    """Count the cells up to the last one that is not empty."""
    return max((i + 1 for i, cell in enumerate(cells) if cell), default=0)


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = " ".join(line.split())
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [cell.strip() for cell in cells]


def _holds_units(cells: list[str], roles: Roles) -> bool:
    """Whether a row reads "degrees_east,degrees_north,K", as in ERDDAP's tables."""
    place = [cells[roles.columns[role]] for role in ("y", "x") if role in roles.columns]
    value = cells[roles.columns["value"]]
    wordy = all(
        not re.search(r"\d", cell) and (cell == "-" or not is_missing(cell)) for cell in place
    )
    if not place:  # it is given for all rows
        wordy = not is_missing(value) and not any(re.match(r"[+-]?\d(?!e-)", c) for c in cells)
    return wordy and not re.match(r"[+-]?\d(?<!^1)|1[\d.,]", value)
