"""jcm, a spectral atmosphere with SPEEDY's physics (T31, 12 levels), as a model for hpcda."""

import datetime
import os
import warnings
from importlib.resources import files

os.environ.setdefault("JAX_PLATFORMS", "cpu")
os.environ.setdefault("PJRT_NPROC", "1")  # one thread a rank, so no sum depends on the cores

import jax
import jax_datetime
import numpy as np
from jcm.constants import p0
from jcm.forcing import ForcingData
from jcm.model import Model
from jcm.physics_interface import PhysicsState
from jcm.terrain import TerrainData
from jcm.utils import get_coords

NAMES = ("u", "v", "t", "q", "ps")
#: The layers' edges in sigma. SPEEDY's own eight layers cannot draw the jets or the tropopause.
EDGES = np.array([0, 0.05, 0.12, 0.175, 0.225, 0.275, 0.35, 0.45, 0.57, 0.69, 0.8, 0.9, 1])
#: jcm is compiled for one length of run, and longer forecasts are made of such legs.
LEG, ORIGIN = datetime.timedelta(hours=6), datetime.datetime(2019, 1, 1)
warnings.filterwarnings("ignore", category=FutureWarning, module="jcm")


class Speedy:
    def __init__(self):
        coords, climate = get_coords(EDGES, 31), files("jcm") / "data/bc/t30/clim"
        terrain = TerrainData.from_file(climate / "terrain.nc", coords=coords)
        self.forcing = ForcingData.from_file(climate / "forcing.nc", coords=coords)
        self.model = Model(coords=coords, terrain=terrain, time_step=40, start_time=str(ORIGIN))
        self.at_rest = self.model.initial_state(), self.model.initial_physics_carry()
        self.leg, self.on_grid, self.spectral = map(jax.jit, (self._leg, self._grid, self._modes))

    def forecast(self, fields, start, end, member):
        """The grid's fields go through hpcda. The spectral state and the physics are carried."""
        arrays, tree = jax.tree.flatten(self.at_rest)
        given = self.spectral({name: fields[name] for name in NAMES})
        if "carried_0" in fields:
            # Going to the grid and back is not exact, so only the change is taken from there.
            state, physics = tree.unflatten(fields[f"carried_{n}"] for n in range(len(arrays)))
            before = self.spectral(self.on_grid(state))
            state = jax.tree.map(lambda own, new, old: own + (new - old), state, given, before)
        else:
            state, physics = given, self.at_rest[1]
        state, physics = self.run(state, physics, start, end)
        carried = {f"carried_{n}": a for n, a in enumerate(jax.tree.leaves((state, physics)))}
        return self.on_grid(state) | carried

    def run(self, state, physics, start, end):
        if (end - start) % LEG:
            raise ValueError(f"cycling.step must be a multiple of {LEG}")
        carried = jax.tree.map(np.asarray, (state, physics))
        for date in (start + n * LEG for n in range((end - start) // LEG)):
            step = np.int32((date - ORIGIN).total_seconds() // self.model.dt_si.m)
            carried = self.leg(*carried, jax_datetime.to_datetime(date), step, self.forcing)
            carried = jax.tree.map(np.asarray, carried)
        return carried

    def _leg(self, state, physics, date, step, forcing):
        days = LEG / datetime.timedelta(days=1)
        end, _ = self.model.run_from_state_with_carry(
            state,
            forcing,
            save_interval=days,
            total_time=days,
            initial_physics_state=physics,
            initial_time=date,
            initial_step=step,
        )
        return end.dynamics, end.physics

    def _grid(self, state):
        air = self.model.dycore.to_physics_state(state)
        fields = air.u_wind, air.v_wind, air.temperature, air.specific_humidity
        return dict(zip(NAMES, (*fields, air.normalized_surface_pressure * p0), strict=True))

    def _modes(self, fields):
        u, v, t, q, ps = (fields[name] for name in NAMES)
        return self.model.initial_state(PhysicsState(u, v, t, q, 0 * t, ps / p0))
