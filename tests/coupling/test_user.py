import numpy as np
import pytest

from hpcda import InputError, RunError, check_model
from tests.support.cases import cycled, example
from tests.support.commands import on_ranks

SHORT = {"twin.spin_up": 0, "twin.steps": 20, "twin.discard": 0}


class Ring:
    """Lorenz-96 by forward Euler."""

    halo, periodic = 2, True

    def __init__(self, size: int = 40, F=8.0):
        self.shape, self.forcing = (size,), F

    def initial_state(self, where):
        return 2 + 3 * np.sin(where.x**2)

    def step(self, u, where):
        return u[2:-2] + 0.01 * ((u[3:-1] - u[:-4]) * u[1:-3] - u[2:-2] + self.forcing)


class Plate:
    """Two layers that mix nonlinearly, between walls in y."""

    shape, rows, halo, periodic = (7, 8), 2, 1, (False, True)

    def initial_state(self, where):
        return np.cos(where.x + 2 * where.y)

    def step(self, u, where):
        return np.roll(u, 1, 0) * np.roll(u, (-1, 1), (0, 1)) / 2 + u[:, :, ::-1] / 2 + where.y / 9

    def tangent(self, u, du, where):
        a, b = (lambda v: np.roll(v, 1, 0)), (lambda v: np.roll(v, (-1, 1), (0, 1)))
        return (a(du) * b(u) + a(u) * b(du) + du[:, :, ::-1]) / 2

    def adjoint(self, u, du, where):
        first = np.roll(du * np.roll(u, (-1, 1), (0, 1)), -1, 0)
        return (first + np.roll(du * np.roll(u, 1, 0), (1, -1), (0, 1)) + du[:, :, ::-1]) / 2


def altered(base, **members):
    return type(base.__name__, (base,), members)()


def keeps_the_contract(world):
    for model in (Ring(9), Plate(), altered(Plate, periodic=False)):
        check_model(model, comm=world.comm)
    return True


def test_good_models_keep_the_contract_on_any_ranks(world):
    assert keeps_the_contract(world) and all(on_ranks(3, keeps_the_contract))


def remembers(self, u, where):
    self.forcing += 1
    return Ring.step(self, u, where)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (altered(Ring, step=remembers), "remembers earlier calls"),
        (altered(Ring, step=lambda s, u, w: u - u.mean(-1, keepdims=True)), "alone than among"),
        (altered(Ring, step=lambda s, u, w: np.roll(u, 3, 0)), "Widen its halo"),
        (altered(Ring, step=lambda s, u, w: u * np.nan), "not finite"),
        (altered(Plate, adjoint=Plate.tangent), "off finite differences"),
        (altered(Plate, tangent=lambda s, u, du, w: du), "off its adjoint"),
    ],
)
def test_each_breach_is_caught(model, message):
    with pytest.raises(AssertionError, match=message):
        check_model(model)


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"halo": None}, "Ring.halo is missing"),
        ({"periodic": "x"}, "True or False"),
        ({"step": None}, "needs a method step"),
        ({"initial_state": None}, "needs a method initial_state"),
        ({"initial_state": lambda s, w: np.ones(3)}, r"returned the shape \(3,\)"),
        ({"step": lambda s, u, w: None}, "not NoneType"),
        ({"step": lambda s, u, w: u[1:]}, r"or \(40, 11\) without the halo"),
    ],
)
def test_a_wrong_interface_is_explained(members, message):
    with pytest.raises(InputError, match=message):
        check_model(altered(Ring, **members))


def test_an_exception_is_named_with_its_line():
    with pytest.raises(
        RunError, match=r"Ring.step, at step 0, failed \(KeyError: 0, at .*test_user.py, line"
    ):
        check_model(altered(Ring, step=lambda s, u, w: {}[0]))


def own(changes=()):
    return example("lorenz96", {**SHORT, "model.name": f"{__file__}:Ring", **dict(changes)})


def test_a_twin_steps_the_class_with_its_settings(world):
    config = own({"model.size": 10, "model.F": 5, "twin.truth_noise": 0})
    truth = cycled(world, config).experiment.truth()[0]
    u = 2 + 3 * np.sin(np.arange(10) ** 2)
    for _ in range(20):
        u = u + 0.01 * ((np.roll(u, -1) - np.roll(u, 2)) * np.roll(u, 1) - u + 5)
    np.testing.assert_array_equal(truth, u)
    assert config.resolved()["model"] == {"name": f"{__file__}:Ring", "size": 10, "f": 5}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model.size": "many"}, "model.size must be a whole number"),
        ({"model.name": "absent:Ring"}, "Put the module in"),
        ({"model.name": f"{__file__}:Rin"}, "Did you mean 'Ring'"),
        ({"model.estimate.force": {"guess": 1, "error": 1}}, "Did you mean 'forcing'"),
        ({"twin.observation_operator": "sqare"}, "Did you mean 'square'"),
    ],
)
def test_bad_settings_are_named(world, changes, message):
    with pytest.raises(InputError, match=message):
        cycled(world, own(changes))


def test_a_users_operator_equals_the_built_in_one(world):
    names = ("square", "numpy:square", "identity")
    runs = [cycled(world, own({"twin.observation_operator": name})) for name in names]
    ours, theirs, other = (run.experiment.slabs[0].values for run in runs)
    np.testing.assert_array_equal(ours, theirs)
    assert (ours != other).any()
    with pytest.raises(RunError, match="numpy:log is not finite at -"), np.errstate(all="ignore"):
        cycled(world, own({"twin.observation_operator": "numpy:log"}))


def test_a_class_attribute_is_estimated(world):
    changes = {"twin.steps": 300, "twin.truth_noise": 0, "inflation.multiplicative": 1.01}
    changes["model.estimate.forcing"] = {"guess": 4, "error": 2}
    history = cycled(world, own(changes)).scores.history
    assert history["forcing_mean"][0] < 5 and abs(history["forcing_mean"][-1] - 8) < 0.7


def test_the_forcing_of_lorenz96_is_found(world):
    cycling = cycled(world, example("lorenz96-forcing"))
    summary = cycling.scores.summary()
    assert summary["rmse_analysis"] == pytest.approx(0.20, abs=0.015)
    assert summary["forcing_mean"] == pytest.approx(8, abs=0.05)
    assert min(cycling.scores.history["forcing_spread"]) == pytest.approx(0.1)


def test_a_step_in_single_precision_keeps_the_contract():
    class Single:
        shape, halo, periodic = 24, 1, True

        def step(self, u, where):
            return self.tangent(u, u.astype(np.float32), where)

        def tangent(self, u, du, where):
            return 0.7 * du + 0.3 * np.roll(du, 1, 0)

        def adjoint(self, u, du, where):
            return 0.7 * du + 0.3 * np.roll(du, -1, 0)

    assert check_model(Single(), 1 + np.arange(24) / 9) is None


LAYOUTS = {
    "plain": lambda a: a,
    "transposed": lambda a: np.ascontiguousarray(a.T).T,
    "reversed": lambda a: a[::-1].copy()[::-1],
    "read-only": lambda a: np.broadcast_to(a, a.shape),
    "big-endian": lambda a: a.astype(">f8"),
    "masked": lambda a: np.ma.array(np.asfortranarray(a)),
}


class Layers:
    """Returns every array in the memory layout that it is told to."""

    shape, rows, halo, periodic = (6, 4), 2, 0, True

    def __init__(self, layout="plain"):
        self.layout = layout

    def initial_state(self, where):
        return LAYOUTS[self.layout](np.sin(np.arange(48.0)).reshape(6, 4, 2))

    def step(self, state, where):
        return LAYOUTS[self.layout](0.9 * state)

    def tangent(self, state, change, where):
        return self.step(change, where)

    adjoint = tangent


@pytest.mark.parametrize("layout", list(LAYOUTS)[1:])
def test_the_memory_layout_of_a_users_arrays_changes_nothing(world, layout):
    check_model(Layers(layout))
    changes = {"model.name": f"{__file__}:Layers", "model.size": None, "twin.steps": 3}
    plain, other = (
        cycled(world, own(changes | {"model.layout": each})).experiment.slabs[0].values
        for each in ("plain", layout)
    )
    np.testing.assert_array_equal(other, plain)
