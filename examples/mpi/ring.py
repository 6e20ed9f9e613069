"""Cycle Lorenz-96 inside your own MPI program: mpirun -n 2 python ring.py"""

import numpy as np
from mpi4py import MPI

import hpcda

comm, size, members = MPI.COMM_WORLD, 40, 20
mine = slice(size * comm.rank // comm.size, size * (comm.rank + 1) // comm.size)
left, right = (comm.rank - 1) % comm.size, (comm.rank + 1) % comm.size


def slope(u):
    before = comm.sendrecv(u[-2:], right, source=left)
    after = comm.sendrecv(u[:1], left, source=right)
    v = np.concatenate([before, u, after])
    return (v[3:] - v[:-3]) * v[1:-2] - u + 8


def step(u, dt=0.05):
    k1 = slope(u)
    k2 = slope(u + dt / 2 * k1)
    k3 = slope(u + dt / 2 * k2)
    return u + dt / 6 * (k1 + 2 * k2 + 2 * k3 + slope(u + dt * k3))


random = np.random.default_rng(0)  # the same on every rank; each keeps its own part
truth = random.normal(2, 2, size)[mine]
ensemble = random.normal(2, 2, (size, members))[mine]
grid, result = hpcda.Grid(x=np.arange(size), periodic="x"), None

for _ in range(30):
    truth, ensemble = step(truth), step(ensemble)
    value = truth + random.normal(0, 0.5, size)[mine]
    result = hpcda.analyse(
        ensemble,
        hpcda.Observations(value=value, error=0.5, x=np.arange(size)[mine]),
        grid,
        comm=comm,
        region=mine,
        previous=result,
        method="letkf",
        localization={"radius": 10},
        inflation={"multiplicative": 1.05},
    )
    ensemble = result.ensemble

squares = comm.allreduce(np.square(ensemble.mean(axis=-1) - truth).sum())
if comm.rank == 0:
    print(f"analysis error {np.sqrt(squares / size):.4f}")
