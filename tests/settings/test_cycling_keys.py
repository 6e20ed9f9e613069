"""The keys of runs on real observations, and of an external model."""

import pytest

from tests.settings.bases import REAL
from tests.support.effects import Effect, Shown, fails, gives, rows, writes

LAST, COUPLING = "observations/20240228T040000.nc", "coupling/test_external.py"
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
        Shown("model.time_limit", COUPLING, "test_a_member_that_fails_is_named_with_its_log"),
        Shown("model.retries", COUPLING, "test_a_retry_starts_from_a_whole_input_and_no_output"),
        Effect(TALKING, "model.launcher", ["env", "TASKS={tasks}"], logs("tasks: 1")),
        Shown("model.tasks", COUPLING, "test_a_model_gets_an_mpi_world_of_its_own"),
        Effect(COPYING, "model.check_date", True, fails("left old output", status=1)),
    ],
}


@pytest.mark.parametrize("effect", rows(TABLES), ids=str)
def test_the_key_has_its_effect(effect):
    effect.check()
