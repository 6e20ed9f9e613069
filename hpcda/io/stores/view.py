"""The earlier name of :mod:`hpcda.io.stores.hyperslabs`."""

import sys

from hpcda.io.stores import hyperslabs

sys.modules[__name__] = hyperslabs
