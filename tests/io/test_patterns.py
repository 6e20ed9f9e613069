import unicodedata

import pytest

from hpcda.io.patterns import matches


@pytest.mark.parametrize(("stored", "typed"), [("NFC", "NFD"), ("NFD", "NFC"), ("NFC", "NFC")])
def test_either_spelling_of_an_accent_in_natural_order(tmp_path, stored, typed):
    paths = [tmp_path / unicodedata.normalize(stored, f"été_{n}.nc") for n in (2, 10)]
    for path in paths:
        path.touch()
    assert matches(tmp_path / unicodedata.normalize(typed, "été_*.nc")) == paths
    assert matches(tmp_path / unicodedata.normalize(typed, "été_2.nc")) == paths[:1]
