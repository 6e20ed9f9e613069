"""Write a new netCDF file that is laid out like another, with other values."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from hpcda.io.stores.store import StoredVariable


def fill_like(
    source: Any, target: Any, replaced: Mapping[str, StoredVariable], dropped: Collection[str]
) -> None:
    """Give the empty dataset ``target`` the root group of ``source``, as ``Store.write_like``."""
    target.set_fill_off()
    target.setncatts(source.__dict__)
    for name, dimension in source.dimensions.items():
        target.createDimension(name, None if dimension.isunlimited() else len(dimension))
    kept = {
        name: variable
        for name, variable in source.variables.items()
        if name not in dropped
        and (isinstance(variable.datatype, np.dtype) or variable.dtype is str)
    }
    for name, old in kept.items():
        attributes = dict(replaced[name].attributes if name in replaced else old.__dict__)
        dtype = replaced[name].dtype if name in replaced else old.dtype
        dtype = dtype if dtype is str else dtype.newbyteorder("=")
        fill = attributes.pop("_FillValue", None)
        new = target.createVariable(name, dtype, old.dimensions, fill_value=fill, **_storage(old))
        new.setncatts(attributes)
    target.set_auto_maskandscale(False)
    for dataset in (source, target):
        dataset.set_auto_chartostring(False)
    for name, old in kept.items():
        if name in replaced:
            values = replaced[name]
            for key in values.keys():  # noqa: SIM118
                part = values[key]
                target[name][key] = np.where(np.isnan(part), values.attributes["_FillValue"], part)
        elif old.size:
            target[name][...] = old[...]


def _storage(variable: Any) -> dict[str, Any]:
    """The arguments that give a new variable the chunks and the compression of this one."""
    chunks, filters = variable.chunking(), variable.filters() or {}
    if not isinstance(chunks, list):
        return {}
    storage: dict[str, Any] = {"chunksizes": chunks}
    if kind := next((name for name in ("zlib", "zstd", "bzip2") if filters.get(name)), None):
        storage.update(compression=kind, complevel=filters["complevel"], shuffle=filters["shuffle"])
    return storage
