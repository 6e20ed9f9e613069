"""Finite-volume advection along one axis, for all members at once."""

from libc.math cimport copysign, fabs, floor
from libc.stdint cimport int64_t

import numpy as np


cdef inline void limit(
    Py_ssize_t n, const double* before, const double* here, const double* after, double* slope
) noexcept nogil:
    """The monotonized central slope. It has no branch, so that it is vectorised."""
    cdef Py_ssize_t m
    cdef double left, right, size
    for m in range(n):
        left, right = here[m] - before[m], after[m] - here[m]
        size = min(min(fabs(left), fabs(right)), 0.25 * fabs(left + right))
        slope[m] = (copysign(1.0, left) + copysign(1.0, right)) * size


def sweep(
    const double[:, ::1] values, const double[:, ::1] ghosts, const int64_t[:, ::1] index,
    const double[:, ::1] mass, const double[:, ::1] shift, const double[:, ::1] inflow, int axis,
):
    cdef Py_ssize_t lines = index.shape[0], cells = shift.shape[1] - 1, n = values.shape[1]
    cdef Py_ssize_t pad = (index.shape[1] - cells) // 2, owned = values.shape[0]
    cdef Py_ssize_t line, i, k, m, place, held, side
    result = np.zeros((owned, n))
    cdef double[:, ::1] out = result
    cdef double[:, ::1] outside = np.empty((2, n)), work = np.empty((1, n))
    cdef const double* near[3]
    cdef const double* here = NULL
    cdef double* slope = &work[0, 0]
    cdef double* total
    cdef double start, end, low, high, piece, centre, air
    with nogil:
        for line in range(lines if owned else 0):
            for m in range(n):
                outside[0, m], outside[1, m] = inflow[line, 0], inflow[line, 1]
            held = -1
            for i in range(cells):
                total = &out[line * cells + i if axis else i * lines + line, 0]
                start, end, air = -shift[line, i], 1 - shift[line, i + 1], 0
                k = <Py_ssize_t>floor(start)
                while k < end:
                    place = pad + i + k
                    if place != held:  # neighbours draw on the same cell
                        for side in range(3):
                            m = index[line, place + side - 1]
                            if m < 0:
                                near[side] = &outside[0 if place + side <= pad else 1, 0]
                            else:
                                near[side] = &values[m, 0] if m < owned else &ghosts[m - owned, 0]
                        limit(n, near[0], near[1], near[2], slope)
                        held, here = place, near[1]
                    low, high = max(start - k, 0.0), min(end - k, 1.0)
                    piece, centre = (high - low) * mass[line, place], (low + high - 1) / 2
                    for m in range(n):
                        total[m] += piece * (here[m] + centre * slope[m])
                    air += piece
                    k += 1
                air = 1 / air
                for m in range(n):
                    total[m] *= air
    return result
