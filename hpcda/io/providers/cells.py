"""Convert a column of text to numbers, however people and spreadsheets have written them."""

import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hpcda.arrays import Array, Floats
from hpcda.io.providers.records import Labels, Records, Request

_PLAIN = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_MISSING = r"(?i)|[-–—.?]+|\*+|[+-]?(?:nan|inf|infinity)|na|nat|n/a|n\.a\.|null|none|missing|#.*"
#: In a number such as 1,234 the mark may be a decimal mark or a thousands separator.
_AMBIGUOUS = r"[+-]?[1-9][0-9]{0,2}[%s][0-9]{3}"
_GROUPED = re.compile(r"([+-]?[1-9]\d{0,2}([,.' ])\d{3}(?:\2\d{3})*)(?:(?!\2)[.,](\d*))?")
_TO_ASCII = str.maketrans("−–’\xa0\u202f\u2009", "--'   ", "\u200b")
_TO_ASCII |= {code + 0xFEE0: code for code in range(ord("!"), ord("~"))}  # full-width forms
_COMPASS = {"y": "NS", "x": "EW"}


def is_missing(cell: str) -> bool:
    return bool(re.fullmatch(_MISSING, cell.strip()))


def strings(cells: list[str]) -> Any:
    """Build an Arrow array of text. ``pyarrow.array`` would import pandas, which is slow."""
    encoded = [cell.encode() for cell in cells]
    offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded))]
    return pa.Array.from_buffers(pa.string(), len(cells), buffers)


def as_numpy(array: Any) -> Array:
    """Copy an Arrow array of numbers, with no nulls, into NumPy without importing pandas."""
    return np.array(np.from_dlpack(array))


def labels(cells: Any) -> Labels:
    coded = cells.dictionary_encode()
    names = [name.strip() for name in coded.dictionary.to_pylist()]
    return Labels(names, as_numpy(coded.indices).astype(np.int64))


def decimal_mark(columns: list[Any], delimiter: str) -> str | None:
    """Work out from the cells whether the decimal mark is "." or ","; None if they do not tell."""
    cells = pc.utf8_trim_whitespace(pa.concat_arrays(columns))

    def proves(mark: str, other: str) -> bool:
        number = rf"(?:[^.,]*|.*[0-9][{other}][0-9]{{3}})[{mark}][0-9]+[^.,]*"
        return bool((fit(cells, number) & ~fit(cells, _AMBIGUOUS % mark)).any())

    sure_point, sure_comma = proves(".", ","), proves(",", ".")
    if sure_comma:
        return None if sure_point else ","
    return "." if sure_point or delimiter != ";" else None


def numbers(
    cells: Any, name: str, role: str, mark: str | None, request: Request, records: Records
) -> Floats:
    """Parse a column of text as numbers.

    A cell that is no number becomes NaN and is noted in ``records``. A number that could be read in
    two ways is an error.
    """
    stated = request.source.decimal
    mark = stated or mark
    if mark == ".":
        try:
            return as_numpy(cells.cast(pa.float64()))
        except pa.ArrowInvalid:
            pass
    cells = pc.utf8_trim(cells, " \t\n\xa0\"'")
    simple = pc.replace_substring(cells, ",", ".") if mark == "," else cells
    plain = _fullmatch(simple, _PLAIN)
    if mark != ".":
        plain = pc.and_not(plain, _fullmatch(cells, _AMBIGUOUS % "."))
    done = as_numpy(plain.cast(pa.uint8())).astype(bool)
    result = np.full(len(cells), np.nan)
    result[done] = as_numpy(simple.filter(plain).cast(pa.float64()))
    rows, rest = np.flatnonzero(~done), labels(cells.filter(pc.invert(plain)))
    found = np.full(len(rest.names), np.nan)
    for code, cell in enumerate(rest.names):
        try:
            found[code] = _number(cell, mark, bool(stated), _COMPASS.get(role, ""))
        except ValueError:
            raise request.fail(
                f"the mark in {cell!r} (column {name!r}) could be the decimal mark or part the "
                'thousands. Say which is the decimal mark with decimal = "," or decimal = ".".',
                records.place(rows[np.argmax(rest.codes == code)]),
            ) from None
    result[rows] = found[rest.codes]
    text = np.isnan(result[rows]) & ~rest.where(is_missing)
    if text.all() and len(text) == len(cells) > 0:
        raise request.fail(
            f"column {name!r} holds text such as {rest.names[0][:40]!r} and no numbers. "
            "Remove any units from its cells, or name another with `columns`.",
            records.place(0),
        )
    records.note(f"text in column {name!r} is not a number, and counts as missing", rows[text])
    return result


def _number(cell: str, mark: str | None, stated: bool, compass: str) -> float:
    """Parse one cell. Returns NaN if it is no number, and raises ValueError if it is ambiguous.

    ``stated`` says that the user set the decimal ``mark``. ``compass`` holds the letters that may
    follow a coordinate, the positive one first.
    """
    cell, sign = cell.translate(_TO_ASCII).strip(), 1
    if compass and (found := re.fullmatch(rf"([\d.,]+) ?°? ?([{compass}])", cell.upper())):
        cell, sign = found[1], 1 if found[2] == compass[0] else -1
    cell = re.sub(r"(?<=[\d.])[dD](?=[+-]?\d+$)", "e", cell.removesuffix("°"))
    if re.fullmatch(_AMBIGUOUS % ".,", cell):
        if cell[-4] != mark:
            if not stated:
                raise ValueError(cell)
            cell = cell[:-4] + cell[-3:]
    elif found := _GROUPED.fullmatch(cell):
        cell = f"{found[1].replace(found[2], '')}.{found[3] or ''}"
    cell = cell.replace(",", ".")
    return sign * float(cell) if re.fullmatch(_PLAIN, cell) else np.nan


def _fullmatch(cells: Any, pattern: str) -> Any:
    return pc.match_substring_regex(cells, f"^(?:{pattern})$")


def fit(cells: Any, pattern: str) -> Array:
    """Tell for each cell whether the whole of it matches a regular expression."""
    return as_numpy(_fullmatch(cells, pattern).cast(pa.uint8())).astype(bool)
