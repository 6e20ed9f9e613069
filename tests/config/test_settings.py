import tomllib

import pytest

from hpcda.commands.run import Run
from hpcda.config.document import Config
from hpcda.errors import InputError
from tests.support.cases import example


def take(world, config):
    run = Run(world, config)
    config.finish("run")
    return run.check()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"localization.lenght_scale": 3}, "Did you mean 'length_scale'"),
        ({"localisation.radius": 3}, "Did you mean 'localization'"),
        ({"localization.radius": 3}, "radius has no effect with the 'gaussian' taper"),
        ({"localization.length_scale": None}, "length_scale is missing"),
        ({"localization.vertical_radius": 3}, "vertical_radius has no effect"),
        ({"analysis.gamma": 0.5}, "no effect with method 'pi'.*mixture"),
        ({"analysis.method": "letfk"}, "Did you mean 'letkf'"),
        ({"analysis.method": None}, "analysis.method is missing"),
        ({"background.error": 1}, r"\[background\] has no effect"),
        ({"ensemble.size": 1}, "at least 2"),
        ({"ensemble.size": 2.5}, "must be a whole number"),
        ({"ensemble.size": True}, "must be a whole number"),
        ({"inflation.multiplicative": "1,1"}, "decimal point"),
        ({"inflation.multiplicative": float("nan")}, "not nan"),
        ({"inflation.multiplicative": 0}, "must be above 0"),
        ({"subdomains.size": [4, 4]}, "the grid has one axis"),
        ({"twin.discard": 3000}, "nothing to score"),
        ({"model.size": 10**13}, "must be at most"),
        ({"model.size": 10**6, "ensemble.size": 10**8}, "GiB of memory"),
        ({"seed": -1}, "seed must be from 0"),
        ({"steps": 5}, r"Put it under \[twin\]"),
        ({"format_version": 99}, "later hpcda"),
    ],
)
def test_bad_settings_are_named(world, changes, message):
    with pytest.raises(InputError, match=message):
        take(world, example("lorenz96", changes))


def test_switching_method_only_warns_of_leftovers(world, caplog):
    assert take(world, example("lorenz96-mixture", {"analysis.gamma": 0.7}))["method"] == "mixture"
    config = example("lorenz96-mixture")
    config.original["analysis"]["gamma"] = 0.7
    assert take(world, config.changed({"analysis.method": "LETKF"}))["method"] == "letkf"
    assert "analysis.gamma" in caplog.text
    with pytest.raises(InputError, match="no effect"):
        take(world, config.changed({"analysis.method": "letkf", "analysis.gamma": 0.6}))


def test_resolved_settings_resolve_to_themselves(world):
    first = example("lorenz96-mixture", {"Localization.Taper": "Gaussian"})
    take(world, first)
    second = Config(first.path, tomllib.loads(first.resolved_text()))
    take(world, second)
    assert second.resolved() == first.resolved()
    assert first.resolved()["analysis"]["gamma"] == 0.8


def test_assignments(world, tmp_path):
    path = tmp_path / "case.toml"
    path.write_text("[[observations]]\nerror = 1\n[[observations]]\nerror = 2\n[grid]\nx = 1\n")
    words = ["observations.1.error=3", "grid.x=", "grid.periodic=['x']", "grid.y=a b", "seed=4"]
    config = Config.load(world, path, words)
    assert config.raw("grid") == {"periodic": ["x"], "y": "a b"} and config.seed == 4
    for word, message in (
        ("observations.error=3", "one of 2 tables, counted from 0"),
        ("seed", "--set"),
        ("grid.x.y=1", "--set"),
    ):
        with pytest.raises(InputError, match=message):
            Config.load(world, path, [word])
