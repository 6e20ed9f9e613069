"""The earlier name of :mod:`hpcda.io.stores.ensemble`."""

import sys

from hpcda.io.stores import ensemble

sys.modules[__name__] = ensemble
