"""Write report.html and figures/ for results folders, whole or not at all."""

import itertools
import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from hpcda.errors import InputError, RunError
from hpcda.io.results.folder import DRAWN
from hpcda.report import drawing
from hpcda.report.account import Account
from hpcda.report.comparison import comparison, judge_comparison
from hpcda.report.content import Block, Heading, Verdict
from hpcda.report.folder import Folder
from hpcda.report.page import Page

_OURS = Path(DRAWN).name


def write_report(paths: Sequence[Path], output: Path | None = None) -> tuple[Path, Verdict]:
    """Report on the first folder, beside the others if there are any. Returns the page's path."""
    places = {path.resolve(): path for path in paths}
    folders = [Folder(*pair) for pair in zip(places.values(), _labels(list(places)), strict=True)]
    first, *others = folders
    with drawing.style():
        with _understanding(first):
            account = Account(first)
        title, about = first.label, account.about()
        verdict, blocks = account.verdict, account.blocks()
        if others:
            verdicts = [verdict, *map(judge, others)]
            own: list[Block] = [Heading(f"{title} in detail"), about]
            own += [finding.text for finding in verdict.findings]
            blocks = itertools.chain(comparison(folders, verdicts), own, blocks)
            title = f"{len(folders)} results compared"
            about = ", ".join(folder.label for folder in folders)
            verdict = judge_comparison(folders, verdicts)
        with _understanding(first):
            page = Page(title, about, verdict, blocks)
    target = output or first.path
    try:
        _publish(page, target)
    except OSError as error:
        raise RunError(
            f"{target}: the report cannot be written there ({error.strerror}). Check the free "
            "space and permissions, or choose another folder with --output."
        ) from None
    return target / "report.html", verdict


def judge(folder: Folder) -> Verdict:
    """The verdict alone, with no figure drawn."""
    with _understanding(folder):
        return Account(folder).verdict


@contextmanager
def _understanding(folder: Folder) -> Iterator[None]:
    """One message where a file lacks something that its format promises."""
    try:
        yield
    except LookupError as error:
        raise InputError(
            f"{folder.path}: the results lack something that hpcda writes ({error}). If a file "
            "there was edited or replaced, restore it or run again."
        ) from None


def _labels(paths: list[Path]) -> list[str]:
    """As few of each path's last parts as tell them all apart."""
    for depth in itertools.count(1):
        labels = ["/".join(path.parts[-depth:]) for path in paths]
        if len(set(labels)) == len(labels):
            break
    return labels


def _publish(page: Page, target: Path) -> None:
    figures = target / "figures"
    figures.mkdir(parents=True, exist_ok=True)
    listed = figures / _OURS
    earlier = listed.read_text(errors="replace").split() if listed.exists() else []
    with tempfile.TemporaryDirectory(prefix=".report-", dir=target) as scratch:
        staged = Path(scratch)
        files = {**page.figures, _OURS: "\n".join(page.figures).encode()}
        for name, content in files.items():
            (staged / name).write_bytes(content)
        (staged / "report.html").write_bytes(page.html.encode(errors="replace"))
        for name in files:
            os.replace(staged / name, figures / name)
        os.replace(staged / "report.html", target / "report.html")
    for name in set(earlier).intersection(os.listdir(figures)).difference(files):
        (figures / name).unlink()
