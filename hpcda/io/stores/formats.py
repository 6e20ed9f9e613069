"""The formats in which an ensemble can be stored. A source's content tells which it is in."""

from contextlib import suppress
from pathlib import Path

from hpcda.io.in_memory import held
from hpcda.io.stores.netcdf import NetcdfStore
from hpcda.io.stores.store import Store
from hpcda.io.stores.xarray import XarrayStore

#: The first that recognises a source reads it.
STORES: tuple[type[Store], ...] = (
    XarrayStore,
    NetcdfStore,
)


def recognised(path: Path) -> type[Store] | None:
    """The store whose format a source is in, if there is one."""
    head = b""
    if held(path) is None:
        with suppress(OSError), open(path, "rb") as file:
            head = file.read(4096)
    return next((store for store in STORES if store.recognises(path, head)), None)


def format_of(path: Path) -> type[Store]:
    """The store that reads a source. The netCDF library judges those that none recognises."""
    return recognised(path) or NetcdfStore


def open_store(path: Path) -> Store:
    """Open a source for reading. Use it in a ``with`` statement."""
    return format_of(path).open(path)
