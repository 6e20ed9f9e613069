"""What a page is made of. All text here is plain text: only ``page`` knows HTML."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any


class Grade(IntEnum):
    """How serious a finding is. The worst sorts first."""

    BAD = 0
    CAUTION = 1
    GOOD = 2
    NOTE = 3


@dataclass(frozen=True)
class Finding:
    grade: Grade
    text: str


_HEADLINES = {
    Grade.BAD: "Do not trust this result.",
    Grade.CAUTION: "Use this result with care.",
    Grade.GOOD: "It worked, and no check found a fault.",
    Grade.NOTE: "There is too little here to judge the result.",
}


class Verdict:
    """A headline and its findings, worst first. A headline given by the caller has no colour."""

    def __init__(self, findings: Iterable[Finding], headline: str | None = None) -> None:
        self.findings = sorted(findings, key=lambda finding: finding.grade)
        self.grade = self.findings[0].grade if self.findings and not headline else Grade.NOTE
        self.headline = headline or _HEADLINES[self.grade]


@dataclass(frozen=True)
class Table:
    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]


@dataclass(frozen=True)
class Plot:
    name: str  #: the file's stem in figures/
    figure: Any
    caption: str


@dataclass(frozen=True)
class Listing:
    """Preformatted text, which the reader can show or hide by clicking its title."""

    title: str
    text: str
    folded: bool = True


@dataclass(frozen=True)
class Heading:
    text: str


#: A string is a paragraph.
Block = Heading | Table | Plot | Listing | str


def show(value: Any) -> str:
    """A value for a sentence or a cell: three significant digits, and a dash if unknown."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "–"
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int) or (isinstance(value, float) and 999.5 <= abs(value) < 1e7):
        return f"{value:,.0f}"
    return f"{value:.3g}" if isinstance(value, float) else str(value)
