"""The earlier name of :mod:`hpcda.io.stores.gather`."""

import sys

from hpcda.io.stores import gather

sys.modules[__name__] = gather
