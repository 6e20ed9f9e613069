"""Finite-volume advection along one axis, for all members at once."""

from libc.math cimport floor
from libc.stdint cimport int64_t

import numpy as np


cdef inline void add_piece(
    Py_ssize_t n, const double* before, const double* here, const double* after, double mass,
    double centre, double* total,
) noexcept nogil:
    """Add ``mass`` of a cell, whose centre lies ``centre`` widths from the cell's own."""
    cdef Py_ssize_t m
    cdef double left, right, mean, up, down
    for m in range(n):
        left, right = 2 * (here[m] - before[m]), 2 * (after[m] - here[m])
        mean = 0.25 * (left + right)
        # The monotonized central limiter, as minima and maxima so that it is vectorised.
        up = min(min(left, right), mean)
        down = max(max(left, right), mean)
        total[m] += mass * (here[m] + centre * (max(up, 0.0) + min(down, 0.0)))


def sweep(
    const double[:, ::1] values, const double[:, ::1] ghosts, const int64_t[:, ::1] index,
    const double[:, ::1] mass, const double[:, ::1] shift, const double[:, ::1] inflow, int axis,
):
    cdef Py_ssize_t lines = index.shape[0], cells = shift.shape[1] - 1, n = values.shape[1]
    cdef Py_ssize_t pad = (index.shape[1] - cells) // 2, owned = values.shape[0]
    cdef Py_ssize_t line, i, k, m, place, side
    result = np.zeros((owned, n))
    cdef double[:, ::1] out = result
    cdef double[:, ::1] outside = np.empty((2, n))
    cdef const double* near[3]
    cdef double* total
    cdef double start, end, low, high, piece, air
    with nogil:
        for line in range(lines if owned else 0):
            for m in range(n):
                outside[0, m], outside[1, m] = inflow[line, 0], inflow[line, 1]
            for i in range(cells):
                total = &out[line * cells + i if axis else i * lines + line, 0]
                start, end, air = -shift[line, i], 1 - shift[line, i + 1], 0
                k = <Py_ssize_t>floor(start)
                while k < end:
                    for side in range(3):
                        place = pad + i + k + side - 1
                        m = index[line, place]
                        if m < 0:
                            near[side] = &outside[0 if place < pad else 1, 0]
                        else:
                            near[side] = &values[m, 0] if m < owned else &ghosts[m - owned, 0]
                    low, high = max(start - k, 0.0), min(end - k, 1.0)
                    piece = (high - low) * mass[line, pad + i + k]
                    add_piece(n, near[0], near[1], near[2], piece, (low + high - 1) / 2, total)
                    air += piece
                    k += 1
                for m in range(n):
                    total[m] /= air
    return result
