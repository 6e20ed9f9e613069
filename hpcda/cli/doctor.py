"""Show the MPI library, the launcher, the kernels and the threads. Run it under the launcher."""

import argparse
import os

from hpcda._kernels import dispatch
from hpcda.parallel import launch
from hpcda.parallel.launcher import launcher
from hpcda.parallel.world import World
from hpcda.version import VERSION


def add_arguments(parser: argparse.ArgumentParser) -> None:
    pass


def execute_on(world: World, arguments: argparse.Namespace) -> None:
    launched = launcher()
    facts = {
        "hpcda": VERSION,
        "MPI library": launch.library(),
        "launcher": f"{launched.variable}={launched.size}" if launched else "none",
        "ranks": world.size,
        "kernels": f"compiled, using {dispatch.NAMES[dispatch.chosen()]}",
        "BLAS threads": os.environ["OPENBLAS_NUM_THREADS"],
    }
    if world.is_root:
        print(*(f"{name}: {value}" for name, value in facts.items()), sep="\n")
