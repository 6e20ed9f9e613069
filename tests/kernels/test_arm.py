"""The kernels' NEON path, compiled for 64-bit ARM and run under qemu, against NumPy."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from hpcda._kernels import local
from hpcda.analysis import reference
from hpcda.analysis.local import quadrature
from tests.support import twins
from tests.support.commands import ROOT

COMPILER, EMULATOR = "aarch64-linux-gnu-gcc", "qemu-aarch64"
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        not (shutil.which(COMPILER) and shutil.which(EMULATOR)),
        reason=f"needs {COMPILER} and {EMULATOR}",
    ),
]


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    program, kernels = tmp_path_factory.mktemp("arm") / "driver", ROOT / "cython_kernels"
    sources = [Path(__file__).with_name("arm_driver.c"), *kernels.glob("*/*.c")]
    flags = ["-O3", "-ffp-contract=off", "-fno-math-errno", "-fno-trapping-math", "-static"]
    subprocess.run([COMPILER, *flags, "-I", kernels, *sources, "-lm", "-o", program], check=True)
    return program


def run(program, *arrays):
    given = np.concatenate([np.ravel(array) for array in arrays], dtype=float).tobytes()
    done = subprocess.run([EMULATOR, program], input=given, capture_output=True, check=True)
    return np.frombuffer(done.stdout)


def test_the_program_multiplies_and_adds_in_vectors(program):
    command = ["aarch64-linux-gnu-objdump", "-d", program]
    assert subprocess.check_output(command, text=True).count("fmla\tv") > 100


@pytest.mark.parametrize(("members", "count"), [(10, 7), (21, 90), (40, 30)])
@pytest.mark.parametrize(("code", "method"), list(enumerate(["letkf", "enkf", "pi"])))
def test_every_solver_equals_the_reference(program, code, method, members, count):
    rng = np.random.default_rng(members)
    points, places = (np.eye(3)[0] + rng.uniform(-0.3, 0.3, (n, 3)) for n in (16, count))
    points, places = (a / np.linalg.norm(a, axis=1, keepdims=True) for a in (points, places))
    predicted, noise, Xf = (rng.normal(size=(n, members)) for n in (count, count, 16))
    noise, Xf = (a - a.mean(axis=1, keepdims=True) for a in (noise, Xf))
    value, error = rng.normal(size=count), np.full(count, 0.8)
    rows = local.observation_rows(predicted, value, error, noise, 1.0)
    nodes = quadrature.pi_rule(48) if method == "pi" else quadrature.letkf_rule(24)
    rule = [*nodes, -nodes[1] / nodes[0]]
    found = run(
        program,
        [1, code, members, count, rows.shape[1], 1.0],
        np.pad(rows, ((0, 4), (0, 0))),
        [nodes.shape[1]],
        *(rule, points.T, places, np.pad(Xf, ((0, 0), (0, -members % 8))), [1.0]),
    )
    arcs = np.arctan2(np.linalg.norm(np.cross(places[:, None], points), axis=2), places @ points.T)
    tapers = twins.taper("gaspari-cohn", arcs, 1.0)
    np.testing.assert_allclose(found[: tapers.size], tapers.ravel(), rtol=0, atol=1e-13)

    mean = predicted.mean(axis=1)
    parts = predicted - mean[:, None], value - mean, noise * error[:, None]
    expected = []
    for x, taper in zip(Xf, tapers.T, strict=True):
        Y, d, S = (reference.scale(part, error, taper, members) for part in parts)
        weights = (
            reference.letkf(Y, d) if method == "letkf" else getattr(reference, method)(Y, d, S)
        )
        expected.append(reference.update(x[None], *weights)[0])
    for by_solver in found[tapers.size :].reshape(3, 16, members):
        np.testing.assert_allclose(by_solver, expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize("width", [1, 2, 13, 40])
def test_the_stencil_is_a_convolution(program, width):
    rng = np.random.default_rng(width)
    values, taps = rng.normal(size=(19, width)), rng.normal(size=5)
    expected = np.transpose([np.correlate(column, taps) for column in values.T])
    found = run(program, [0, 19, width, 5], values, np.pad(taps, 3))
    np.testing.assert_allclose(found, expected.ravel(), rtol=0, atol=1e-13)
