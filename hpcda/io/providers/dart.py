"""DART's observation sequences, in their ASCII form, and what their records mean in either form."""

import re
from collections.abc import Callable, Sequence
from fractions import Fraction

import numpy as np

from hpcda.arrays import Floats
from hpcda.errors import InputError, suggest
from hpcda.io.providers import times
from hpcda.io.providers.records import Labels, Records, Request
from hpcda.io.providers.roles import find_column, matching
from hpcda.io.text import Block, blocks

_MISSING = -888888.0
_START = re.compile(rb"(?m)^[ \t]*OBS[ \t]*\d+[ \t]*\n")
_HEADER = re.compile(
    r"\s*obs_sequence\s+obs_(?:type|kind)_definitions\s+(\d{1,9})\s(.*?)"
    r"num_copies:\s*(\d{1,9})\s+num_qc:\s*(\d{1,9})\s+num_obs:\s*(\d{1,30})\s+max_num_obs:\s*\d+"
    r"(.*?)first:\s*-?\d+\s+last:\s*-?\d+\s*",
    re.DOTALL,
)
#: What the vertical codes measure; the others are undefined (-2), surface (-1), scale height (4).
_VERTICAL = {1: "other", 2: "pressure", 3: "height"}
#: Days from DART's origin, 1601-01-01, to 1970-01-01.
_TO_1970 = 134774
#: DART's default ``input_qc_threshold``.
_WORST_FLAG = 3


def recognise(request: Request, head: bytes) -> "DartSheet | None":
    _, text = next(blocks(request.path, size=4096), (None, b""))
    if text.split(maxsplit=1)[:1] != [b"obs_sequence"]:
        return None
    request.refuse("decimal", "time_format", "column_names")
    return DartSheet(request)


class DartSheet:
    """A DART sequence, read in blocks of whole records and in the order of the file's lines."""

    noun = "line"

    def __init__(self, request: Request) -> None:
        self.request = request
        self.blocks: list[Block] = []
        self.sizes: list[int] = []
        claimed, text = 0, b""
        for block, text in blocks(request.path, _whole_records):
            if not self.blocks:
                claimed = self._read_header(_START.split(text, 1)[0].decode())
            self.blocks.append(block)
            self.sizes.append(len(_START.findall(text)))
        self._check_count(claimed)
        # DART writes 15 digits or more, and ends every line.
        if claimed and not re.search(rb"(?:\s|\d{14}|[eEdD][+-]\d{3})$", text[-30:]):
            raise request.fail("ends in mid-line, and may be cut short. Copy it again.")

    def _check_count(self, claimed: int) -> None:
        if sum(self.sizes) != claimed:
            raise self.request.fail(
                f"its header claims {claimed} observations, but it holds {sum(self.sizes)}. "
                "The file is cut short or damaged: copy it again."
            )

    def _read_header(self, text: str) -> int:
        request = self.request
        found = _HEADER.fullmatch(text)
        if not found:
            raise request.fail("its obs_sequence header is damaged or cut short. Copy it again.")
        copies, flags, claimed = (int(found[i]) for i in (3, 4, 5))
        types = re.findall(r"(?m)^\s*(\d{1,9})[ \t]+(\S+)", found[2])
        names = [" ".join(line.split()) for line in found[6].split("\n") if line.strip()]
        if len(types) != int(found[1]) or len(names) != copies + flags:
            raise request.fail("its header's lists do not match their counts. Copy it again.")
        self._use({int(code): name for code, name in types}, names, copies, claimed)
        return claimed

    def _use(self, types: dict[int, str], names: list[str], copies: int, claimed: int) -> None:
        """Choose among the ``names`` of the copies, and of the flags that follow them."""
        request, source, flags = self.request, self.request.source, names[copies:]
        request.check_count(claimed)
        self.types, self.width = types, len(names)
        self.other_flags = [copies + find_column(request, n, flags) for n in source.flag_columns]
        if unknown := {role for role, name in source.roles.items() if name} - {"value", "flag"}:
            raise request.fail(f"columns.{min(unknown)} has no effect on a DART file. Remove it.")
        self.value = self._choose("value", "*observation*", names[:copies])
        self.flag = None
        if source.accepted_flags is not None or (flags and source.roles.get("flag") != ""):
            self.flag = copies + self._choose("flag", "*", names[copies:])
        pattern = "prior ensemble member *" if source.predicted is True else source.predicted
        self.predicted = matching(pattern, names[:copies]) if pattern else []
        if self.predicted or isinstance(source.predicted, str):
            request.check_members(len(self.predicted), "its copies")

    def _choose(self, role: str, usual: str, names: list[str]) -> int:
        pattern = self.request.source.roles.get(role) or usual
        if found := matching(pattern, names):
            return min(found)
        if pattern == usual and len(names) == 1:
            return 0
        raise self.request.fail(
            f"has no {role} named {pattern!r}. Name it with columns = {{ {role} = ... }}. "
            + suggest(pattern, names) * bool(names)
        )

    def read(self, part: int) -> Records:
        block, request = self.blocks[part], self.request
        before, *bodies = _START.split(block.read())
        lines, rows, line = [], [], block.line + before.count(b"\n")
        for body in bodies:
            try:
                rows.append(self._record(body))
            except InputError:
                raise
            except (ValueError, LookupError, OverflowError):
                raise request.fail(
                    "this record is damaged or cut short, or its location is neither loc3d nor "
                    "loc1d. Copy the file again.",
                    f"line {line}",
                ) from None
            lines.append(line)
            line += 1 + body.count(b"\n")
        return self._records(lines, rows, bool(bodies) and b"loc3d" in bodies[0].lower())

    def _records(self, lines: list[int], rows: list[list[float]], on_sphere: bool) -> Records:
        request, fixed = self.request, 9 + len(self.other_flags)
        table = np.reshape(rows, (-1, fixed + request.members * bool(request.source.predicted)))
        table = np.where(table == _MISSING, np.nan, table)
        value, flag, x, y, level, vertical, kind, time, variance = table[:, :9].T
        records = Records(np.array(lines, np.int64), self.noun, good_flag=_is_good)
        records.numbers = {"value": value, "y": y, "x": x, "level": level}
        records.numbers["time"] = times.recast(time, "proleptic_gregorian", request, records)
        if request.source.roles.get("error") != "":
            records.numbers["error"] = np.copysign(np.sqrt(np.abs(variance)), variance)
        if request.source.roles.get("time") == "":
            del records.numbers["time"]
        if on_sphere:
            records.names = {"y": "latitude", "x": "longitude"}
        else:
            records.numbers["x"] = _on_line(request, records, x, kind)
        records.types = _named(np.maximum(kind, -1), self.types, "IDENTITY")
        records.level_kinds = _named(vertical, _VERTICAL, "")
        if "level" not in request.source.roles and not request.source.level_range:
            records.names["other level"] = "height"  # which may be a station's own
            records.other_levels = np.where(np.isin(vertical, list(_VERTICAL)), level, np.nan)
        records.flags = None if self.flag is None else Labels.of(flag)
        others = map(Labels.of, table[:, 9:fixed].T)
        records.other_flags = dict(zip(request.source.flag_columns, others, strict=True))
        if request.source.predicted:
            records.extra["predicted"] = table[:, fixed:]
        return records

    def _record(self, body: bytes) -> list[float]:
        words, width = body.split(), self.width
        location = words[width + 4].lower()
        at = width + {b"loc3d": 9, b"loc1d": 6}[location]
        *_, clock, variance = [row for row in body[-400:].split(b"\n") if row.strip()]
        if (words[width + 3], words[at]) != (b"obdef", b"kind") or len(words) < at + 5:
            raise ValueError
        place, kind = [_real(word) for word in words[width + 5 : at]], int(words[at + 1])
        time = [int(word) for word in clock.split()]
        row = self._row(lambda copy: _real(words[copy]), place, kind, time, _real(variance))
        if self.request.source.predicted and not self.predicted:
            row += self._external(words[at + 2 : -3])
        return row

    def _row(
        self,
        copy: Callable[[int], float],
        place: list[float],
        kind: int,
        time: Sequence[int],
        variance: float,
    ) -> list[float]:
        """Value, flag, x, y, level, vertical code, type, time, variance, flags and predictions."""
        seconds, days = time
        if (kind >= 0 and kind not in self.types) or not (0 <= seconds <= 86400 and days < 4e6):
            raise ValueError
        if len(place) > 1:
            place[:2] = (round(angle * 180 / np.pi, 11) for angle in place[:2])
            days -= _TO_1970
        else:
            place += [0.0, np.nan, -2.0]
        flag = np.nan if self.flag is None else copy(self.flag)
        row = [copy(self.value), flag, *place, kind, days * times.DAY + seconds, variance]
        return row + [copy(at) for at in (*self.other_flags, *self.predicted)]

    def _external(self, words: list[bytes]) -> list[float]:
        """Read the members' precomputed values, which follow the words "external_FO count key"."""
        if b"external_FO" not in words:
            return [np.nan] * self.request.members
        count, _, *rest = words[words.index(b"external_FO") + 1 :]
        if len(rest) < int(count):
            raise ValueError
        self.request.check_members(int(count), "its external_FO blocks")
        return [_real(word) for word in rest[: int(count)]]


def _on_line(request: Request, records: Records, x: Floats, kind: Floats) -> Floats:
    """Positions on DART's line from 0 to 1. A type of -n observes the state's nth element."""
    if any("x" in target.counted for target in request.targets.values()):
        records.note(
            "the position is a fraction of the domain, but is taken as an index, since the members "
            "have no x coordinate. Give them one that runs from 0 to 1",
            kind >= 0,
        )
        return np.where(kind < 0, -kind - 1, x)
    distinct, which = np.unique(x, return_inverse=True)
    return np.array([_unrounded(each) for each in distinct.tolist()])[which]


def _unrounded(position: float) -> float:
    """Two thirds for 0.66666669, which is how a model in single precision writes it."""
    if not 0 <= position <= 1 or abs(float(single := np.float32(position)) - position) > 1e-13:
        return position
    simple = float(Fraction(position).limit_denominator(2000))
    return simple if np.float32(simple) == single else position


def _real(word: bytes) -> float:
    if b"_" in word:  # Python would skip it
        raise ValueError
    return float(word.replace(b"D", b"E"))


def _named(codes: Floats, names: dict[int, str], other: str) -> Labels:
    distinct, which = np.unique(codes, return_inverse=True)
    return Labels([names.get(code, other) for code in distinct.tolist()], which)


def _is_good(flag: str) -> bool:
    return not flag or float(flag) <= _WORST_FLAG


def _whole_records(text: bytes) -> int:
    stop = len(text)
    while (stop := text.rfind(b"OBS", 0, stop)) > 0:
        if _START.match(text, start := text.rfind(b"\n", 0, stop) + 1):
            return start
    return 0
