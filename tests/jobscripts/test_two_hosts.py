"""Runs across two hosts of the test's own, which share their files and a virtual Ethernet cable.

Each host is a set of namespaces, with its own network, name and shared memory. Neither has a route
to anything but the other, so MPI can only join them by TCP over that cable.
"""

import os
import shutil
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

from hpcda.examples import examples
from hpcda.parallel.launch import library
from tests.support.cases import contents
from tests.support.commands import ENVIRONMENT, ROOT, hpcda, launch, summary
from tests.support.fields import Case, plain, soundings, write_members
from tests.support.runs import BRIEF, bits, checkpoints, options

pytestmark = pytest.mark.slow

FIRST, SECOND = "192.0.2.1", "192.0.2.2"
NEW_HOST = ["unshare", "--net", "--uts", "--ipc", "--mount", "sh", "-ec"]
#: MPI looks for network devices in /sys, which shows those of the host that mounted it.
PREPARE = "mount -t tmpfs tmpfs /dev/shm; mount -t sysfs sysfs /sys; ip link set lo up; hostname {}"
#: MPICH's two network layers, each held to TCP.
TCP = {"FI_PROVIDER": "tcp", "FI_TCP_IFACE": "cable", "UCX_TLS": "tcp,self"}
HPCDA = (sys.executable, "-m", "hpcda")


class Hosts:
    def __init__(self, folder, stack):
        self.folder, self._pids = folder, {}
        for address in (FIRST, SECOND):
            script = f"{PREPARE.format(address)}; echo ready; exec cat"
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
            holder = stack.enter_context(subprocess.Popen([*NEW_HOST, script], **pipes))
            assert holder.stdout.readline() == b"ready\n"
            self._pids[address] = holder.pid
        # mpiexec calls this in place of rsh, with a host's address and a command.
        self._shell = folder / "remote-shell"
        cases = " ".join(f"{address}) pid={pid};;" for address, pid in self._pids.items())
        self._shell.write_text(
            f"#!/bin/sh\ncase $1 in {cases} *) exit 1;; esac\nshift\n"
            'exec nsenter -n -u -i -m -t $pid sh -c "$*"\n'
        )
        self._shell.chmod(0o755)
        far_end = ("peer", "name", "cable", "netns", self._pids[SECOND])
        self._configure(FIRST, "link", "add", "cable", "type", "veth", *far_end)
        for address in self._pids:
            self._configure(address, "address", "add", f"{address}/24", "dev", "cable")
            self._configure(address, "link", "set", "cable", "up")
        # The link takes up to a second to come up, and MPI passes over one that has not.
        wait = "until grep -qx up /sys/class/net/cable/operstate; do sleep 0.1; done"
        for address in self._pids:
            assert self._on(address, "timeout", 30, "sh", "-c", wait).returncode == 0

    def _on(self, address, *words):
        enter = ["nsenter", "-n", "-u", "-i", "-m", f"--wd={self.folder}", "-t"]
        return launch([*enter, self._pids[address], *words], env=TCP)

    def _configure(self, address, *words):
        done = self._on(address, "ip", *words)
        if done.returncode:
            pytest.skip(f"cannot join two network namespaces: {done.stderr.strip()}")

    def run(self, ranks, *words):
        """Run a command on so many ``ranks`` of each host, from the one that is named first."""
        hosts = ",".join(f"{address}:{count}" for address, count in ranks.items())
        mpiexec = [shutil.which("mpiexec", path=ENVIRONMENT["PATH"]), "-iface", "cable"]
        mpiexec += ["-launcher", "rsh", "-launcher-exec", self._shell, "-hosts", hosts]
        return self._on(next(iter(ranks)), *mpiexec, "-n", sum(ranks.values()), *words)

    def traffic(self):
        """The bytes that have crossed the cable."""
        table = Path(f"/proc/{self._pids[FIRST]}/net/dev").read_text()
        counts = table.partition("cable:")[2].split()
        return int(counts[0]) + int(counts[8])


@pytest.fixture
def hosts(tmp_path):
    tools = ("unshare", "nsenter", "ip", "mount", "hostname")
    if missing := [tool for tool in tools if not shutil.which(tool)]:
        pytest.skip(f"needs {', '.join(missing)}")
    if "MPICH" not in library():
        pytest.skip("starts its ranks with MPICH's mpiexec")
    trial = launch([*NEW_HOST, PREPARE.format(FIRST)])
    if trial.returncode or os.geteuid():
        pytest.skip(f"needs root, and the right to make namespaces ({trial.stderr.strip()})")
    with ExitStack() as stack:
        yield Hosts(tmp_path, stack)


def test_an_analysis_has_the_bits_of_one_rank(hosts, world, tmp_path):
    ranks = {FIRST: 2, SECOND: 1}
    assert "nodes: 2" in hosts.run(ranks, *HPCDA, "doctor").stdout
    start_up = hosts.traffic()
    write_members(tmp_path, plain(9))
    config = Case(world, tmp_path).configure("m?.nc", soundings(2000), analysis={"method": "pi"})
    hpcda("analyse", config, "--output", tmp_path / "alone")
    done = hosts.run(ranks, *HPCDA, "analyse", config, "--output", "both")
    assert done.returncode == 0, done.stderr
    assert summary(tmp_path / "both")["ranks"] == 3 and hosts.traffic() > 3 * start_up
    files = [path.relative_to(tmp_path / "alone") for path in tmp_path.glob("alone/**/*.nc")]
    assert len(files) > 9
    for name in files:
        assert contents(tmp_path / "both" / name) == contents(tmp_path / "alone" / name)


def test_a_run_that_is_killed_on_one_host_resumes_to_the_bits_of_one_rank(hosts, tmp_path):
    (tmp_path / "case.toml").write_text(examples()["lorenz96"])
    words = ("run", "case.toml", *options({**BRIEF, "checkpoint.every": 3}), "--quiet")
    hpcda(*words, "--output", "alone", cwd=tmp_path)
    ranks, doomed = {FIRST: 1, SECOND: 1}, (sys.executable, ROOT / "tests/support/doomed.py")
    # Count the calls of the second host's rank, and then kill it half-way through them.
    calls = int(hosts.run(ranks, *doomed, 1, "any", 0, *words, "--output", "whole").stdout)
    assert hosts.run(ranks, *doomed, 1, "any", calls // 2, *words).returncode
    kept = checkpoints(tmp_path / "case")[-1]
    assert 0 < kept < 12 and not (tmp_path / "case/summary.json").exists()
    done = hosts.run({SECOND: 2, FIRST: 1}, *HPCDA, *words, "--resume")
    assert done.returncode == 0, done.stderr
    assert summary(tmp_path / "case")["resumed_from"] == kept
    assert bits(tmp_path / "case") == bits(tmp_path / "whole") == bits(tmp_path / "alone")
