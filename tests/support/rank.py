"""What each rank of ``on_ranks`` runs."""

import pickle
import runpy
import sys
from pathlib import Path

from hpcda.parallel.launch import start

folder = Path(sys.argv[1])
file, name, arguments = pickle.loads((folder / "job").read_bytes())
world = start()
result = runpy.run_path(file)[name](world, *arguments)
(folder / str(world.rank)).write_bytes(pickle.dumps(result))
