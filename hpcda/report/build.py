"""Write report.html and figures/ for results folders, whole or not at all."""

import itertools
import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from hpcda.errors import InputError, RunError
from hpcda.io.output import remedy
from hpcda.io.results.clashes import require_unchanged
from hpcda.io.results.folder import is_report
from hpcda.io.results.record import append, describe
from hpcda.io.results.released import REPORT, read_record
from hpcda.report import drawing
from hpcda.report.account import Account
from hpcda.report.comparison import comparison, judge_comparison
from hpcda.report.content import Block, Heading, Verdict
from hpcda.report.folder import Folder
from hpcda.report.page import Page


def write_report(paths: Sequence[Path], output: Path | None = None) -> tuple[Path, Verdict]:
    """Report on the first folder, beside the others if there are any. Returns the page's path."""
    places = {path.resolve(): path for path in paths}
    folders = [Folder(*pair) for pair in zip(places.values(), _labels(list(places)), strict=True)]
    first, *others = folders
    target = output or first.path
    record, _ = read_record(target)
    require_unchanged(record, [REPORT, *filter(is_report, record.files())])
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
    try:
        _publish(page, target)
    except OSError as error:
        raise RunError(
            f"{target}: the report cannot be written there ({error.strerror}). {remedy(error)}"
        ) from None
    return target / REPORT, verdict


def judge(folder: Folder) -> Verdict:
    """The verdict alone, with no figure drawn."""
    with _understanding(folder):
        return Account(folder).verdict


@contextmanager
def _understanding(folder: Folder) -> Iterator[None]:
    """Turn a missing variable or key in the folder's files into one clear message."""
    try:
        yield
    except LookupError as error:
        raise InputError(
            f"{folder.path}: the results lack something that hpcda writes ({error}). If a file "
            "there was edited or replaced, restore it or run again."
        ) from None


def _labels(paths: list[Path]) -> list[str]:
    """Short names for folders: the fewest last parts of their paths that tell them apart."""
    for depth in itertools.count(1):
        labels = ["/".join(path.parts[-depth:]) for path in paths]
        if len(set(labels)) == len(labels):
            break
    return labels


def _publish(page: Page, target: Path) -> None:
    """Replace the last report and its figures. The user's files in figures/ stay."""
    files = {f"figures/{name}": content for name, content in page.figures.items()}
    files[REPORT] = page.html.encode(errors="replace")
    record, recognised = read_record(target)
    require_unchanged(record, files)
    (target / "figures").mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".report-", dir=target) as scratch:
        staged = {name: Path(scratch, Path(name).name) for name in files}
        for name, content in files.items():
            staged[name].write_bytes(content)
        append(target, [line for line in recognised if is_report(line[1])])
        append(target, [describe(name, path) for name, path in staged.items()])
        for name, path in staged.items():
            os.replace(path, target / name)
    for name in filter(is_report, record.files()):
        if name not in files and record.owns(name):
            (target / name).unlink()
