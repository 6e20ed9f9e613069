import pickle
import sys

import numpy as np
import pytest

import hpcda
from hpcda import Grid, InputError, Observations, analyse
from tests.support.commands import ROOT, launch, on_ranks
from tests.support.fields import Case, noise, plain

GLOBAL = {"method": "letkf", "localization": {"taper": "none"}}
TWO = Observations(value=[1.0, -1], error=[0.5, 2], x=[1, 3.25])


def kalman(prior, predicted, value, error):
    """The mean and covariance of the analysis of members (n, N)."""
    n, joint = len(prior), np.cov(prior, predicted)
    gain = joint[:n, n:] @ np.linalg.inv(joint[n:, n:] + np.diag(np.square(error)))
    mean = prior.mean(axis=1) + gain @ (value - predicted.mean(axis=1))
    return mean, joint[:n, :n] - gain @ joint[n:, :n]


@pytest.mark.parametrize("own", [False, True])
def test_it_equals_the_kalman_filter_and_changes_no_argument(own):
    prior = noise(6, 9)
    predicted = prior[:2] ** 2 if own else np.stack([prior[1], 0.75 * prior[3] + 0.25 * prior[4]])
    given = Observations(value=TWO.value, error=TWO.error, predicted=predicted) if own else TWO
    prior.flags.writeable = predicted.flags.writeable = False
    result = analyse(prior, given, **GLOBAL)
    mean, covariance = kalman(prior, predicted, TWO.value, TWO.error)
    np.testing.assert_allclose(result.ensemble.mean(axis=1), mean, atol=1e-10)
    np.testing.assert_allclose(np.cov(result.ensemble), covariance, atol=1e-10)
    np.testing.assert_allclose(result.prior_spread, predicted.std(axis=1, ddof=1))
    assert result.used.all()


def test_it_equals_the_analysis_of_files_in_any_order_of_the_axes(world, tmp_path):
    data = plain()
    lat, lon = np.random.default_rng(0).uniform((40, -5), (48, 6), (20, 2)).T
    value = 280 + noise(20)
    table = {"lat": lat, "lon": lon, "level": 500, "value": value}
    localization = {"radius": 300, "vertical_radius": 500}
    expected = Case(world, tmp_path)(data, table, localization=localization).member().t
    result = analyse(
        data.t.transpose("lat", "lon", "lev", "member")[::-1],
        Observations(value=value, error=0.5, y=lat, x=lon, row=1),
        Grid(y=data.lat[::-1], x=data.lon, spherical=True, levels=data.lev),
        method="letkf",
        localization=localization,
    )
    np.testing.assert_allclose(result.ensemble[::-1].transpose(3, 2, 0, 1), expected, atol=1e-10)


@pytest.mark.parametrize("scattered", [False, True])
def test_irregular_grids_agree_with_the_plain_one(scattered):
    y, x = np.meshgrid(np.arange(5.0)[::-1], np.arange(7.0), indexing="ij")
    prior, given = noise(5, 7, 6), Observations(value=[1, 2], error=1, y=[1, 3], x=[2, 5])
    options = {"method": "letkf", "localization": {"radius": 3}}
    expected = analyse(prior, given, Grid(y=y[:, 0], x=x[0]), **options).ensemble
    shape = (35,) if scattered else (5, 7)
    grid = Grid(y=y.reshape(shape), x=x.reshape(shape), scattered=scattered)
    found = analyse(prior.reshape(*shape, 6), given, grid, **options).ensemble
    np.testing.assert_allclose(found.reshape(5, 7, 6), expected, atol=1e-10)


def test_rejected_observations_say_why_and_change_nothing():
    prior = np.ma.masked_array(noise(8, 5))
    prior[6, 1] = np.ma.masked
    value, x = [np.nan, 1, 1, 1, 99, 1, 1], [1, np.nan, 20, 5.5, 2, 1, 3]
    given = Observations(value=value, x=x, error=[1, 1, 1, 1, 1, np.nan, 1])
    options = {**GLOBAL, "method": "enkf", "quality": {"outlier_threshold": 5}}
    result = analyse(prior, given, **options)
    reasons = "missing_value missing_position outside_grid masked outlier missing_error used"
    assert result.status.tolist() == reasons.split()
    alone = analyse(prior, Observations(value=1, error=1, x=3), **options)
    np.testing.assert_array_equal(result.ensemble, alone.ensemble)
    np.testing.assert_array_equal(result.ensemble[6], prior.filled(np.nan)[6])


def test_out_receives_the_members():
    prior = noise(6, 4).astype(np.float32)
    expected = analyse(prior, TWO, **GLOBAL).ensemble
    assert analyse(prior, TWO, out=prior, **GLOBAL).ensemble is prior
    np.testing.assert_array_equal(prior, expected.astype(np.float32))


def test_previous_counts_cycles_and_carries_what_a_method_has_learnt():
    prior, options = noise(6, 8), {**GLOBAL, "method": "enkf"}
    first = analyse(prior, TWO, **options)
    second = analyse(prior, TWO, previous=first, **options)
    assert second.cycle == 1 and (second.ensemble != first.ensemble).any()
    np.testing.assert_array_equal(analyse(prior, TWO, cycle=1, **options).ensemble, second.ensemble)

    far = Observations(value=[9, -9], error=1, x=[1, 4])
    options = {
        "method": "letkf",
        "localization": {"radius": 4},
        "inflation": {"adaptive": True},
    }
    first = pickle.loads(pickle.dumps(analyse(prior, far, **options)))
    second, again = (analyse(prior, far, previous=first, **options).ensemble for _ in range(2))
    assert second.std(axis=1).mean() > first.ensemble.std(axis=1).mean()
    np.testing.assert_array_equal(second, again)
    with pytest.raises(InputError, match="previous comes from another"):
        analyse(noise(6, 9), far, previous=first, **options)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"ensemble": noise(6)}, "members come last"),
        ({"ensemble": noise(6, 1)}, "letkf needs"),
        ({"ensemble": [[1, 2], [3]]}, "real numbers"),
        ({"ensemble": noise(6, 4) * 1j}, "real numbers"),
        ({"ensemble": np.full((6, 4), np.inf)}, r"ensemble\[0, 0\] is infinite"),
        ({"ensemble": noise(6, 2, 4)}, "row is missing"),
        ({"grid": Grid(x=range(5))}, r"must be \(5, members\)"),
        ({"grid": Grid(x=range(6), levels=[1, 2])}, "2 levels for 1 rows"),
        ({"grid": Grid(x=range(9)), "region": slice(6)}, "3 points are in none"),
        ({"region": (slice(6), slice(1))}, "for each axis"),
        ({"observations": {"value": 1}}, "must be hpcda.Observations"),
        ({"observations": Observations(value=[1, 2], error=[1, 0], x=1)}, r"error\[1\] is 0"),
        ({"observations": Observations(value=[1, 2], error=1, x=[1, 2, 3])}, r"shape \(2,\)"),
        ({"observations": Observations(value=1, error=1)}, "x is missing"),
        ({"observations": Observations(value=1, error=1, x=1, row=1)}, "rows are 0 to 0"),
        ({"observations": Observations(value=1, error=1, x=1, y=3)}, "y has no effect"),
        ({"observations": Observations(value=1, error=1, predicted=noise(4, 1))}, r"\(1, 4\)"),
        ({"method": "letfk"}, "Did you mean 'letkf'"),
        ({"radius": 3}, "no argument of analyse"),
        ({"inflation": {"multiplicativ": 2}}, "Did you mean 'multiplicative'"),
        ({"twin": {"steps": 2}}, "has no effect"),
        ({"cycle": -1}, "cycle must be"),
        ({"comm": "world"}, "intracommunicator"),
        ({"out": np.zeros((6, 4), int)}, "out must be"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(InputError, match=message):
        analyse(**{"ensemble": noise(6, 4), "observations": TWO, **GLOBAL, **change})


@pytest.mark.parametrize(
    "given",
    [
        {"x": [0, 1, 1]},
        {"x": [0, np.nan]},
        {"x": [0, 1], "periodic": "y"},
        {"x": [0, 1], "y": [0, 91], "spherical": True},
        {"x": noise(2, 3), "y": [0, 1]},
    ],
)
def test_bad_grids_are_refused(given):
    with pytest.raises(InputError, match="Grid"):
        Grid(**given)


def test_no_communicator_is_leaked(world):
    """MPI hands out its lowest free handle, which a leak would move."""

    def next_handle():
        operator = world.comm.Dup()
        handle = operator.py2f()
        operator.Free()
        return handle

    before = next_handle()
    for comm in (None, world.comm) * 20:
        analyse(noise(6, 4), TWO, comm=comm, **GLOBAL)
        with pytest.raises(InputError):
            analyse(noise(6, 4), TWO, method="none", comm=comm)
    assert next_handle() == before
    world.alone()
    assert next_handle() != before


def shared_out(world):
    """Rank 0 holds nothing and the others every second row; observations are dealt out."""
    comm, rank, size = world.comm, world.rank, world.size
    rows = slice(None) if size == 1 else slice(0) if rank == 0 else slice(rank - 1, None, size - 1)
    grid, prior = Grid(y=np.arange(9)[::-1], x=np.arange(14), periodic="x"), noise(9, 14, 2, 7)
    y, x = np.random.default_rng(0).uniform(-1, (9, 14), (40, 2)).T
    every = {"value": noise(40), "y": y, "x": x, "row": np.arange(40) % 2}
    mine = Observations(error=1, **{key: each[rank::size] for key, each in every.items()})
    options = {"localization": {"radius": 4}, "subdomains": {"size": 4}, "comm": comm}
    given = {"observations": mine, "grid": grid, "region": (rows, slice(None)), **options}
    results = [analyse(prior[rows], method=name, **given) for name in ("letkf", "pi", "mixture")]
    errors = []
    faults = ({"seed": rank}, {"cycle": rank - 1}, {"observations": Observations(error=1, **every)})
    for fault in faults if size > 1 else ():
        with pytest.raises(InputError) as caught:
            analyse(prior[rows], method="letkf", **given | fault)
        errors.append(str(caught.value))
    return rows, results, errors


def test_any_slabs_give_the_same_bits_and_every_rank_hears_of_an_error(world):
    _, whole, _ = shared_out(world)
    for rank, (rows, results, errors) in enumerate(on_ranks(3, shared_out)):
        for found, expected in zip(results, whole, strict=True):
            np.testing.assert_array_equal(found.ensemble, expected.ensemble[rows])
            np.testing.assert_array_equal(found.status, expected.status[rank::3])
            np.testing.assert_array_equal(found.prior_mean, expected.prior_mean[rank::3])
        for error, words in zip(errors, ("seed", "cycle must", "count 3 times"), strict=True):
            assert words in error


def test_the_mpi_example():
    done = launch([sys.executable, ROOT / "examples/mpi/ring.py"], ranks=2)
    assert done.returncode == 0, done.stderr
    assert float(done.stdout.split()[-1]) < 0.25


def test_importing_starts_nothing_and_every_name_is_there():
    code = "import sys, hpcda; assert not {'numpy', 'mpi4py'} & set(sys.modules)"
    assert launch([sys.executable, "-c", code]).returncode == 0
    assert all(getattr(hpcda, name) for name in hpcda.__all__)


def test_previous_carries_the_seed():
    options = {**GLOBAL, "method": "enkf"}
    first = analyse(noise(6, 5), TWO, seed=7, **options)
    stated, carried, other = (
        analyse(first.ensemble, TWO, previous=first, seed=seed, **options).ensemble
        for seed in (7, None, 0)
    )
    assert np.array_equal(carried, stated) and not np.array_equal(carried, other)


def test_a_masked_ensemble_comes_back_masked():
    prior = np.ma.masked_array(noise(6, 5), np.arange(30) < 5)
    assert np.array_equal(analyse(prior, TWO, **GLOBAL).ensemble.mask, prior.mask)


def test_a_fill_value_is_not_absorbed_in_silence():
    with pytest.warns(RuntimeWarning, match=r"value\[1\] = -999"):
        analyse(noise(6, 5), Observations(value=[0.1, -999], error=1, x=[1, 2]), **GLOBAL)
