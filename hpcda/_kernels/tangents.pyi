from hpcda.arrays import Floats

HALO: int

def step96(state: Floats, change: Floats, forcing: float, dt: float, transpose: bool) -> Floats:
    """M or Mᵀ, at ``state`` (n,), times ``change`` (n, width), without HALO points at each end."""

def jacobian63(state: Floats, sigma: float, rho: float, beta: float, dt: float) -> Floats:
    """The derivative (3, 3) of one step from ``state``."""
