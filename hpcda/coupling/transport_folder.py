"""The folder in which a transport program runs once. It is kept only if the program fails."""

import shutil
import tempfile
from pathlib import Path

from hpcda.coupling.command import Command, Interrupted, Task
from hpcda.errors import log
from hpcda.io.output import writing


def new_folder() -> Path:
    """Create an empty folder under the working one."""
    with writing(Path.cwd()):
        return Path(tempfile.mkdtemp(prefix="hpcda-transport-", dir=Path.cwd()))


def advice(folder: Path) -> str:
    """The end of the message about a failure."""
    return f"Its files and its log are in {folder}."


def run_task(command: Command, task: Task) -> None:
    """Run the program, and warn of failed attempts. If a signal ends it, remove its folder."""
    try:
        for warning in command.run(task):
            log.warning(warning)
    except Interrupted:
        shutil.rmtree(task.folder, ignore_errors=True)
        raise
