"""An absurd setting gets status 2 and its name, from the command and from its check."""

from unittest.mock import Mock

import pytest

from hpcda.config import room
from hpcda.config.document import Config
from hpcda.errors import InputError
from hpcda.parallel import memory
from tests.settings.bases import FILES, REAL, TWIN, using
from tests.support.effects import Base

ENOI = using(TWIN, "enoi").but({"analysis.sample_every": 1})


@pytest.mark.parametrize("command", ["run", "check"])
@pytest.mark.parametrize(
    ("base", "key", "value"),
    [
        (TWIN, "ensemble.size", 20_000),
        (TWIN, "smoother.lag", 10**12),
        (TWIN, "twin.steps", 10**18),
        (TWIN, "twin.observation_error", 1e300),
        (TWIN, "twin.observation_error", 1e-300),
        (ENOI, "analysis.samples", 10**9),
        (REAL.but({"cycling.window": "1s", "cycling.step": "1s"}), "cycling.end", "9999-01-01"),
    ],
)
def test_an_absurd_value_is_named(base, key, value, command):
    result = Base(command, base.but({key: value}).document, base.prepare).run()
    assert result.status == 2 and key in result.message, result.message


@pytest.mark.parametrize(
    ("base", "key", "huge", "ample"),
    [
        (TWIN, "localization.radius", 1e300, 1e12),
        (TWIN, "subdomains.size", 2**63 - 1, 12),
        (FILES, "localization.radius", 1e308, 1e12),
        (FILES, "localization.vertical_radius", 1e300, 1e12),
        (FILES, "quality.outlier_threshold", 1e300, 1e6),
    ],
)
def test_a_huge_limit_amounts_to_none(base, key, huge, ample):
    result, expected = (base.but({key: value}).run() for value in (huge, ample))
    name = "final.nc:state" if base is TWIN else "analysis.nc:t_increment"
    assert result.status == 0, result.message
    assert result[name] == pytest.approx(expected[name], abs=1e-9)


def test_a_very_large_ensemble_is_taken_where_its_matrices_fit(monkeypatch):
    monkeypatch.setattr(memory, "capacity", lambda world: 8 << 30)
    layouts = [Mock(**{"decomposition.world.size": 1})]
    room.require_matrices("ensemble.size", 15_000, layouts)
    layouts[0].decomposition.world.size = 2
    with pytest.raises(InputError, match=r"ensemble\.size gives 15,000 members, which would need"):
        room.require_matrices("ensemble.size", 15_000, layouts)


@pytest.mark.parametrize("line", ["[{}]", "{} = 1", "x = {{ {} = 1 }}"])
@pytest.mark.parametrize("depth", [1500, 100_000])
def test_a_name_of_endless_parts(world, tmp_path, line, depth):
    (tmp_path / "case.toml").write_text("seed = 1\n" + line.format(".".join("a" * depth)))
    with pytest.raises(InputError, match="line 2: a name has more than"):
        Config.load(world, tmp_path / "case.toml")


@pytest.mark.parametrize(
    "change",
    [".".join("a" * 1500) + "=1", "seed=" + "[" * 5000, "seed=" + "9" * 400, "seed=" + "9" * 5000],
    ids=len,
)
def test_an_endless_change(world, tmp_path, change):
    (tmp_path / "case.toml").write_text("seed = 1")
    with pytest.raises(InputError, match=r"too deeply|too many digits"):
        Config.load(world, tmp_path / "case.toml", [change])
