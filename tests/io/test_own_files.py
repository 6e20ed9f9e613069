"""hpcda replaces or removes only what it wrote, and refuses a clash before any work."""

import json
import os
import shutil
from pathlib import Path

import pytest
import tomli_w

from hpcda.cli.main import _parse
from hpcda.commands.choose import prepare
from hpcda.commands.outputs import outputs_of
from hpcda.config.document import Config
from hpcda.errors import InputError, log
from hpcda.io.results.folder import Results
from hpcda.io.results.record import Record
from tests.settings.bases import FILES, INVERSION, REAL, SOURCE, STATIONS, TWIN
from tests.support.commands import ROOT, summary

RELEASED = ROOT / "tests/report/format1"


@pytest.fixture
def case(world, tmp_path, monkeypatch):
    """Writes a configuration and its inputs, and gives a function that runs a command on it."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(log, "handlers", [])

    def write(base):
        if base.prepare:
            base.prepare(tmp_path)
        Path("case.toml").write_text(tomli_w.dumps(base.document))

        def call(*options, command=base.command, config="case.toml"):
            module, arguments = _parse([command, config, "--output=out", "--quiet", *options])
            module.execute_on(world, arguments)

        return call

    return write


def put(*names):
    for name in names:
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text("mine")


def kept(*names):
    return all(Path(name).read_text() == "mine" for name in names)


def snapshot(folder="out"):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def refused(call, match, *options):
    """The command and its check both refuse, and change nothing."""
    before = snapshot()
    for command in ({}, {"command": "check"}):
        with pytest.raises(InputError, match=match):
            call(*options, **command)
    assert snapshot() == before


@pytest.mark.parametrize("base", [FILES, TWIN, REAL, SOURCE, INVERSION, STATIONS])
def test_every_output_is_declared_and_a_users_file_of_its_name_is_refused(world, case, base):
    call = case(base)
    call()
    declared = outputs_of(
        base.command, prepare(world, Config.load(world, Path("case.toml")), base.command)
    )
    written = Record(Path("out")).files()
    assert {f"out/{name}" for name in written} == set(map(str, snapshot())) - {"out/.written"}
    for name in set(written) - {"summary.json", "config.toml"}:
        assert any(Path(name).is_relative_to(each) for each in declared), name
    for name in written:
        shutil.rmtree("out")
        put(f"out/{name}")
        for flag in ("--overwrite", "--resume"):
            refused(call, f"out/{Path(name).parts[0]} exists and is not a result", flag)


def test_a_foreign_summary_or_members_folder_is_no_result(case):
    call = case(TWIN)
    put("out/members/a.nc", "out/plots/a.png")
    refused(call, "members exists and is not a result", "--overwrite")
    shutil.rmtree("out/members")
    Path("out/summary.json").write_text('{"files": ["plots"]}')
    refused(call, "summary.json exists and is not a result", "--overwrite")


def test_a_users_files_among_the_results_outlast_every_kind_of_rerun(case):
    call = case(REAL.but({"checkpoint.every": 1}))
    call()
    mine = ["out/members/notes.txt", "out/members/m7.nc", "out/fields/plots/a.png"]
    mine += ["out/fields/mean.nc", "out/checkpoints/cycle-00000001/notes.txt"]
    put(*mine)
    call("--resume", "--set=cycling.end=2024-02-28T08:00")
    assert kept(*mine) and summary("out")["resumed_from"] == 2
    call("--overwrite", "--set=cycling.end=2024-02-28T02:00")
    assert kept(*mine) and len(list(Path("out/fields").glob("2024*"))) == 1
    call("--resume")
    assert kept(*mine) and summary("out")["resumed_from"] == 1
    case(TWIN)("--overwrite")
    results = {f"out/{n}" for n in (".written", "summary.json", *summary("out")["files"])}
    assert set(map(str, snapshot())) == {*mine, *results}
    case(REAL)("--overwrite")
    assert kept(*mine)
    shutil.copy("m1.nc", "m7.nc")
    refused(call, "members/m7.nc exists and is not a result", "--overwrite")


@pytest.mark.parametrize("name", ["config.toml", "summary.json", "members/prior.nc", "analysis.nc"])
def test_an_edited_result_is_the_users_but_a_copied_one_is_not(case, name):
    call = case(FILES)
    call()
    os.rename("out", "first")
    shutil.copytree("first", "out", copy_function=shutil.copyfile)
    call("--overwrite")
    content = Path("out", name).read_bytes()
    Path("out", name).write_bytes(content[:-1] + bytes([content[-1] ^ 1]))
    refused(call, f"{name} was changed after hpcda wrote it.*Move or delete it", "--overwrite")
    os.rename(f"out/{name}", "out/edited")
    call("--overwrite")


def test_an_edited_field_stops_only_the_run_that_would_replace_it(case):
    call = case(REAL.but({"checkpoint.every": 1}))
    call()
    put(field := "out/fields/20240228T020000.nc", later := "out/fields/20240228T060000.nc")
    longer = ("--resume", "--set=cycling.end=2024-02-28T06:00")
    refused(call, "060000.nc exists and is not a result", *longer)
    os.remove(later)
    call(*longer)
    assert kept(field)
    refused(call, "020000.nc was changed", "--overwrite")


def test_the_resolved_settings_may_be_changed_and_run_unless_words_would_be_lost(case):
    call, path = case(TWIN), Path("out/config.toml")
    call()
    path.write_text(path.read_text().replace("steps = 4", "steps = 5"))
    call("--overwrite", config=str(path))
    assert summary("out")["cycles"] == 5
    path.write_text(path.read_text() + "# my comment\n")
    with pytest.raises(InputError, match=r"config\.toml was changed"):
        call("--overwrite", config=str(path))


def publish(world, folder, *names, during=lambda: None):
    with Results(world, folder, overwrite=True) as results:
        for name in names:
            results.path(name).write_text(name)
        during()
        results.publish({}, "")


def test_stores_that_are_folders_and_files_replace_each_other(world, tmp_path):
    publish(world, tmp_path, "members/a.zarr/t/0.0", "members/a.zarr/u/0.0", "members/b", "i/a/0")
    put(mine := tmp_path / "members/a.zarr/t/notes")
    publish(world, tmp_path, "members/a.zarr/t/0.1", "members/b/0", "i/a")
    names = {str(path.relative_to(tmp_path)) for path in snapshot(tmp_path) if path != mine}
    assert names - {".written", "config.toml", "summary.json"} == {
        "members/a.zarr/t/0.1",
        "members/b/0",
        "i/a",
    }
    assert kept(mine) and not (tmp_path / "members/a.zarr/u").exists()


def test_a_file_that_appears_during_the_work_costs_neither_it_nor_the_work(world, tmp_path):
    with pytest.raises(InputError, match=r"a\.nc exists and is not a result.*results are whole"):
        publish(world, tmp_path, "a.nc", during=lambda: put(tmp_path / "a.nc"))
    assert kept(tmp_path / "a.nc")
    os.remove(tmp_path / "a.nc")
    with Results(world, tmp_path, resume=True):
        assert (tmp_path / "a.nc").read_text() == "a.nc"


@pytest.mark.parametrize("name", sorted(os.listdir(RELEASED)))
def test_results_of_the_last_release_are_recognised(world, tmp_path, name):
    folder = shutil.copytree(RELEASED / name, tmp_path / "out", copy_function=shutil.copyfile)
    live = [each for each in ("fields", "observations") if (folder / each).exists()]
    if live:
        (folder / ".claimed").write_text("\n".join(live))
    mine = {folder / each / "notes.nc" for each in (".", *live)}
    if "members" in summary(folder)["files"]:
        put(
            folder
            / "members"
            / {"analysis": "prior.nc", "real": "m1.nc"}.get(name, "member_001.nc")
        )
        mine.add(folder / "members/notes.nc")
    put(*mine)
    with pytest.raises(InputError, match=r"already holds results \(summary.json\)"):
        Results(world, folder).inspect()
    publish(world, folder)
    new = {folder / each for each in (".written", "config.toml", "summary.json")}
    assert set(snapshot(folder)) == mine | new


def test_a_record_never_reaches_outside_its_folder(world, tmp_path):
    publish(world, tmp_path / "out", "a.nc")
    put(tmp_path / "mine")
    with open(tmp_path / "out/.written", "a") as record:
        record.write("\n" + json.dumps(["file", "../mine", 4, None, None]) + '\n["file", "cut sh')
    publish(world, tmp_path / "out", "b.nc")
    assert kept(tmp_path / "mine") and not (tmp_path / "out/a.nc").exists()


@pytest.mark.parametrize("released", [False, True])
def test_analyse_resumes_only_on_the_same_inputs(case, released):
    call = case(FILES)
    call()
    call("--resume")
    refused(call, "outlier_threshold was unset", "--resume", "--set=quality.outlier_threshold=9")
    if released:
        os.remove("out/.written")
        found = {key: value for key, value in summary("out").items() if key != "inputs"}
        Path("out/summary.json").write_text(json.dumps(found))
    Path("obs.csv").write_text("\n".join(Path("obs.csv").read_text().splitlines()[:-1]))
    refused(call, r"obs\.csv has changed", "--resume")
    call("--overwrite")


def test_check_sees_that_a_run_cannot_be_resumed(case):
    call = case(REAL.but({"checkpoint.every": 1}))
    call()
    call("--resume", "--set=cycling.end=2024-02-28T06:00", command="check")
    refused(call, "already holds results")
    refused(call, "localization.radius was 4", "--resume", "--set=localization.radius=5")
    Path("obs.csv").write_text(Path("obs.csv").read_text() + "\n")
    refused(call, r"obs\.csv has changed", "--resume")


@pytest.mark.parametrize("name", ["report.html", "figures/error-and-spread.png"])
def test_a_report_replaces_only_a_report(tmp_path, name):
    pytest.importorskip("matplotlib")
    from hpcda.report.build import write_report

    put(tmp_path / name)
    with pytest.raises(InputError, match=f"{name} exists and is not a result"):
        write_report([RELEASED / "twin"], tmp_path)
    assert list(snapshot(tmp_path)) == [tmp_path / name] and kept(tmp_path / name)
