from hpcda.arrays import Floats, Ints

#: The points that one Lorenz-96 step needs behind and ahead.
HALO: tuple[int, int]

def step96(values: Floats, ghosts: Floats, index: Ints, forcing: Floats, dt: float) -> Floats:
    """One step of (points, members), found through a halo's ``index``; a forcing a member."""

def steps63(values: Floats, sigma: float, rho: float, beta: float, dt: float, steps: int) -> None:
    """Advance (3, members) in place."""
