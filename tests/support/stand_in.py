"""What the launcher starts in place of a rank: `stand_in.py FOLDER WORDS...`.

It hands its streams, its environment and its line to the launcher to a server of `warm.py`, whose
copy does the work. It passes signals on to that copy, and ends in the same way.
"""

import marshal
import os
import signal
import socket
import sys

folder, *words = sys.argv[1:]
rank = int(os.environ.get("PMI_RANK", os.environ.get("PMIX_RANK", 0)))
streams = [0, 1, 2, *([int(os.environ["PMI_FD"])] if "PMI_FD" in os.environ else [])]

with socket.socket(socket.AF_UNIX) as server:
    server.connect(os.path.join(folder, str(rank % 2)))
    socket.send_fds(server, [b"."], streams)
    server.sendall(marshal.dumps((words, os.getcwd(), dict(os.environ))))
    answers = server.makefile()
    worker = int(answers.readline())
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1):
        signal.signal(number, lambda received, _: os.kill(worker, received))
    status = int(answers.readline())
if status < 0:  # the launcher ends the other ranks only if this one dies by a signal too
    if status != -signal.SIGKILL:
        signal.signal(-status, signal.SIG_DFL)
    os.kill(os.getpid(), -status)
os._exit(status)
