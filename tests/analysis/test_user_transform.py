"""A user's own local transform gets all that surrounds a built-in one."""

import dataclasses
import re

import numpy as np
import pytest

from hpcda import Grid, Observations, analyse
from hpcda.config.document import Config
from hpcda.config.method import choose_method
from hpcda.errors import InputError, RunError
from tests.analysis.test_local import CASES
from tests.support import runs
from tests.support.cases import cycled, example
from tests.support.commands import ROOT, hpcda, on_ranks, summary
from tests.support.fields import Case, plain, soundings
from tests.support.problems import Problem

SOURCE = """
import numpy as np
from hpcda.analysis import reference

class letkf:
    def transform(self, Y, d):
        return reference.letkf(Y, d)

class enkf:
    def transform(self, Y, d, S):
        return reference.enkf(Y, d, S)

class pi:
    transform = staticmethod(reference.pi)

class denkf:
    def __init__(self, share=0.5):
        self.share = share

    def transform(self, Y, d):
        return reference.enkf(Y, d, (self.share - 1) * Y)

class Faulty:
    def __init__(self, result: str):
        self.result = result

    def transform(self, Y, d):
        w, W = reference.letkf(Y, d)
        return eval(self.result)

class Nameless:
    def analyse(self, Y, d): ...

class Greedy:
    def transform(self, X, Y, d): ...

def function(Y, d): ...
"""


@pytest.fixture(scope="module")
def module(tmp_path_factory):
    path = tmp_path_factory.mktemp("user") / "mine.py"
    path.write_text(SOURCE)
    return path


def solve(world, module, method, case):
    """The problem, solved by the user's class of the same name as its built-in method."""
    problem = Problem(method, **CASES[case]).build(world)
    tables = {
        "analysis": {"method": f"mine:{method}"},
        "localization": problem.taper,
        "inflation": {"multiplicative": problem.inflation, "where": problem.where},
        "subdomains": {"observations": "disjoint" if problem.disjoint else "overlapping"},
    }
    choice = choose_method(Config(module.with_name("case.toml"), tables))
    builtin, problem.choice = problem.choice, dataclasses.replace(choice, seed=problem.choice.seed)
    values, outcome = problem.solve()
    problem.choice = builtin
    return problem, values, outcome


LOCALIZED = [
    *("plain", "line", "boxcar, sparse", "spared", "global", "sphere", "masked", "levels"),
    *("terrain", "correlated", "two members"),
]


@pytest.mark.parametrize(
    ("method", "case"),
    [("letkf", case) for case in [*LOCALIZED, "error 0.001, 6 rows"]]
    + [(method, case) for method in ("enkf", "pi") for case in ("correlated", "fallbacks")],
)
def test_the_reference_as_a_users_class_equals_the_kernel(world, module, method, case):
    problem, values, outcome = solve(world, module, method, case)
    expected, builtin = problem.solve()
    np.testing.assert_allclose(values, expected, rtol=0, atol=1e-8)
    np.testing.assert_array_equal(outcome.perturbations, builtin.perturbations)
    for name in ("local_analyses", "local_observations"):
        assert outcome.counts[name] == builtin.counts[name]


def analyses(world, module):
    solved = {case: solve(world, module, "enkf", case) for case in LOCALIZED}
    return {case: (p.layout.decomposition.box, values) for case, (p, values, _) in solved.items()}


def test_same_bits_on_any_ranks(world, module):
    alone = analyses(world, module)
    for boxes in on_ranks(3, analyses, module):
        for case, (box, values) in boxes.items():
            np.testing.assert_array_equal(values, alone[case][1][box.slices], err_msg=case)


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("lorenz96", {**runs.BRIEF, "smoother.lag": 2}),
        ("lorenz96", {**runs.BRIEF, "inflation.adaptive": True, "inflation.relax_spread": 0.3}),
        ("lorenz96-forcing", runs.BRIEF),
        ("flux", {"twin.steps": 40, "twin.discard": 0, "ensemble.size": 8, "flux.lag": 2}),
    ],
)
def test_a_run_equals_the_built_in_one(world, module, name, changes):
    own, builtin = (
        cycled(world, example(name, {**changes, "analysis.method": method})).scores.summary()
        for method in (f"{module}:letkf", "letkf")
    )
    scores = [key for key in builtin if key.startswith(("rmse", "spread"))]
    assert scores and [own[key] for key in scores] == pytest.approx(
        [builtin[key] for key in scores], rel=1e-8
    )


def test_an_analysis_of_files_equals_the_built_in_one(world, module, tmp_path):
    case, localization = Case(world, tmp_path), {"radius": 400, "vertical_radius": 400}
    options = {"localization": localization, "output": {"perturbations": True}}
    own, builtin = (
        case(plain(), soundings(), analysis={"method": method}, **options)
        for method in (f"{module}:enkf", "enkf")
    )
    np.testing.assert_allclose(own.member().t, builtin.member().t, rtol=0, atol=1e-8)
    assert list(own.observations) == list(builtin.observations)


def on_a_line(method, **keys):
    members = np.random.default_rng(0).standard_normal((12, 5))
    observations = Observations(value=[0.5, -1.0], error=0.5, x=[8.0, 10.0])
    tables = {"localization": {"radius": 3}, "analysis": keys}
    return analyse(members, observations, Grid(x=np.arange(12)), method=method, **tables).ensemble


def test_further_keys_are_the_constructors_arguments(module):
    np.testing.assert_allclose(on_a_line(f"{module}:denkf"), on_a_line("denkf"), atol=1e-8)
    unchanged_spread = on_a_line(f"{module}:denkf", share=0).std(axis=1)
    prior = np.random.default_rng(0).standard_normal((12, 5))
    np.testing.assert_allclose(unchanged_spread, prior.std(axis=1))
    with pytest.raises(InputError, match=r"analysis\.shar is not a setting. Did you mean 'share'"):
        on_a_line(f"{module}:denkf", shar=0)


@pytest.mark.parametrize(
    ("result", "message"),
    [
        ("1 / 0", r"failed \(ZeroDivisionError.*mine.py, line \d+\) at y = 0, x = 6, where Y has"),
        ("__import__('sys').exit()", r"failed \(SystemExit"),
        ("W", r"the pair \(w, W\), but returned one ndarray"),
        ("None", r"the pair \(w, W\), but returned None"),
        ("W, w", r"w with the shape \(5,\) for 5 members, but returned \(5, 5\)"),
        ("w, W[1:]", r"W with the shape \(5, 5\)"),
        ("w, W + 0j", "W as a NumPy array of real numbers, but returned complex128"),
        ("w / 0, W", "NaN or infinity in w"),
        ("w, np.ma.masked_less(W, 0.5)", "NaN or infinity in W"),
        ("w + np.random.rand(), W", "two different results"),
    ],
)
def test_a_faulty_transform_gets_one_message(module, result, message):
    with pytest.raises(RunError, match=f"Faulty.transform .*{message}"):
        on_a_line(f"{module}:Faulty", result=result)


@pytest.mark.parametrize("name", ["Nameless", "Greedy", "function"])
def test_what_is_no_transform_is_refused(module, name):
    with pytest.raises(InputError, match=rf"{name}.* transform\(self, Y, d\)"):
        on_a_line(f"{module}:{name}")


def test_a_failure_on_one_rank_stops_them_all(world, module, tmp_path):
    method = {"method": f"{module}:Faulty", "result": "1 / 0"}
    one_corner = {key: column[:1] for key, column in soundings().items()}
    config = Case(world, tmp_path).configure(
        plain(), one_corner, analysis=method, localization={"radius": 120}
    )
    done = hpcda("analyse", config, "--output", tmp_path / "out", ranks=3, status=1)
    assert done.stderr.count("ZeroDivisionError") == 1 and "at latitude = " in done.stderr


def test_switching_methods_drops_the_other_ones_keys(module, caplog):
    def resolved(written, method):
        tables = {"analysis": written, "localization": {"radius": 3}}
        config = Config(module, tables, {"analysis.method": method})
        choose_method(config)
        return config.resolved()["analysis"]

    own = {"method": f"{module}:denkf", "share": 0.5}
    assert resolved({"method": "mixture", "gamma": 0.5}, "mine:denkf") == own
    assert resolved(own, "pi") == resolved({"method": "pi"}, "pi")
    assert "analysis.gamma" in caplog.text and "analysis.share" in caplog.text


@pytest.mark.parametrize("place", ["edited.py", "own_filters/edited.py"])
def test_a_run_resumes_unless_the_module_has_changed(world, tmp_path, monkeypatch, place):
    monkeypatch.chdir(tmp_path)
    source = tmp_path / place
    source.parent.mkdir(exist_ok=True)
    source.write_text(SOURCE)
    name = place.removesuffix(".py").replace("/", ".")

    def run(folder, steps, **flags):
        changes = {**runs.BRIEF, "analysis.method": f"{name}:pi", "checkpoint.every": 2}
        config = example("lorenz96", {**changes, "twin.steps": steps})
        runs.run(world, config, tmp_path / folder, **flags)

    run("whole", 8)
    run("parts", 4)
    run("parts", 8, resume=True)
    assert runs.bits(tmp_path / "parts") == runs.bits(tmp_path / "whole")
    source.write_text(SOURCE + "\n# edited\n")
    with pytest.raises(InputError, match=r"edited\.py has changed"):
        run("parts", 12, resume=True)


def test_the_manuals_transform_runs(tmp_path):
    page = (ROOT / "docs/own-filter.md").read_text()
    source = re.search(r"```python file=robust.py\n(.*?)```", page, re.DOTALL)[1]
    assert len(source.splitlines()) <= 20
    (tmp_path / "robust.py").write_text(source)
    method, letkf = f"{tmp_path}/robust.py:Robust", on_a_line("letkf")
    np.testing.assert_allclose(on_a_line(method, threshold=99), letkf, atol=1e-8)
    assert abs(on_a_line(method, threshold=0.1) - letkf).max() > 0.1

    (tmp_path / "case.toml").write_text(hpcda("example", "lorenz96").stdout)
    changes = {"analysis.method": "robust:Robust", "twin.steps": 60, "twin.discard": 30}
    hpcda("run", "case.toml", "--output", "out", *runs.options(changes), cwd=tmp_path)
    assert summary(tmp_path / "out")["rmse_analysis"] < 0.6


def test_a_dot_in_place_of_the_colon_is_explained():
    with pytest.raises(InputError, match='must be written "module:name"'):
        on_a_line("mine.letkf")
