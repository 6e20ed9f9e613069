"""What this processor can run."""

cdef extern from "isa.h":
    int best_isa()


def best():
    return best_isa()
