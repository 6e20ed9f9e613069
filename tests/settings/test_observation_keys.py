"""The keys of [[observations]] and [quality]."""

import pytest

from tests.settings.bases import FILES, region
from tests.support.effects import Base, Effect, fails, gives, lowers, moves, raises, rows
from tests.support.fields import MEMBERS, write_table

USED, VALUE, PRIOR = "observations.used", "observations.nc:value", "observations.nc:prior_mean"
#: The first two rows are the same. The first four share a grid cell, and the last is far off.
ROWS = {
    "lat": [44, 44, 44.1, 44.2, 42, 46],
    "lon": [0, 0, 0.1, 0.2, -3, 3],
    "level": [500, 500, 500, 600, 300, 700],
    "time": ["2024-01-02T00:00"] * 2 + ["2024-01-02T05:00"] * 4,
    "value": [280.5, 280.5, 279.5, 280.0, 281.0, 290.0],
    "other": 279.0,
    "type": list("aaaabb"),
    "flag": [0, 0, 0, 1, 1, 2],
    **{f"member_{n}": 270.0 + n for n in range(MEMBERS)},
}


def tables(folder):
    region(folder)
    write_table(folder / "rows.csv", ROWS)
    (folder / "comma.csv").write_text("lat;lon;level;value\n44;0;500;280,125\n")
    (folder / "doubling.py").write_text("def twice(t):\n    return 2 * t\n")


TABLE = Base("analyse", FILES.document, tables).but({"observations.file": "rows.csv"})
TYPED = TABLE.but({"observations.variable": None, "observations.types": {"*": "t"}})
COMMA = TABLE.but({"observations.file": "comma.csv", "observations.decimal": "."})
THINNED = TABLE.but({"quality.thinning": 0})

TABLES = {
    "[[observations]]": [
        Effect(TABLE, "observations.file", "obs.csv", gives(USED, 30)),
        Effect(
            TABLE.but({"ensemble.variables": ["t", "ps"]}),
            "observations.variable",
            "ps",
            raises(PRIOR),
        ),
        Effect(TYPED, "observations.types", {"a": "t"}, gives(USED, 4)),
        Effect(TABLE, "observations.error", 2, raises("analysis.nc:t_spread")),
        Effect(
            FILES.but({"observations.error_vertical_scale": 300}),
            "observations.error_length_scale",
            500,
            moves("analysis.nc:t_spread"),
        ),
        Effect(TABLE, "observations.columns", {"value": "other"}, gives(VALUE, [279.0] * 6)),
        Effect(TABLE, "observations.units", "degC", gives(VALUE, 290 + 273.15, max)),
        Effect(TABLE, "observations.level", 200, gives("observations.nc:level", [200.0] * 6)),
        Effect(TABLE, "observations.level_range", [0, 1], fails("outside levels")),
        Effect(TABLE, "observations.level_units", "0.8 hPa", lowers("observations.nc:level")),
        Effect(TABLE, "observations.time_format", "%Y-%d-%mT%H:%M", raises("observations.nc:time")),
        Effect(COMMA, "observations.decimal", ",", gives(VALUE, [280.125])),
        Effect(TABLE, "observations.missing_values", [290], gives(USED, 5)),
        Effect(TABLE, "observations.valid_range", [280.2, 285], gives(USED, 3)),
        Effect(TABLE, "observations.accepted_flags", [1, 2], gives(USED, 3)),
        Effect(TABLE, "observations.withheld", 0.5, lowers(USED)),
        Effect(TABLE, "observations.predicted", "member_*", gives(PRIOR, [272.5] * 6)),
        Effect(TABLE, "observations.operator", "doubling:twice", raises(PRIOR)),
    ],
    "[quality] with observation files": [
        Effect(TABLE, "quality.drop_duplicates", True, gives(USED, 5)),
        Effect(TABLE, "quality.thinning", 0, gives(USED, 4)),
        Effect(TABLE, "quality.superobservations", 0, lowers("local_observations")),
        Effect(THINNED, "quality.box_levels", 1000, gives(USED, 3)),
        Effect(THINNED, "quality.box_seconds", 3600, gives(USED, 5)),
    ],
}


@pytest.mark.parametrize("effect", rows(TABLES), ids=str)
def test_the_key_has_its_effect(effect):
    effect.check()
