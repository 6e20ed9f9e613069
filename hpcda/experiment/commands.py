"""Which command a configuration is for."""

from typing import Any

from hpcda.config.document import Config
from hpcda.config.plugins import builtin
from hpcda.errors import InputError
from hpcda.parallel.world import World

#: In order: the sections that mark a command, what they describe, and who takes the settings.
#: Each of those has ``config``, ``inputs``, ``check()`` and ``run(results, ...)``.
_COMMANDS = {
    "tune": (("tune",), "a search", "hpcda.experiment.tuning.search:Search"),
    "perturb": (("perturb",), "a first ensemble", "hpcda.experiment.perturb:Perturb"),
    "run": (("model", "twin", "cycling"), "a cycling run", "hpcda.experiment.run:Run"),
    "analyse": ((), "a single analysis", "hpcda.experiment.offline:Offline"),
}


def command_of(config: Config, besides: str = "") -> str:
    """The command that its sections call for, leaving one command out of account."""
    marked = (name for name, (marks, _, _) in _COMMANDS.items() if any(map(config.has, marks)))
    return next((name for name in marked if name != besides), "analyse")


def prepare(world: World, config: Config, command: str) -> Any:
    """Take and check the settings as ``command`` does. Collective."""
    return builtin(_COMMANDS[command][2])(world, config)


def require_command(config: Config, command: str) -> None:
    """Refuse a configuration that is plainly another command's."""
    found = command_of(config)
    if command == found:
        return
    marks, what, _ = _COMMANDS[found]
    has = next((f"has [{name}]" for name in marks if config.has(name)), "has no [model]")
    also = ", or remove that table" * (command_of(config, besides=found) == command and bool(marks))
    raise InputError(f"{config.path}: {has}, so it describes {what}. Use `hpcda {found}`{also}.")
