"""Work on members that are held as files have them: member by member, in either precision.

The sums run over the members in the order of rows.pyx, so both give the same bits.
"""

from cython cimport floating
from libc.math cimport sqrt
from libc.stdint cimport int64_t

import numpy as np

cdef extern from *:
    void prefetch "__builtin_prefetch"(const void*) noexcept nogil

cdef enum:
    RUN = 64  # columns that are transposed at once
    STEP = 72  # between members in the buffer; a power of two would crowd a few cache sets
    LANES = 8


cdef void summarise(
    const double* run, Py_ssize_t members, Py_ssize_t count, double* mean, double* spread
) noexcept nogil:
    cdef double[LANES] total, middle
    cdef const double* first
    cdef Py_ssize_t m, i, k
    for i in range((count + LANES - 1) // LANES):
        first = run + i * LANES
        for k in range(LANES):
            total[k] = 0
        for m in range(members):
            for k in range(LANES):
                total[k] += first[m * STEP + k] - first[k]
        for k in range(LANES):
            middle[k] = first[k] + total[k] / members
            total[k] = 0
        for m in range(members):
            for k in range(LANES):
                total[k] += (first[m * STEP + k] - middle[k]) * (first[m * STEP + k] - middle[k])
        for k in range(LANES):
            total[k] = sqrt(total[k] / max(members - 1, 1))
        for k in range(min(<Py_ssize_t>LANES, count - i * LANES)):
            mean[i * LANES + k], spread[i * LANES + k] = middle[k], total[k]


cdef inline void fetch(const char* start, Py_ssize_t size) noexcept nogil:
    """The processor cannot follow as many streams as there are members by itself."""
    cdef Py_ssize_t line
    for line in range(size // 64):
        prefetch(start + 64 * line)


cdef require_layout(held, values, moments):
    members, rows, columns = held.shape
    if values.shape != (columns, rows, members) or moments.shape != (2, rows, columns):
        raise ValueError("the arrays do not have matching shapes")
    if any(a.shape[2] > 1 and a.strides[2] != a.itemsize for a in (held, values, moments)):
        raise ValueError("the last axis must be contiguous")


def widen(const floating[:, :, :] held, double[:, :, :] values, double[:, :, :] moments):
    require_layout(np.asarray(held), np.asarray(values), np.asarray(moments))
    cdef Py_ssize_t members = held.shape[0], columns = held.shape[2], row, part, start, count, m, i
    cdef double[::1] buffer = np.zeros(members * STEP)
    cdef double* run = &buffer[0]
    cdef const floating* source
    cdef double* target
    with nogil:
        for part in range((columns + RUN - 1) // RUN):
            start = part * RUN
            count = min(<Py_ssize_t>RUN, columns - start)
            for row in range(held.shape[1]):
                for m in range(members):
                    source = &held[m, row, start]
                    fetch(<const char*>source + held.strides[1], RUN * sizeof(floating))
                    for i in range(count):
                        run[m * STEP + i] = source[i]
                summarise(run, members, count, &moments[0, row, start], &moments[1, row, start])
                for i in range(count):
                    target = &values[start + i, row, 0]
                    for m in range(members):
                        target[m] = run[m * STEP + i]


def narrow(floating[:, :, :] held, const double[:, :, :] values, double[:, :, :] moments):
    require_layout(np.asarray(held), np.asarray(values), np.asarray(moments))
    cdef Py_ssize_t members = held.shape[0], columns = held.shape[2], row, part, start, count, m, i
    cdef double[::1] buffer = np.zeros(members * STEP)
    cdef double* run = &buffer[0]
    cdef const double* source
    cdef floating* target
    with nogil:
        for part in range((columns + RUN - 1) // RUN):
            start = part * RUN
            count = min(<Py_ssize_t>RUN, columns - start)
            for row in range(held.shape[1]):
                for i in range(count):
                    source = &values[start + i, row, 0]
                    for m in range(members):
                        run[m * STEP + i] = source[m]
                summarise(run, members, count, &moments[0, row, start], &moments[1, row, start])
                for m in range(members):
                    target = &held[m, row, start]
                    fetch(<const char*>target + held.strides[1], RUN * sizeof(floating))
                    for i in range(count):
                        target[i] = <floating>run[m * STEP + i]


def accumulate(
    const floating[:, :, :] values, const int64_t[:] columns, const int64_t[:] rows,
    const double[:] weights, const int64_t[:] targets, double[:, ::1] sums,
):
    cdef Py_ssize_t k, m, step = values.strides[2] // <Py_ssize_t>sizeof(floating)
    cdef const floating* source
    cdef double* target
    cdef double weight
    with nogil:
        for k in range(targets.shape[0]):
            source, target = &values[columns[k], rows[k], 0], &sums[targets[k], 0]
            weight = weights[k]
            for m in range(sums.shape[1]):
                target[m] += weight * source[m * step]
