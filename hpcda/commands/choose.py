"""Which command a configuration is for."""

from typing import Any

from hpcda.commands.analyse import SingleAnalysis
from hpcda.commands.perturb import Perturb
from hpcda.commands.run import Run
from hpcda.config.document import Config
from hpcda.errors import InputError
from hpcda.parallel.world import World

#: For each command, the sections that mark a configuration as its own, and what they describe.
#: The first command that has one of its sections in the configuration is chosen.
_COMMANDS = {
    "tune": (("tune",), "a search"),
    "perturb": (("perturb",), "a first ensemble"),
    "run": (("model", "twin", "cycling"), "a cycling run"),
    "analyse": ((), "a single analysis"),
}


def command_of(config: Config, besides: str = "") -> str:
    """The command that its sections call for, leaving one command out of account."""
    marked = (name for name, (marks, _) in _COMMANDS.items() if any(map(config.has, marks)))
    return next((name for name in marked if name != besides), "analyse")


def prepare(world: World, config: Config, command: str) -> Any:
    """Take and check the settings as ``analyse``, ``run`` or ``perturb`` does. Collective.

    The result has ``config``, ``inputs``, ``check()`` and ``run(results, ...)``.
    """
    return {"analyse": SingleAnalysis, "run": Run, "perturb": Perturb}[command](world, config)


def require_command(config: Config, command: str) -> None:
    """Refuse a configuration that is plainly another command's."""
    found = command_of(config)
    if command == found:
        return
    marks, what = _COMMANDS[found]
    has = next((f"has [{name}]" for name in marks if config.has(name)), "has no [model]")
    also = ", or remove that table" * (command_of(config, besides=found) == command and bool(marks))
    raise InputError(f"{config.path}: {has}, so it describes {what}. Use `hpcda {found}`{also}.")
