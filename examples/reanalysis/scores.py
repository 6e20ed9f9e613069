"""Score runs' 12-hour forecasts at the withheld stations, on the rows that all the runs share."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

#: The name of each type of report in tables and plots.
TYPES = {
    "sounding_temperature": "T (K)",
    "sounding_eastward_wind": "u (m/s)",
    "sounding_northward_wind": "v (m/s)",
    "surface_station_pressure": "p (hPa)",
}
#: The levels of the soundings that are scored, in Pa.
LEVELS = 20_000, 85_000
VALUES = ["value", "error", "prior_mean", "prior_spread"]


def withheld(run: Path) -> pd.DataFrame:
    """The withheld rows at the end of each window, indexed by type, time and line in the file."""
    parts, paths = [], sorted(run.glob("observations/*.nc"))
    if not paths:
        raise SystemExit(f"{run} has no observations/. Name the output folder of a run.")
    for path in paths:
        file = xr.load_dataset(path)
        if not file.sizes["observation"]:
            continue
        rows = file[["line", *VALUES]].to_dataframe()
        rows["type"] = file.type_name.values[file.type.values]
        status = np.array(file.status.flag_meanings.split())[file.status.values]
        parts.append(rows[(status == "withheld") & (rows.time == pd.Timestamp(path.stem))])
    rows = pd.concat(parts).dropna(subset="prior_mean")
    if "level" in rows:
        rows = rows[rows.level.isna() | rows.level.between(*LEVELS)]
    rows = rows.assign(type=rows.type.map(TYPES)).dropna(subset="type")
    rows.loc[rows.type == "p (hPa)", VALUES] /= 100
    return rows.set_index(["type", "time", "line"]).sort_index()


def shared_rows(runs: list[Path]) -> pd.DataFrame:
    """Each run's squared miss, its variance, and the variance that the filter expects of a miss."""
    tables = {run.name: withheld(run) for run in runs}
    common = pd.concat(tables, axis=1, join="inner").index
    if common.empty:
        raise SystemExit("The runs withhold different stations. Give them one withheld_fold.")
    rows = pd.concat({name: each.loc[common] for name, each in tables.items()}, names=["run"])
    squares = {
        "error": (rows.value - rows.prior_mean) ** 2,
        "spread": rows.prior_spread**2,
        "expected": rows.prior_spread**2 + rows.error**2,
    }
    return pd.DataFrame(squares).reset_index()


def scores(rows: pd.DataFrame, times: int) -> pd.DataFrame:
    """Root mean squares over the last ``times``."""
    last = rows[rows.time.isin(np.unique(rows.time)[-times:])]
    groups = last.groupby(["run", "type"], sort=False)
    table = np.sqrt(groups[["error", "spread", "expected"]].mean())
    return table.assign(ratio=table.expected / table.error, rows=groups.size())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", type=Path, nargs="+", help="output folders")
    parser.add_argument("--times", type=int, default=4, help="score the last so many; default: 4")
    given = parser.parse_args()
    print(scores(shared_rows(given.runs), given.times).round(2).to_string())


if __name__ == "__main__":
    main()
