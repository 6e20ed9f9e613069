"""The minute files of GCWerks, as a tower's observations."""

import numpy as np
import pytest

from hpcda.errors import InputError
from tests.flux.test_footprints import SITE, predicted
from tests.support.towers import region, series

HEADING = """Created:  6 Jan 22 08:30 GMT
     -      -    -    -   co2   co2  co2      ch4   ch4  ch4
  date   time type port     C stdev    N        C stdev    N
"""
ROWS = """200101 044030  air    9 410.1  0.05   19  1910.25   0.2   19
200101 045030  std    1 400.0  0.05   19  1700.00   0.2   19
200101 050030  air    9 410.3  0.05   19      nan   nan  nan
"""
LAST = "200101 051030  air    9 410.2  0.05   19  1920.75   0.2   19\n"


def hourly(world, folder, text):
    entry = series(folder / "fp.nc", [5], 0.1, SITE) | {"period": "1h"}
    document = region(folder, [entry], [(5, *SITE, 0)], position=SITE)
    (folder / "sites.csv").write_text(text)
    return predicted(world, document, folder / "out")["value"]


def test_joined_files_give_the_mean_of_the_gas_in_samples_of_air(world, tmp_path):
    np.testing.assert_allclose(hourly(world, tmp_path, HEADING + ROWS + HEADING + LAST), [1915.5])


@pytest.mark.parametrize("line", [LAST[:30], "x" + LAST])
def test_a_damaged_line_is_named(world, tmp_path, line):
    with pytest.raises(InputError, match=r"sites.csv, line 7: .*"):
        hourly(world, tmp_path, HEADING + ROWS + line)
