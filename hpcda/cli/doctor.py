"""Show the MPI library, the launcher, the kernels and the threads. Run it under the launcher."""

import argparse
import importlib
import os
import platform
import shutil
import subprocess
import sys
from contextlib import suppress
from importlib import metadata, util
from typing import TYPE_CHECKING

from hpcda.errors import InputError
from hpcda.parallel.launcher import launcher
from hpcda.version import VERSION

# The rest is imported late, since a broken installation is what this command is for.
if TYPE_CHECKING:
    from hpcda.parallel.world import World

#: The module to import for each library that hpcda requires, by the name that pip knows.
LIBRARIES = {
    **{name: name for name in ("numpy", "mpi4py", "netCDF4", "cftime", "tqdm")},
    "scipy": "scipy.linalg",
    "cf-units": "cf_units",
    "pyarrow": "pyarrow.csv",
    "deap": "deap.tools",
    "tomli-w": "tomli_w",
    "zlib-ng": "zlib_ng.zlib_ng",
}
#: The same for those that only some commands need. They may be absent, but should not be broken.
_OPTIONAL = {"matplotlib": "matplotlib.figure"}
#: What each make of mpiexec has in its version text.
_MAKES = {"Open MPI": "Open MPI", "OpenRTE": "Open MPI", "HYDRA": "MPICH", "Intel": "Intel MPI"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    pass


def before_mpi() -> None:
    """Print what one process can tell, since starting MPI may fail or never return."""
    _show("hpcda", f"{VERSION}, on Python {platform.python_version()} ({sys.executable})")
    _show("libraries", ", ".join(f"{name} {_version(name)}" for name in LIBRARIES))
    if broken := _broken(LIBRARIES):
        raise InputError(" ".join(broken))
    try:
        from hpcda._kernels import dispatch
        from hpcda.parallel import launch
    except ImportError as error:
        raise InputError(
            f"the compiled kernels cannot be loaded ({error}). Run `pip install .` again, and "
            "start hpcda from outside the source folder."
        ) from None
    _show("kernels", "compiled")
    chosen, supported = dispatch.NAMES[dispatch.chosen()], ", ".join(dispatch.supported())
    _show("instruction set", f"{chosen} (this processor runs {supported})")
    _show("BLAS threads", f"{os.environ['OPENBLAS_NUM_THREADS']} a rank")
    launched, (path, family) = launcher(), _mpiexec()
    _show(
        "launcher", f"{launched.variable}={os.environ[launched.variable]}" if launched else "none"
    )
    _show("mpiexec", f"{path} ({family or 'of unknown make'})" if path else "not on the PATH")
    _show("MPI library", launch.library())


def execute_on(world: "World", arguments: argparse.Namespace) -> None:
    from hpcda.parallel import launch, memory, placement

    with world.together():
        place = placement.here()
    places, capacity = world.collect(place), memory.capacity(world)
    if not world.is_root:
        return
    _show("ranks", world.size)
    _show("nodes", len({place.node for place in places}))
    _show("cores", f"{place.cores} on this node, of which rank 0 may use {len(place.allowed)}")
    _show("memory", f"{capacity / 2**30:,.1f} GiB for all ranks, within the job's limits")
    problems, library = placement.diagnose(places), launch.library()
    problems += _broken({name: each for name, each in _OPTIONAL.items() if util.find_spec(name)})
    path, family = (None, None) if launcher() else _mpiexec()
    # PALS can start either kind of library, and MPICH's relatives can start one another.
    if family not in (None, "Cray PALS") and (family == "Open MPI") != ("Open MPI" in library):
        problems.append(
            f"{path} belongs to {family}, but the library is {library}, so it would start "
            "separate worlds of one. Put the library's own mpiexec first on the PATH."
        )
    for problem in problems:
        _show("problem", problem)
    if not problems:
        alone = " Run this under mpiexec or srun to check the launch too." * (world.size == 1)
        print(f"No problem found.{alone}")


def _show(name: str, value: object) -> None:
    print(f"{name}: {value}", flush=True)


def _broken(libraries: dict[str, str]) -> list[str]:
    """A message for each library that cannot be imported."""
    messages = []
    for name, module in libraries.items():
        try:
            importlib.import_module(module)
        except Exception as error:  # one that was built for another NumPy raises ValueError
            cause = f"{type(error).__name__}: {error}".strip().splitlines()[0]
            messages.append(
                f"{name} cannot be imported ({cause}). Run `pip install --upgrade "
                f"--force-reinstall {name}`."
            )
    return messages


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "missing"


def _mpiexec() -> tuple[str | None, str | None]:
    """The launcher on the PATH, and the family of MPI that it belongs to."""
    path, text = shutil.which("mpiexec") or shutil.which("mpirun"), ""
    if path:
        with suppress(OSError, subprocess.TimeoutExpired):
            asked = subprocess.run(
                [path, "--version"], stdin=subprocess.DEVNULL, capture_output=True, timeout=10
            )
            text = asked.stdout.decode(errors="replace")
        if "/pals/" in os.path.realpath(path):  # as in /opt/cray/pe/pals/1.2.12/bin
            return path, "Cray PALS"
    return path, next((make for mark, make in _MAKES.items() if mark in text), None)
