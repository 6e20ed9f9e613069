"""`make data`, against a local server."""

import functools
import hashlib
import http.server
import threading

import pytest

from tests.support.commands import ROOT, launch

CONTENTS = {"a/one.nc": b"one", "b/met_12:00.nc": b"two"}


@pytest.fixture
def fetch(tmp_path):
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        lines = ["# a comment", ""]
        for number, (name, content) in enumerate(CONTENTS.items()):
            (tmp_path / str(number)).write_bytes(content)
            address = f"http://127.0.0.1:{server.server_port}/{number}"
            lines.append(f"{hashlib.sha256(content).hexdigest()} {name} {address}")
        (tmp_path / "list").write_text("\n".join([*lines, ""]))
        command = ["bash", ROOT / "tests/fetch_data.sh", tmp_path / "my data", tmp_path / "list"]
        yield lambda: launch(command, env={"no_proxy": "*"})
        server.shutdown()


def held(tmp_path):
    folder = tmp_path / "my data"
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.glob("*/*")}


def test_files_are_fetched_once(fetch, tmp_path):
    assert fetch().returncode == 0 and held(tmp_path) == CONTENTS
    again = fetch()
    assert (again.returncode, again.stdout) == (0, "")


@pytest.mark.parametrize("fault", ["could not be fetched", "checksum differs"])
def test_a_bad_file_is_named_and_the_rest_arrive(fetch, tmp_path, fault):
    if fault == "checksum differs":
        (tmp_path / "0").write_bytes(b"other")
    else:
        (tmp_path / "0").unlink()
    done = fetch()
    assert done.returncode == 1 and fault in done.stderr
    assert held(tmp_path) == {"b/met_12:00.nc": b"two"}


def test_a_users_own_file_is_not_replaced(fetch, tmp_path):
    fetch()
    (tmp_path / "my data/a/one.nc").write_bytes(b"mine")
    assert "Move it away" in fetch().stderr
    assert held(tmp_path)["a/one.nc"] == b"mine"


def test_the_list_describes_the_public_files(shared):
    lines = (ROOT / "tests/public_data.txt").read_text().splitlines()
    rows = [line.split() for line in lines if not line.startswith("#")]
    assert len(rows) > 50
    for checksum, name, _ in rows:
        assert hashlib.sha256((shared / "data" / name).read_bytes()).hexdigest() == checksum
