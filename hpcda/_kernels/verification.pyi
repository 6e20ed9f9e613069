from hpcda.arrays import Floats, Ints

BLOWN_UP: float

def against_truth(values: Floats, truth: Floats | None, ranks: Ints | None) -> Floats:
    """For each row of members: 1, the variance, the mean's squared error and the CRPS.

    A row that is masked or has blown up gives zeros. The error needs ``truth``. The CRPS needs
    ``ranks`` too, (members + 1,), to which the truth's rank among the members is added.
    """

def innovations(predicted: Floats, value: Floats, error: Floats) -> Floats:
    """For each observation: 1, d, d², spread² + error², and d² over that."""
