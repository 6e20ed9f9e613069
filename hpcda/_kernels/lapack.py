"""Load SciPy's two tables of BLAS and LAPACK routines without the rest of ``scipy.linalg``.

The kernels need nothing else from it, and importing it would take a third of a command's start.
"""

import sys
from importlib import machinery, util
from pathlib import Path

import scipy


def preload() -> None:
    """Load the two tables. If that fails, the kernels import them in the ordinary way."""
    folder = str(Path(scipy.__file__).with_name("linalg"))
    for name in ("scipy.linalg.cython_blas", "scipy.linalg.cython_lapack"):
        spec = machinery.PathFinder.find_spec(name, [folder])
        if name in sys.modules or spec is None or spec.loader is None:
            continue
        try:
            sys.modules[name] = util.module_from_spec(spec)
            spec.loader.exec_module(sys.modules[name])
        except ImportError:
            sys.modules.pop(name, None)
