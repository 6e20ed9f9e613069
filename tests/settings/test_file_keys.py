"""The keys that say how a model's files are read, and those of `hpcda perturb`."""

import numpy as np
import pytest
import xarray as xr

from tests.settings.bases import FILES, region
from tests.support.effects import (
    Base,
    Effect,
    cures,
    gives,
    lowers,
    moves,
    raises,
    rows,
    writes,
)
from tests.support.fields import plain, write_table

MEAN, PRIOR = "analysis.nc:t_mean", "observations.nc:prior_mean"


def files(folder):
    """Also other members, one member, and the members beside coordinates that nothing marks."""
    region(folder)
    prior = plain()
    prior.isel(member=slice(4)).to_netcdf(folder / "four.nc")
    prior.isel(member=0).to_netcdf(folder / "one.nc")
    (prior.isel(member=0) + 10).to_netcdf(folder / "warm.nc")
    axes = {"a": ("i", np.arange(12.0)), "b": ("j", np.arange(9.0)), "c": ("k", [1.0, 2, 3])}
    axes |= {f"{name}2": (axis, 2 * np.array(values)) for name, (axis, values) in axes.items()}
    bare = xr.Dataset({"t": (("member", "k", "j", "i"), prior.t.values), **axes})
    bare.to_netcdf(folder / "bare.nc")
    write_table(folder / "bare.csv", {"east": 1, "north": 2, "level": 2, "value": 281})


FILES = Base("analyse", FILES.document, files)
BARE = FILES.but({"ensemble.files": "bare.nc", "observations.file": "bare.csv"})
PLANE = BARE.but(
    {
        "grid": {"x": "a", "y": "b", "vertical": "c"},
        "observations.columns": {"x": "east", "y": "north"},
        "localization.radius": 4,
    }
)
SPHERE = PLANE.but(
    {"grid": {"longitude": "a", "latitude": "b", "vertical": "c"}, "localization.radius": 400}
)
PERTURB = Base(
    "perturb",
    {"perturb": {"file": "one.nc", "size": 2, "error": {"t": 1.0}, "length_scale": 0}},
    files,
)
FIRST = "members/member_000.nc:t"


def noise(values):
    return values - plain().t.values[0]


def reached(increment):
    return np.count_nonzero(increment)


def along(axis):
    """How much the noise differs between neighbours."""
    return lambda values: np.diff(noise(values), axis=axis).std()


TABLES = {
    "[ensemble] of files": [
        Effect(FILES, "ensemble.files", "four.nc", gives("members", 4)),
        Effect(FILES, "ensemble.variables", ["t", "ps"], writes("analysis.nc:ps_mean")),
        Effect(
            FILES.but({"ensemble.member_dimension": None}),
            "ensemble.member_dimension",
            "member",
            cures("member_dimension"),
        ),
        Effect(FILES, "ensemble.select", {"member": "0:3"}, gives("members", 3)),
        Effect(
            FILES, "ensemble.bounds", {"t": [0, 281]}, gives("members/prior.nc:t", 281.0, np.max)
        ),
        Effect(FILES, "ensemble.log_transform", ["t"], moves(MEAN)),
    ],
    "[grid]": [
        Effect(PLANE, "grid.periodic", ["x"], raises("analysis.nc:t_increment", reached)),
        Effect(SPHERE, "grid.longitude", "a2", moves(PRIOR)),
        Effect(SPHERE, "grid.latitude", "b2", moves(PRIOR)),
        Effect(PLANE, "grid.x", "a2", moves(PRIOR)),
        Effect(PLANE, "grid.y", "b2", moves(PRIOR)),
        Effect(PLANE, "grid.vertical", "c2", moves(PRIOR)),
    ],
    "[perturb]": [
        Effect(PERTURB, "perturb.file", "warm.nc", raises(FIRST)),
        Effect(PERTURB, "perturb.size", 3, writes("members/member_002.nc")),
        Effect(PERTURB, "perturb.error", {"t": 3}, raises(FIRST, np.std)),
        Effect(PERTURB, "perturb.length_scale", 300, lowers(FIRST, along(2))),
        Effect(PERTURB, "perturb.vertical_length_scale", 0, raises(FIRST, along(0))),
        Effect(PERTURB, "perturb.relative", ["t"], raises(FIRST, np.std)),
        Effect(PERTURB, "perturb.bounds", {"t": [0, 281]}, gives(FIRST, 281.0, np.max)),
        Effect(
            PERTURB, "perturb.select", {"lev": 0}, gives(FIRST, 9 * 12, lambda t: reached(noise(t)))
        ),
    ],
}


@pytest.mark.parametrize("effect", rows(TABLES), ids=str)
def test_the_key_has_its_effect(effect):
    effect.check()
