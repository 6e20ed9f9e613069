import os

for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

from tests.support.commands import SHARED  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of public cases and data beside the checkout."""
    if not (SHARED / "cases").is_dir():
        pytest.skip(f"the public sample data are not in {SHARED}")
    return SHARED


@pytest.fixture(scope="session")
def world():
    """A world of one rank."""
    from hpcda.parallel.launch import start

    return start()
