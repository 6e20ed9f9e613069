from hpcda.arrays import Floats, Ints

def accumulate(terms: Floats) -> Ints:
    """The exact sum of each column of ``terms`` (n, k), as (k, slots) limbs that can be added."""

def rounded(limbs: Ints) -> Floats:
    """The nearest double to each sum. Overwrites ``limbs``."""
