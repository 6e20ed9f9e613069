"""Run the bundled examples inside the test's own process."""

import tomllib
from pathlib import Path

import netCDF4
import numpy as np

from hpcda.commands.run import choose_experiment
from hpcda.config.document import Config
from hpcda.examples import examples
from hpcda.experiment.cycling import Cycling


def example(name, changes=None):
    """The configuration of a bundled example, with changes by dotted key."""
    return Config(Path(f"{name}.toml"), tomllib.loads(examples()[name]), changes)


def cycled(world, config):
    """The finished cycling loop; see its `scores.summary()` and `experiment`."""
    experiment = choose_experiment(world, config)
    experiment.start()
    cycling = Cycling(experiment)
    cycling.run()
    return cycling


def scores(world, name, changes=None):
    return cycled(world, example(name, changes)).scores.summary()


def contents(path):
    """The bytes of each variable of a netCDF file."""
    with netCDF4.Dataset(path) as dataset:
        dataset.set_auto_maskandscale(False)
        return {
            name: np.array(variable[...], str if variable.dtype is str else None).tobytes()
            for name, variable in dataset.variables.items()
        }
