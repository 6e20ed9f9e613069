"""The manual's commands run, its links lead somewhere, and its settings page is current."""

import json
import re
import runpy
import sys

import pytest

import hpcda
from tests.support.commands import ROOT, launch

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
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


@pytest.mark.slow
def test_the_notebook_runs_and_prints_what_it_shows(tmp_path):
    notebook = json.loads((ROOT / "docs/notebook.ipynb").read_text())
    cells = [cell for cell in notebook["cells"] if cell["cell_type"] == "code"]
    program = "\n".join("".join(cell["source"]) for cell in cells)
    done = launch([sys.executable, "-c", program], cwd=tmp_path, env={"MPLBACKEND": "agg"})
    assert done.returncode == 0, done.stderr
    shown = [line for cell in cells for each in cell["outputs"] for line in each.get("text", ())]
    assert done.stdout == "".join(shown)


def test_the_reference_has_every_public_name():
    listed = re.findall(r"^::: hpcda\.(\w+)$", (ROOT / "docs/reference.md").read_text(), re.M)
    assert {*listed, "__version__"} == set(hpcda.__all__)


def test_the_settings_page_is_current():
    written = runpy.run_path(str(ROOT / "docs/settings.py"))["page"]()
    assert (ROOT / "docs/settings.md").read_text() == written, "run python docs/settings.py"
