"""Keep the state of the last finished cycle, in case a signal ends the next one half-way."""

import copy
import os
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hpcda.arrays import Array
from hpcda.io.output import writing
from hpcda.parallel.decomposition import Box
from hpcda.parallel.world import World

#: The arguments of ``Store.write`` that hold a run's state: the cycles done, each rank's arrays,
#: the small arrays, and an external model's restart files.
State = tuple[int, Mapping[str, tuple[Box, Array]], Mapping[str, Any], Mapping[str, Path]]


def set_aside(world: World, state: State, folder: Path) -> State:
    """A copy of ``state`` that the next cycle cannot change. It replaces ``folder``. Collective.

    The large arrays lie in files, so they take no memory. This costs less than a checkpoint,
    since it computes no checksum and does not wait for the disk.
    """
    cycle, distributed, shared, files = state
    world.on_root(lambda: shutil.rmtree(folder, ignore_errors=True))
    arrays, links = {}, {name: folder / "files" / name for name in files}
    with world.together(), writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        for number, (name, (box, values)) in enumerate(distributed.items()):
            path = folder / f"{world.rank}-{number}.npy"
            np.save(path, values)
            arrays[name] = box, np.load(path, mmap_mode="r")
        for name in sorted(files)[world.rank :: world.size]:
            links[name].parent.mkdir(parents=True, exist_ok=True)
            try:
                os.link(files[name].resolve(), links[name])
            except OSError:  # some file systems have no hard links
                shutil.copyfile(files[name], links[name])
    return cycle, arrays, copy.deepcopy(shared), links
