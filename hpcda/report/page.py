"""Turn a verdict and blocks into one HTML page that needs no other file and no script."""

import base64
import re
from collections.abc import Iterable
from html import escape
from importlib.resources import files

from hpcda.report.content import Block, Heading, Listing, Plot, Table, Verdict, show
from hpcda.report.drawing import png
from hpcda.version import VERSION

#: Bytes of figures in the page. Any after that are linked, which keeps the page under 10 MB.
FIGURE_BYTES = 7_000_000
_ROWS, _CELL, _LISTING, _FINDINGS = 300, 300, 100_000, 40
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class Page:
    """``html`` is the page, and ``figures`` holds each PNG by its file name."""

    def __init__(self, title: str, about: str, verdict: Verdict, blocks: Iterable[Block]) -> None:
        self.figures: dict[str, bytes] = {}
        self._headings: list[str] = []
        self._room = FIGURE_BYTES
        body = "\n".join(map(self._block, blocks))
        links = (f'<a href="#s{n}">{escape(text)}</a>' for n, text in enumerate(self._headings))
        style = files("hpcda.report").joinpath("style.css").read_text(encoding="utf-8")
        self.html = f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<title>{escape(title)} – hpcda report</title>
<style>
{style}</style>
</head>
<body>
<header><h1>{escape(title)}</h1><p>{escape(about)}</p></header>
{_verdict(verdict)}
<nav>{" ".join(links)}</nav>
<main>
{body}
</main>
<footer>Written by hpcda {VERSION}. Each figure is also in figures/, beside this page.</footer>
</body>
</html>
"""

    def _block(self, block: Block) -> str:
        if isinstance(block, Heading):
            self._headings.append(block.text)
            return f'<h2 id="s{len(self._headings) - 1}">{escape(block.text)}</h2>'
        if isinstance(block, Listing):
            opening = "<details>" if block.folded else "<details open>"
            return (
                f"{opening}<summary>{escape(block.title)}</summary>"
                f"<pre>{_cut(block.text, _LISTING)}</pre></details>"
            )
        if isinstance(block, Table):
            return _table(block)
        return self._plot(block) if isinstance(block, Plot) else f"<p>{_cut(block, 2000)}</p>"

    def _plot(self, plot: Plot) -> str:
        stem = re.sub(r"[^a-z0-9_]+", "-", plot.name.lower())[:60].strip("-")
        name = f"{stem}.png"
        if name in self.figures:
            name = f"{stem}.{len(self.figures)}.png"
        self.figures[name] = image = png(plot.figure)
        encoded, caption = base64.b64encode(image).decode(), _cut(plot.caption, 2000)
        if len(encoded) <= self._room:
            self._room -= len(encoded)
            shown = f'<img src="data:image/png;base64,{encoded}" alt="{_cut(plot.name, _CELL)}">'
        else:
            shown = f'<a href="figures/{name}">figures/{name}</a> (too large for this page)'
        return f"<figure>{shown}<figcaption>{caption}</figcaption></figure>"


def _cut(text: str, length: int) -> str:
    return escape(text if len(text) <= length else text[:length] + " …")


def _verdict(verdict: Verdict) -> str:
    items = [
        f'<li><span class="tag {each.grade.name.lower()}">{each.grade.name.lower()}</span>'
        f"<span>{_cut(each.text, 2000)}</span></li>"
        for each in verdict.findings[:_FINDINGS]
    ]
    if len(verdict.findings) > _FINDINGS:
        items.append(f"<li>and {len(verdict.findings) - _FINDINGS} more, none of them worse</li>")
    return (
        f'<section id="verdict" class="{verdict.grade.name.lower()}">'
        f"<h2>{escape(verdict.headline)}</h2><ul>{''.join(items)}</ul></section>"
    )


def _table(table: Table) -> str:
    rows = table.rows[:_ROWS]
    numeric = [
        not any(isinstance(row[column], str) for row in rows) for column in range(len(table.header))
    ]

    def line(tag: str, cells: Iterable[object]) -> str:
        opening = (f'<{tag} class="n">' if right else f"<{tag}>" for right in numeric)
        pairs = zip(opening, cells, strict=True)
        return f"<tr>{''.join(f'{o}{_cut(show(cell), _CELL)}</{tag}>' for o, cell in pairs)}</tr>"

    more = f" The first {_ROWS} of {len(table.rows):,} rows." * (len(table.rows) > _ROWS)
    return (
        f'<figure><div class="wide"><table><thead>{line("th", table.header)}</thead><tbody>'
        f"{''.join(line('td', row) for row in rows)}</tbody></table></div>"
        f"<figcaption>{escape(table.caption + more)}</figcaption></figure>"
    )
