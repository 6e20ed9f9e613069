import dataclasses
import os
import sys
import tomllib

import pytest

from hpcda.cli.doctor import LIBRARIES
from hpcda.parallel.placement import Place, diagnose
from tests.support.commands import ROOT, hpcda, launch


def ranks(*allowed, node="a", **changes):
    places = [Place(node, 4, frozenset(cores), 1, "avx512", "hpcda 1") for cores in allowed]
    return [dataclasses.replace(place, **changes) for place in places]


@pytest.mark.parametrize(
    "places",
    [
        ranks([0], [1], [2], [3]) + ranks([0], node="b"),
        ranks(*[range(4)] * 4),
        ranks([0, 1], [0, 1], [2, 3], [2, 3]),
        ranks([0, 1], [2, 3], threads=2),
    ],
)
def test_sound_launches(places):
    assert diagnose(places) == []


@pytest.mark.parametrize(
    ("places", "words"),
    [
        (ranks(*[range(4)] * 5), ["5 ranks oversubscribe 4 cores", "--ntasks-per-node=4"]),
        (ranks([0], [0], [1, 2, 3]), ["2 ranks are bound to only 1 of", "--cpu-bind=cores"]),
        (ranks([0], [0]) + ranks([1], [1], node="b"), ["on a and 1 more, 2 ranks are bound"]),
        (ranks([0], [1], threads=2), ["4 BLAS threads", "Unset OPENBLAS_NUM_THREADS"]),
        (ranks([0]) + ranks([0], node="b", instruction_set="avx2"), ["HPCDA_SIMD=avx2"]),
        (ranks([0]) + ranks([0], node="b", software="hpcda 2"), ["hpcda 1 on 1, hpcda 2 on 1"]),
    ],
)
def test_each_problem_comes_with_its_remedy(places, words):
    (problem,) = diagnose(places)
    assert all(word in problem for word in words)


@pytest.mark.skipif(sys.platform != "linux", reason="binds with sched_setaffinity")
def test_under_a_launcher():
    program = f"""
import os, sys
from hpcda.cli.main import main
from hpcda.parallel.launcher import launcher
os.sched_setaffinity(0, [{min(os.sched_getaffinity(0))}])
os.environ["HPCDA_SIMD"] = "baseline" * launcher().rank
sys.exit(main(["doctor"]))
"""
    done = launch([sys.executable, "-c", program], 2)
    assert done.returncode == 0 and done.stdout.count("MPI library:") == 1, done.stderr
    assert "ranks: 2" in done.stdout and "oversubscribe" in done.stdout
    assert ("HPCDA_SIMD=baseline" in done.stdout) == ("set: baseline" not in done.stdout)


@pytest.mark.parametrize("error", ["ImportError", "ValueError"])
def test_a_library_that_does_not_import_is_named(tmp_path, error):
    (tmp_path / "cftime.py").write_text(f"raise {error}('numpy.dtype size changed')")
    path = {"PYTHONPATH": f"{tmp_path}{os.pathsep}{os.environ.get('PYTHONPATH', '')}"}
    message = hpcda("doctor", env=path, status=2).stderr
    assert f"cftime cannot be imported ({error}: numpy.dtype size changed)" in message


def test_every_required_library_is_tried():
    required = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    assert {each.partition(">=")[0] for each in required} == set(LIBRARIES)


def test_another_familys_mpiexec_on_the_path(tmp_path):
    sound = hpcda("doctor").stdout
    assert "No problem found" in sound
    other = "HYDRA build details" if "library: Open MPI" in sound else "mpiexec (Open MPI) 5.0"
    (tmp_path / "mpiexec").write_text(f"#!/bin/sh\necho '{other}'\n")
    (tmp_path / "mpiexec").chmod(0o755)
    done = hpcda("doctor", env={"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"})
    assert f"problem: {tmp_path}/mpiexec belongs to" in done.stdout


@pytest.mark.parametrize(
    ("environment", "remedy"),
    [
        ({"MPI4PY_LIBMPI": "/absent.so"}, "mpich extra"),
        ({"PALS_RANKID": "0", "PALS_LOCAL_SIZE": "4"}, "started 4 processes"),
        ({"SLURM_STEP_NUM_TASKS": "4"}, "=pmi2"),
    ],
)
def test_it_still_reports_when_mpi_does_not_work(environment, remedy):
    done = hpcda("doctor", env=environment, status=2)
    assert "instruction set:" in done.stdout and remedy in done.stderr
