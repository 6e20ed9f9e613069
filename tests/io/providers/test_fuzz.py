"""Damaged files give a message or the undamaged rows, never a traceback."""

import contextlib

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from hpcda.errors import InputError
from tests.support.sources import dart_sequence, load, rows, write_netcdf

CSV = "lon,lat,time,value,error,name\n" + "".join(
    f'{i}.25,-{i}.5,2024-02-1{i} 12:30,28{i}.125,0.75,"a, b"\n' for i in range(5)
)
NOAA = (
    "# header_lines : 3\n# value:units : degC\nyear month day lon lat value error site\n"
    + "".join(f"2011 2 {i + 1} {i}.25 -{i}.5 1{i}.125 0.75 ABC\n" for i in range(5))
)
DART = dart_sequence(
    [(5, 250.125 + i, 0, i, -i, 85000, 2, "external_FO 2 1\n 1.5 2\n" * (i % 2)) for i in range(4)]
)
TEXTS = {"csv": CSV.encode(), "utf-16": CSV.encode("utf-16"), "noaa": NOAA.encode()}
TEXTS["dart"] = DART.encode()


def read(world, path, content):
    path.write_bytes(content)
    return load(world, path)[0]


@pytest.mark.parametrize("name", TEXTS)
def test_a_cut_text_gives_a_message_or_its_first_rows(world, tmp_path, name):
    content, path = TEXTS[name], tmp_path / "obs"
    whole = rows(read(world, path, content))
    for length in range(len(content)):
        with contextlib.suppress(InputError):
            found = rows(read(world, path, content[:length]))
            assert_array_equal(found, whole[: len(found)])
            assert name != "dart" or len(found) == len(whole)


@pytest.mark.parametrize("name", TEXTS)
def test_garbled_text_never_changes_another_row(world, tmp_path, name):
    content, path = TEXTS[name], tmp_path / "obs"
    whole = set(read(world, path, content).value)
    random = np.random.default_rng(1)
    alphabet = list(b"0123456789 ,;.\"'#-+eE\n\r\t\0\xff:/_(")
    for _ in range(250):
        at, gone, new = random.integers(len(content)), random.integers(3), random.integers(3)
        garbled = content[:at] + bytes(random.choice(alphabet, new).tolist()) + content[at + gone :]
        with contextlib.suppress(InputError):
            table = read(world, path, garbled)
            used = table.status == 0
            assert np.isfinite(rows(table)[used][:, [0, 1, 4, 5]]).all()
            # Damage to the header may take the declared units away, which no reader can know.
            if at > content.index(b"2"):
                assert len(set(table.value[used]) - whole) <= 1, garbled


def test_a_garbled_netcdf_header_gives_no_traceback(world, tmp_path):
    variables = {name: ("n", np.arange(1.0, 5)) for name in ("lon", "lat", "error")}
    variables["value"] = ("n", np.arange(4.0), {"units": "degC", "missing_value": -9.0})
    variables["time"] = ("n", np.arange(4.0), {"units": "days since 2000-01-01"})
    content = write_netcdf(tmp_path / "whole.nc", variables, "NETCDF3_CLASSIC").read_bytes()
    random = np.random.default_rng(2)
    for at in range(len(content)):
        garbled = content[:at] + bytes([random.integers(256)]) + content[at + 1 :]
        with contextlib.suppress(InputError):
            table = read(world, tmp_path / "garbled.nc", garbled)
            assert np.isfinite(table.value[table.status == 0]).all()


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_a_cut_netcdf_file_is_refused(world, tmp_path, form):
    variables = {name: ("n", np.arange(1.0, 50)) for name in ("lon", "lat", "value", "error")}
    content = write_netcdf(tmp_path / "whole.nc", variables, form).read_bytes()
    for length in np.linspace(1, len(content) - 1, 40).astype(int):
        with pytest.raises(InputError, match=r"cut\.nc"):
            read(world, tmp_path / "cut.nc", content[:length])
