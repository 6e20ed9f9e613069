from hpcda.arrays import Floats

def scale(values: Floats, factors: Floats) -> None:
    """x ← factor · x, for the anomalies x of each row of ``values`` (n, members)."""

def add(values: Floats, noise: Floats, amplitudes: Floats) -> None:
    """x ← x + amplitude · η, with η the row of ``noise`` less its mean."""

def relax(values: Floats, prior: Floats, perturbations: float, spread: float) -> None:
    """xᵃ ← (1 − α) xᵃ + α x, and then σᵃ ← (1 − α') σᵃ + α' σ."""

def transform(values: Floats, matrix: Floats) -> None:
    """x ← x · ``matrix`` (members, members)."""
