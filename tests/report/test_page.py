"""The command, the page and its files. format1/ holds results as format 1 wrote them."""

import base64
import importlib.util
import json
import os
import re
import shutil
import sys
from html.parser import HTMLParser
from pathlib import Path

import pytest
import xarray as xr

from hpcda.report import build, page
from hpcda.report.content import Grade
from hpcda.report.folder import Folder
from tests.support import reports
from tests.support.commands import launch
from tests.support.fields import noise
from tests.support.reports import command

STORED = Path(__file__).parent / "format1"
FIGURES = {
    "twin": "error-and-spread rank-histogram-and-crps innovations effective-sample-size "
    "last-analysis ranks",
    "analysis": "field-t profile-t observation-map departures fit-by-level ranks",
    "real": "error-and-spread innovations field-u departures stations ranks",
    "inversion": "flux-wetland flux-error regional-totals last-analysis",
    "real-inversion": "flux-wetland regional-totals stations",
    "search": "convergence ranks",
    "perturb": "ranks",
    "bench": "",
}
AWKWARD = '_<img src=x onerror=alert(1)> $\\frac$ & "温度"'


class Parsed(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data

    def images(self):
        prefix = "data:image/png;base64,"
        return [base64.b64decode(a["src"].removeprefix(prefix)) for t, a in self.tags if t == "img"]


def copy(kind, folder):
    return Path(shutil.copytree(STORED / kind, folder / kind))


def edit_summary(folder, **changes):
    path = folder / "summary.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


@pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
@pytest.mark.parametrize("kind", FIGURES)
def test_results_of_format_1_open(kind, tmp_path, capsys):
    assert command("report", STORED / kind, "--output", tmp_path) == 0
    parsed, saved = Parsed(tmp_path / "report.html"), list(tmp_path.glob("figures/*.png"))
    assert {path.stem for path in saved} >= set(FIGURES[kind].split())
    assert sorted(parsed.images()) == sorted(path.read_bytes() for path in saved)
    assert all(about["href"].startswith("#") for _, about in parsed.tags if "href" in about)
    headline, *_, last = capsys.readouterr().out.splitlines()
    assert headline in parsed.text and last.endswith(str(tmp_path / "report.html"))
    assert not re.search(r"\b(nan|None)\b", parsed.text)


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    """A report on a masked line, whose variable, units and observation file have awkward names."""
    folder = tmp_path_factory.mktemp("awkward")
    values = noise(6, 20)
    values[:, 5:8] = float("nan")
    prior = xr.Dataset({AWKWARD: (("member", "x"), values, {"units": "$^{</td>"})})
    table, name = {"x": range(20), "value": noise(20, seed=1)}, "<b>$\\x$.csv"
    reports.write_table(folder / name, table)
    options = {"variable": AWKWARD, "source": {"file": name}, "localization": {"radius": 3}}
    results = reports.analysis(folder, prior, table, **options).rename(folder / "<script>")
    assert command("report", results, "--quiet") == 0
    return results / "report.html"


def test_names_stay_text(awkward):
    parsed = Parsed(awkward)
    assert not {"script", "b"} & {tag for tag, _ in parsed.tags}
    assert all(set(about) == {"src", "alt"} for tag, about in parsed.tags if tag == "img")
    assert all(name in parsed.text for name in (AWKWARD, "$^{</td>", "<b>$\\x$", "<script>"))


@pytest.mark.parametrize("width", [1200, 500])
def test_a_browser_shows_every_figure_and_needs_nothing_else(awkward, tmp_path, width):
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
    if browser is None:
        pytest.skip("Chromium is not installed")
    # The page forbids scripts, so a copy of it lets this one in, to measure from inside.
    operator = """<script>addEventListener("load", () => { document.title = JSON.stringify([
        [...document.images].map(image => image.naturalWidth),
        document.documentElement.scrollWidth <= innerWidth,
        document.querySelector("#verdict h2").getBoundingClientRect().bottom < 400,
        getComputedStyle(document.querySelector("#verdict")).borderLeftWidth]) })</script>"""
    html = awkward.read_text().replace("style-src", "script-src 'unsafe-inline'; style-src")
    (tmp_path / "alone.html").write_text(html.replace("</body>", operator + "</body>"))
    flags = "--headless --no-sandbox --disable-gpu --disable-background-networking --dump-dom"
    own = [f"--user-data-dir={tmp_path / 'profile'}", f"--window-size={width},800"]
    done = launch([browser, *flags.split(), *own, (tmp_path / "alone.html").as_uri()], timeout=120)
    measured = json.loads(re.search("<title>(.*?)</title>", done.stdout)[1])
    assert measured == [[1200] * len(Parsed(awkward).images()), True, True, "6px"]


def test_runs_are_compared(tmp_path, capsys):
    paths = []
    for name, inflation in (("low", 0.9), ("right", 1.2)):
        (tmp_path / name).mkdir()
        changes = {"inflation.multiplicative": inflation, "twin.steps": 100}
        paths.append(reports.twin(tmp_path / name, changes, "lorenz96"))
    assert command("report", *paths) == 0
    headline, worst, *_ = capsys.readouterr().out.splitlines()
    assert re.match(r"The lowest analysis error is 0\.\d+, in right/results\.", headline)
    assert "low/results: The run diverged" in worst
    assert "inflation.multiplicative0.91.2" in Parsed(paths[0] / "report.html").text
    assert (paths[0] / "figures/comparison.png").exists() and not (paths[1] / "figures").exists()


def test_unlike_results_are_listed_but_not_ranked(tmp_path):
    path, verdict = build.write_report([STORED / kind for kind in reversed(FIGURES)], tmp_path)
    assert "share no score" in verdict.headline and "O−A RMS" in Parsed(path).text


@pytest.mark.parametrize(
    ("fresh", "grade"),
    [({}, Grade.GOOD), ({"mean": 9.0}, Grade.CAUTION), ({"diverged": 2}, Grade.BAD)],
)
def test_a_search_is_judged_on_its_fresh_seeds(tmp_path, fresh, grade):
    folder = copy("search", tmp_path)
    edit_summary(folder, fresh=Folder(folder).summary["fresh"] | fresh)
    assert build.judge(Folder(folder)).grade == grade


def test_figures_past_the_limit_are_linked_and_many_ranks_stay_small(tmp_path, monkeypatch):
    folder = copy("search", tmp_path)
    rank = Folder(folder).summary["by_rank"][0]
    boxes = [[y, y + 1, x, x + 1] for y in range(64) for x in range(64)]
    edit_summary(folder, by_rank=[rank | {"box": box} for box in boxes], warnings=["w" * 10**6])
    monkeypatch.setattr(page, "FIGURE_BYTES", 1000)
    path, _ = build.write_report([folder])
    assert path.stat().st_size < 150_000
    links = [a["href"] for _, a in Parsed(path).tags if a.get("href", "").startswith("figures/")]
    assert len(links) == 2 and all((folder / link).exists() for link in links)


def test_a_failure_keeps_the_last_report_and_a_new_one_the_users_files(
    tmp_path, monkeypatch, capsys
):
    def contents():
        return {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    def full(path, _):
        raise OSError(28, os.strerror(28))

    build.write_report([STORED / "perturb"], tmp_path)
    (tmp_path / "figures/mine.png").write_text("mine")
    before = contents()
    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", full)
        assert command("report", STORED / "bench", "--output", tmp_path) == 1
    assert "cannot be written" in capsys.readouterr().err and contents() == before
    build.write_report([STORED / "bench"], tmp_path)
    assert [path.name for path in tmp_path.glob("figures/*.png")] == ["mine.png"]


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (shutil.rmtree, "is not a folder"),
        (lambda folder: (folder / "summary.json").unlink(), "holds no summary.json"),
        (lambda folder: (folder / "summary.json").write_text("{"), "cannot be read"),
        (lambda folder: (folder / "summary.json").write_text("[]"), "no format_version"),
        (lambda folder: edit_summary(folder, format_version=99), "has format 99"),
        (lambda folder: (folder / "history.nc").write_text("x"), "history.nc: cannot be read"),
        (lambda folder: xr.Dataset().to_netcdf(folder / "history.nc"), "lack something"),
        (lambda folder: (folder / "config.toml").write_text("= ="), "no longer valid TOML"),
    ],
)
def test_what_is_not_a_result_is_refused(tmp_path, capsys, damage, words):
    folder = copy("twin", tmp_path)
    damage(folder)
    assert command("report", folder) == 2
    assert words in capsys.readouterr().err and not (folder / "report.html").exists()


def test_a_file_that_was_removed_is_named(tmp_path):
    folder = copy("analysis", tmp_path)
    (folder / "observations.nc").unlink()
    found = build.judge(Folder(folder))
    assert found.grade == Grade.NOTE and "observations.nc" in found.findings[-1].text


def test_without_matplotlib_the_extra_is_named(monkeypatch, capsys):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    assert command("report", STORED / "twin") == 2
    assert "[plot]" in capsys.readouterr().err


def test_no_mpi_is_needed(tmp_path):
    code = (
        "import sys; sys.modules['mpi4py'] = None; import hpcda.cli.main as m; sys.exit(m.main())"
    )
    done = launch([sys.executable, "-c", code, "report", STORED / "bench", "--output", tmp_path])
    assert done.returncode == 0 and not done.stderr, done.stderr


@pytest.mark.parametrize(
    ("example", "changes", "words"),
    [
        ("lorenz96-forcing", {}, "The model's parameters after"),
        ("lorenz96-standard/3dvar", {"uncertainty.iterations": 40}, "fields in diagnostics.nc"),
    ],
)
def test_what_a_method_adds_is_shown(tmp_path, example, changes, words):
    path = reports.twin(tmp_path, {"twin.steps": 10, "twin.discard": 0, **changes}, example)
    command("report", path)
    assert words in Parsed(path / "report.html").text
