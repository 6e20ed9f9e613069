"""The output folder holds the earlier results or the new ones, whatever happens."""

import errno
import fcntl
import itertools
import os
import socket

import pytest

from hpcda.errors import InputError, RunError
from hpcda.io.output import writing
from hpcda.io.results.folder import Results
from tests.support.commands import summary


def publish(world, folder, name, **options):
    with Results(world, folder, **options) as results:
        results.path(name).write_text(name)
        results.publish({}, "")


def test_overwrite_replaces_results_and_nothing_else(world, tmp_path):
    publish(world, tmp_path, "old.nc")
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(RunError, match="No space"), Results(world, tmp_path, [], True) as results:
        results.path("half.nc").write_text("half")
        with writing(results.path("half.nc")):
            raise OSError(28, "No space left on device")
    assert summary(tmp_path)["files"] == ["config.toml", "old.nc"]
    (tmp_path / "figures").mkdir()
    for name in (".written", "drawn.png", "mine.png"):
        (tmp_path / "figures" / name).write_text("drawn.png")
    publish(world, tmp_path, "new.nc", overwrite=True)
    names = sorted(path.name for path in tmp_path.rglob("*"))
    own = [".written", "config.toml", "new.nc", "summary.json"]
    assert names == sorted([*own, "figures", "mine.png", "notes.txt"])


@pytest.mark.parametrize("name", ["members/a.nc", "observations.nc", "config.toml"])
def test_an_input_is_never_replaced(world, tmp_path, name):
    path = tmp_path / name
    path.parent.mkdir(exist_ok=True)
    path.write_text("input")
    with pytest.raises(InputError, match="is an input"):
        publish(world, tmp_path, name, inputs=[path], overwrite=True)
    assert path.read_text() == "input"


def test_results_that_were_set_aside_are_not_removed_while_they_are_inputs(world, tmp_path):
    publish(world, tmp_path / ".earlier", "members/a.nc")
    path = tmp_path / ".earlier/members/a.nc"
    with pytest.raises(InputError, match="is an input"):
        publish(world, tmp_path, "members/a.nc", inputs=[path], overwrite=True)
    assert path.read_text() == "members/a.nc"


def test_a_configuration_in_the_way_is_refused_before_the_work(world, tmp_path):
    (tmp_path / "config.toml").write_text("mine")
    with pytest.raises(InputError, match="is an input"):
        Results(world, tmp_path, [tmp_path / "config.toml"]).__enter__()


def test_two_runs_cannot_share_a_folder(world, tmp_path):
    with Results(world, tmp_path) as first:
        with pytest.raises(InputError, match="another run"):
            publish(world, tmp_path, "b.nc")
        first.publish({}, "")
    assert summary(tmp_path)["files"] == ["config.toml"]


def test_a_file_system_without_locks(world, tmp_path, monkeypatch, caplog):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", refuse)
    (tmp_path / ".lock").write_text(f"{socket.gethostname()} {2**22 + 1}")  # no process has it
    with Results(world, tmp_path) as first:
        with pytest.raises(InputError, match="another run"):
            publish(world, tmp_path, "b.nc")
        first.publish({}, "")
    assert caplog.text.count("grants no locks") == 1 and summary(tmp_path)


class Killed(BaseException):
    pass


@pytest.mark.parametrize("failure", [Killed(), OSError(errno.EIO, "Input/output error")])
def test_publishing_that_is_cut_short_gets_finished(world, tmp_path, monkeypatch, failure):
    def fill(folder, text, *names):
        with Results(world, folder, overwrite=True) as results:
            for name in names:
                results.path(name).write_text(text)
            results.publish({}, text)

    def replace(*paths, replace=os.replace):
        if next(moves) == moment:
            raise failure
        replace(*paths)

    for moment in range(8):  # three names move out, and five in
        folder, moves = tmp_path / str(moment), itertools.count()
        fill(folder, "old", "members/a.nc", "final.nc", "gone.nc")
        with monkeypatch.context() as patch, pytest.raises((Killed, RunError)):
            patch.setattr(os, "replace", replace)
            fill(folder, "new", "members/b.nc", "final.nc")
        assert (folder / "summary.json").exists() == (moment == 0)
        with pytest.raises(InputError, match="already holds results"):
            publish(world, folder, "c.nc")
        found = {path.name: path.read_text() for path in folder.rglob("*.*")}
        assert found.pop("summary.json") and found.pop(".written")
        assert found == dict.fromkeys(["b.nc", "final.nc", "config.toml"], "new")
