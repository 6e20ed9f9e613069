import pytest

from tests.support.fields import Case


@pytest.fixture
def case(world, tmp_path):
    return Case(world, tmp_path)
