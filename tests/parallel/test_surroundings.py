"""What a rank learns from its launcher's variables and from its control groups."""

import os

import pytest

from hpcda.parallel import memory
from hpcda.parallel.cgroups import memory_limits
from hpcda.parallel.launcher import launcher, program_environment
from tests.support.commands import on_ranks

GIB = 2**30
UNLIMITED = 9223372036854771712  # how version 1 says that there is no limit


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({}, None),
        ({"PMI_SIZE": "8", "PMI_RANK": "3", "MPI_LOCALNRANKS": "4"}, (8, 3)),
        ({"PALS_RANKID": "2", "PALS_LOCAL_SIZE": "4", "PMIX_RANK": "2"}, (4, 2)),
        ({"PALS_RANKID": "5", "PALS_LOCAL_SIZE": "4"}, (6, 5)),
        ({"PALS_RANKID": "1"}, (2, 1)),
        ({"PALS_RANKID": "5", "PMI_SIZE": "8", "PMI_RANK": "5"}, (8, 5)),
    ],
)
def test_each_launcher_gives_the_rank_and_a_least_size(monkeypatch, variables, expected):
    monkeypatch.setattr(os, "environ", variables)
    assert (launcher() and launcher()[1:]) == expected


def test_a_program_gets_the_sites_variables_and_not_the_ranks(monkeypatch):
    site = "SLURM_JOB_ID SLURM_MPI_TYPE HYDRA_LAUNCHER I_MPI_PMI_LIBRARY I_MPI_FABRICS PALS_PMI"
    site += " I_MPI_HYDRA_BOOTSTRAP PMIX_MCA_psec OMPI_MCA_btl"
    rank = "PMI_FD PMIX_RANK PALS_RANKID PALS_APINFO PALS_SPOOL_DIR PMI_CONTROL_PORT SLURM_STEP_ID"
    rank += " HYDRA_BSTRAP_LAUNCHER HYDRA_LAUNCH_TYPE I_MPI_HYDRA_UUID I_MPI_PIN_MAPPING"
    monkeypatch.setattr(os, "environ", dict.fromkeys(f"{site} {rank}".split(), "7"))
    assert program_environment() == dict.fromkeys(site.split(), "7") | {"SLURM_OVERLAP": "1"}


def described(folder, membership, root, system, files):
    """A stand-in for /proc/self, and for the mounted groups that it describes."""
    mount = folder / "c groups"
    for name, text in files.items():
        (mount / name).parent.mkdir(parents=True, exist_ok=True)
        (mount / name).write_text(f"{text}\n")
    (folder / "cgroup").write_text(f"7:cpu,cpuacct:/other\n{membership}\n")
    point = str(mount).replace(" ", r"\040")
    (folder / "mountinfo").write_text(f"36 32 0:33 {root} {point} rw shared:9 - {system}\n")
    return folder


V1, V2 = "cgroup cgroup rw,memory", "cgroup2 cgroup2 rw,nsdelegate"
SLURM_V2 = {
    "job/memory.max": 8 * GIB,
    "job/step/memory.max": 6 * GIB,
    "job/step/task/memory.max": "max",
    "other/memory.max": GIB,
}


@pytest.mark.parametrize(
    ("membership", "root", "system", "files", "expected"),
    [
        ("0::/job/step/task", "/", V2, SLURM_V2, [6 * GIB, 8 * GIB]),
        ("0::/", "/", V2, {"memory.max": 2 * GIB}, [2 * GIB]),
        ("0::/../outside", "/", V2, {"memory.max": 2 * GIB}, []),
        (
            "4:memory:/job/task",
            "/",
            V1,
            {"job/memory.limit_in_bytes": 3 * GIB, "job/task/memory.limit_in_bytes": UNLIMITED},
            [3 * GIB, UNLIMITED],
        ),
        (
            "4:memory:/pod/container",
            "/pod/container",
            V1,
            {"memory.limit_in_bytes": UNLIMITED, "memory.stat": f"hierarchical_memory_limit {GIB}"},
            [GIB],
        ),
    ],
)
def test_the_limits_of_nested_groups(tmp_path, membership, root, system, files, expected):
    found = memory_limits(described(tmp_path, membership, root, system, files))
    assert sorted(found.values()) == expected


def test_a_system_without_control_groups_has_no_limits(tmp_path):
    assert memory_limits(tmp_path) == {}


def capacities(world):
    """With a limit for the job, then one for each task, and then both."""
    job, task, found = {1: 900}, {2 + world.rank: 100 + 300 * world.rank}, []
    for limits in (job, task, job | task):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(memory, "memory_limits", limits.copy)
            found.append(memory.capacity(world))
    return found


def test_ranks_share_only_the_limits_of_groups_that_they_share():
    assert on_ranks(2, capacities) == [[900, 500, 500]] * 2
