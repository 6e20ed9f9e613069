import gc
import os
import tempfile
from pathlib import Path

for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

from tests.support import shows  # noqa: E402
from tests.support.commands import SHARED  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--ignore-shown",
        action="store_true",
        help="make hpcda ignore the keys that a test is marked as showing, and expect it to fail",
    )


def pytest_configure(config):
    config.addinivalue_line("markers", "shows(key, where=None): shows the effect of this setting")


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """What the imports create lives to the end, so the garbage collector need not search it."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    """Hold a test to its `shows` markers; tests/support/shows.py explains them."""
    marks = list(item.iter_markers("shows"))
    if not marks:
        return (yield)
    with tempfile.NamedTemporaryFile() as record, pytest.MonkeyPatch.context() as patch:
        patch.setenv(shows.RECORD, record.name)
        if item.config.getoption("--ignore-shown"):
            patch.setenv(shows.IGNORE, " ".join(mark.args[0] for mark in marks))
            item.add_marker(pytest.mark.xfail(strict=True, reason="its setting is ignored"))
            return (yield)
        result = yield
        for mark in marks:
            shows.require_read(Path(record.name), *mark.args, **mark.kwargs)
        return result


@pytest.fixture(scope="session")
def shared():
    """The folder beside the checkout whose ``data`` holds the public files."""
    if not (SHARED / "data").is_dir():
        pytest.skip(f"the public sample data are not in {SHARED}; `make data` fetches them")
    return SHARED


@pytest.fixture(scope="session")
def cases(shared):
    """The acceptance cases. They and the files converted for them have no public address."""
    if not (shared / "cases").is_dir():
        pytest.skip(f"the acceptance cases are not in {shared}")
    return shared / "cases"


@pytest.fixture(scope="session")
def world():
    """A world of one rank."""
    from hpcda.parallel.launch import start

    return start()
