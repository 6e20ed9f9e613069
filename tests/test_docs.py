"""The manual's commands run, its links lead somewhere, and its settings page is current."""

import re
import runpy
import sys

import pytest

from tests.support.commands import ROOT, launch

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+) (run|file=\S+)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.name
)
def test_marked_blocks_run(page, tmp_path):
    for language, mark, text in BLOCK.findall(page.read_text()):
        if mark == "run":
            shell = [sys.executable, "-c"] if language == "python" else ["bash", "-ec"]
            done = launch([*shell, text], cwd=tmp_path, timeout=280)
            assert done.returncode == 0, text + done.stderr
        else:
            (tmp_path / mark.removeprefix("file=")).write_text(text)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_settings_page_is_current():
    written = runpy.run_path(str(ROOT / "docs/settings.py"))["page"]()
    assert (ROOT / "docs/settings.md").read_text() == written, "run python docs/settings.py"
