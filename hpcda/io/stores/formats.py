"""The formats in which an ensemble can be stored. A source's content tells which it is in."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from hpcda.errors import InputError
from hpcda.io import signatures
from hpcda.io.in_memory import held
from hpcda.io.stores.grib.store import GribStore
from hpcda.io.stores.netcdf import NetcdfStore
from hpcda.io.stores.store import Store
from hpcda.io.stores.tiles import TiledStore
from hpcda.io.stores.xarray import XarrayStore
from hpcda.io.stores.zarr import ZarrStore
from hpcda.parallel.world import World

#: The first that recognises a source reads it.
STORES: tuple[type[Store], ...] = (
    TiledStore,
    XarrayStore,
    NetcdfStore,
    GribStore,
    ZarrStore,
)

_WITH_XARRAY = "give it coordinates in xarray, and save it with to_netcdf"
#: By the start of a file that no store reads: what it is, and the way to convert it.
_OTHERS = {
    rb"\x1f\x8b": "is compressed with gzip. Unpack it with gunzip",
    rb"BZh[1-9]": "is compressed with bzip2. Unpack it with bunzip2",
    rb"\xfd7zXZ": "is compressed with xz. Unpack it with unxz",
    rb"PK\x03\x04": "is a zip archive. Unpack it with unzip; a Zarr store must be a folder",
    rb".{0,200}?BUFR...[\x02-\x04]": "is BUFR, which holds observations. Name the model's files",
    rb"\x93NUMPY": f"is a NumPy array. Pass it to hpcda.analyse, or {_WITH_XARRAY}",
    rb"MATLAB": f"is a MATLAB file. Load it with SciPy, {_WITH_XARRAY}",
    rb"\0{7}[\x0f\x14]\0{7}[\x01-\x04]": "is a Unified Model file. Convert it with iris.save",
    rb"(?i:(\*[^\n]*\n)*dset )": "describes GrADS data. Convert it with cdo -f nc4 import_binary",
}


def recognised(path: Path) -> type[Store] | None:
    """The store whose format a source is in, if there is one."""
    head = _head(path)
    return next((store for store in STORES if store.recognises(path, head)), None)


def format_of(path: Path) -> type[Store]:
    """The store that reads a source. The netCDF library judges a file that is not known at all."""
    if store := recognised(path):
        return store
    if what := signatures.named(_head(path), _OTHERS):
        raise InputError(f"{path}: {what}. Members can be netCDF, GRIB or Zarr.")
    return NetcdfStore


def open_store(path: Path) -> Store:
    """Open a source for reading. Use it in a ``with`` statement."""
    return format_of(path).open(path)


def in_blocks(world: World, files: Sequence[Path]) -> bool:
    """Whether all of these sources are read and written by sharing out blocks. Collective."""
    return world.on_root(lambda: all(format_of(path).in_blocks for path in files))


def _head(path: Path) -> bytes:
    if held(path) is None:
        with suppress(OSError), open(path, "rb") as file:
            return file.read(4096)
    return b""
