"""The keys of runs on real observations, and of an external model."""

import pytest

from tests.settings.bases import REAL
from tests.support.effects import Effect, cures, fails, gives, rows, writes

LAST = "observations/20240228T040000.nc"
COPYING = REAL.but(
    {
        "model": {
            "name": "external",
            "command": ["cp", "{input}", "{output}"],
            "check_date": False,
        },
        "cycling": {"end": "2024-02-28T02:00", "window": "2h"},
        "ensemble.files": "m[12].nc",
    }
)


def script(text):
    return ["sh", "-c", f'{text}; cp "$0" "$1"', "{input}", "{output}"]


def logs(words):
    def expect(*runs):
        before, after = (run["logs/member_000.log"].decode().splitlines() for run in runs)
        assert words in after and words not in before

    return expect


def fewer_fields(before, after):
    assert "fields/20240228T020000.nc" in before.files.keys() - after.files.keys()


TALKING = COPYING.but({"model.command": script('echo "tasks: $TASKS"')})
LAUNCHER = ["env", "TASKS={tasks}"]
LAUNCHED = TALKING.but({"model.launcher": LAUNCHER})
#: The first attempt at each output file fails.
FLAKY = COPYING.but({"model.command": script('mkdir "tried $(echo "$1" | cksum)" && exit 3')})
SLEEPING = COPYING.but({"model.command": script("sleep 1")})

TABLES = {
    "[cycling]": [
        Effect(REAL, "cycling.start", "2024-02-28T02:00", gives("observations.used", 2)),
        Effect(REAL, "cycling.end", "2024-02-28T02:00", gives("cycles", 1)),
        Effect(REAL, "cycling.window", "4h", gives("cycles", 1)),
        Effect(REAL, "cycling.step", "2h", gives("history.nc:step", [1, 2])),
        Effect(REAL, "cycling.fields_every", "4h", fewer_fields),
        Effect(REAL, "cycling.keep_observations", True, writes(LAST)),
    ],
    '[model] with name = "external"': [
        Effect(COPYING, "model.command", script("echo hello"), logs("hello")),
        Effect(TALKING, "model.launcher", LAUNCHER, logs("tasks: 1")),
        Effect(LAUNCHED, "model.tasks", 2, logs("tasks: 2")),
        Effect(FLAKY, "model.retries", 1, cures("exited with status 3", status=1)),
        Effect(SLEEPING, "model.time_limit", 0.01, fails("passed model.time_limit", status=1)),
        Effect(COPYING, "model.check_date", True, fails("left old output", status=1)),
    ],
}


@pytest.mark.parametrize("effect", rows(TABLES), ids=str)
def test_the_key_has_its_effect(effect):
    effect.check()
