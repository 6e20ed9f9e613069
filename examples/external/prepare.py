"""Write restart.nc, and stations.csv with observations of a truth that starts near it."""

import datetime
import subprocess

import netCDF4
import numpy as np

random = np.random.default_rng(1)


def write(path, u, hours):
    with netCDF4.Dataset(path, "w", format="NETCDF3_CLASSIC") as file:
        file.createDimension("x", len(u))
        file.createVariable("x", "f8", "x")[:] = np.arange(len(u))
        file.createVariable("u", "f8", "x")[:] = u
        file.createVariable("time", "f8").units = "hours since 2024-01-01"
        file["time"][...] = hours


def advance(hours):
    subprocess.run(["./ring", "truth.nc", "truth.nc", str(3600 * hours)], check=True)
    with netCDF4.Dataset("truth.nc") as file:
        return file["u"][:]


write("truth.nc", random.normal(2, 2, 40), -1000)
write("restart.nc", advance(1000) + random.normal(0, 1, 40), 0)
with open("stations.csv", "w") as table:
    print("time,x,value", file=table)
    for hours in range(6, 73, 6):
        time = datetime.datetime(2024, 1, 1) + datetime.timedelta(hours=hours)
        for x, value in enumerate(advance(6) + random.normal(0, 0.5, 40)):
            print(f"{time.isoformat()},{x},{value:.3f}", file=table)
