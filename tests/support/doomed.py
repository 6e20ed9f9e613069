"""`doomed.py RANK KIND COUNT WORDS...` runs hpcda, and one rank dies by SIGKILL at a set moment.

The moment is its COUNT-th call into compiled code once cycling starts: any call, or if KIND is
"disk" one that changes files. A rank that survives prints its count.
"""

import os
import signal
import sys

from hpcda.cli.main import main
from hpcda.experiment.cycling import Cycling

DISK = {"open", "write", "fsync", "close", "rename", "replace", "mkdir", "rmdir", "unlink"}
rank, kind, count, *words = sys.argv[1:]
calls, run = 0, Cycling.run


def watch(frame, event, function):
    global calls
    if event == "c_call" and (kind != "disk" or function.__name__ in DISK):
        calls += 1
        if calls == int(count):
            os.kill(os.getpid(), signal.SIGKILL)


def watched(cycling, *arguments):
    if cycling.experiment.world.rank == int(rank):
        sys.setprofile(watch)
    return run(cycling, *arguments)


Cycling.run = watched
status = main(words)
if calls:
    print(calls)
sys.exit(status)
