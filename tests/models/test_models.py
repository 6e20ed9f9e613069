import numpy as np
import pytest
from scipy.integrate import solve_ivp

from hpcda import check_model, schema
from hpcda._kernels import dispatch
from hpcda.config.model import MODELS
from hpcda.config.plugins import builtin
from hpcda.grids.slab import Layout, Slab
from hpcda.parallel.decomposition import Decomposition, Tiling
from tests.support.commands import on_ranks

PLANE = {"shape": [14, 19], "length": [1, 2], "dt": 0.1}
CASES = {
    "lorenz63": ("lorenz63", {}),
    "lorenz96": ("lorenz96", {"size": 300}),
    "small ring": ("lorenz96", {"size": 5}),
    "line": ("advection", {"shape": [50], "length": [1], "velocity": [-0.73], "dt": 0.1}),
    "plane": ("advection", {**PLANE, "velocity": [1.1, -2.6], "diffusivity": 1e-3}),
    "stiff": ("advection", {**PLANE, "velocity": [-31.0, 0], "diffusivity": 5}),
}


def build(world, name, table):
    cls = builtin(MODELS[name])
    model = cls(schema.parse(cls.Settings, table, "model"))
    layout = Layout(model.grid, Decomposition(world, Tiling(model.grid.shape, (3, 2))))
    model.bind([layout])
    return model, layout


def advanced(world, name, table, whole, *calls):
    model, layout = build(world, name, table)
    slab, first = Slab(layout, whole[layout.decomposition.box.slices].copy()), 0
    for steps in calls:
        model.advance([slab], first, steps)
        first += steps
    return slab.values


def random_state(world, case, members=11):
    shape = build(world, *CASES[case])[0].grid.shape
    return np.random.default_rng(0).standard_normal((*shape, 1, members))


def keep_the_contract(world):
    for name, table in CASES.values():
        cls = builtin(MODELS[name])
        check_model(cls(schema.parse(cls.Settings, table, "model")), comm=world.comm)
    return True


@pytest.mark.parametrize("ranks", [1, 2, 3, 5])
def test_our_models_keep_the_published_contract(world, ranks):
    assert keep_the_contract(world) if ranks == 1 else all(on_ranks(ranks, keep_the_contract))


def lorenz96(x):
    return (np.roll(x, -1, 0) - np.roll(x, 2, 0)) * np.roll(x, 1, 0) - x + 8


def lorenz63(x):
    return np.array([10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]])


@pytest.mark.parametrize(
    ("case", "slope", "dt"),
    [("lorenz96", lorenz96, 0.05), ("small ring", lorenz96, 0.05), ("lorenz63", lorenz63, 0.01)],
)
def test_lorenz_models_equal_their_twins(world, case, slope, dt):
    state = random_state(world, case)
    x = state[0, :, 0]
    k1 = slope(x)
    k2 = slope(x + dt / 2 * k1)
    k3 = slope(x + dt / 2 * k2)
    expected = x + dt / 6 * (k1 + 2 * k2 + 2 * k3 + slope(x + dt * k3))
    found = advanced(world, *CASES[case], state, 1)[0, :, 0]
    np.testing.assert_allclose(found, expected, atol=1e-13)
    exact = solve_ivp(lambda _, v: slope(v), (0, dt), x[:, 0], rtol=1e-10, atol=1e-12).y[:, -1]
    np.testing.assert_allclose(found[:, 0], exact, atol=1e-3)


def dense_step(cells, length, velocity, table):
    """Cubic interpolation, then the implicit solve, as one matrix."""
    dx, eye = length / cells, np.eye(cells)
    departure = -velocity * table["dt"] / dx
    nodes = np.floor(departure) + np.arange(-1, 3)
    weights = np.linalg.solve(np.vander(nodes - departure, increasing=True).T, [1, 0, 0, 0])
    shift = sum(w * np.roll(eye, int(n), 1) for w, n in zip(weights, nodes, strict=True))
    number = table.get("diffusivity", 0) * table["dt"] / dx**2
    second = np.roll(eye, 1, 1) - 2 * eye + np.roll(eye, -1, 1)
    return np.linalg.solve(eye - number * second, shift)


@pytest.mark.parametrize("members", [1, 3, 8, 43])
@pytest.mark.parametrize("case", ["line", "plane", "stiff"])
def test_advection_equals_its_dense_twin_and_keeps_mass(world, monkeypatch, case, members):
    table, state = CASES[case][1], random_state(world, case, members)
    expected = state
    axes = zip(table["shape"], table["length"], table["velocity"], strict=True)
    for axis, along in enumerate(axes, 2 - len(table["shape"])):
        expected = np.moveaxis(
            np.tensordot(dense_step(*along, table), expected, (1, axis)), 0, axis
        )
    for isa in dispatch.supported():
        monkeypatch.setenv("HPCDA_SIMD", isa)
        found = advanced(world, *CASES[case], state, 1)
        np.testing.assert_allclose(found, expected, atol=1e-13)
        np.testing.assert_allclose(found.sum(axis=(0, 1)), state.sum(axis=(0, 1)), atol=1e-12)
        np.testing.assert_allclose(advanced(world, *CASES[case], state * 0 + 3, 9), 3, rtol=1e-14)


@pytest.mark.parametrize(
    ("interpolation", "diffusivity", "order"),
    [("cubic", 0, 3), ("linear", 0, 1), ("cubic", 0.02, 1)],
)
def test_advection_converges_at_its_order(world, interpolation, diffusivity, order):
    errors = []
    for cells in (64, 128):
        table = {"shape": [cells] * 2, "length": [1, 1], "velocity": [-0.7, 1.5], "dt": 1 / cells}
        table |= {"interpolation": interpolation, "diffusivity": diffusivity}
        y, x = 2 * np.pi * np.indices((cells, cells))[..., None, None] / cells
        found = advanced(world, "advection", table, np.sin(y) * np.sin(x), cells // 4)
        decay = np.exp(-diffusivity * 8 * np.pi**2 / 4)
        exact = decay * np.sin(y + 0.7 * np.pi / 2) * np.sin(x - 1.5 * np.pi / 2)
        errors.append(abs(found - exact).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.1)


def test_lorenz63_rests_at_the_fixed_point_of_its_own_constants(world):
    rest = np.array([2.0, 2.0, 8.0]).reshape(1, 3, 1, 1)  # x = y = √(beta (rho − 1)), z = rho − 1
    found = advanced(world, "lorenz63", {"sigma": 3, "rho": 9, "beta": 0.5}, rest, 10)
    np.testing.assert_allclose(found, rest, atol=1e-14)
