"""Work on members that are held as files have them: member by member, in either precision.

The sums run over the members in the order of rows.pyx, so both give the same bits.
"""

from cython cimport floating
from libc.stdint cimport int64_t

import numpy as np

cdef extern from "held/api.h" nogil:
    enum:
        RUN
        STEP

    ctypedef struct Run:
        char* held
        double* values
        double* mean
        double* spread
        double* buffer
        int64_t member_bytes, column_step, members, columns, ahead
        int single

    void move_with(int isa, const Run* run, int widens)


def move(
    floating[:, :, :] held, double[:, :, :] values, double[:, :, :] moments, bint widens, int isa
):
    cdef Py_ssize_t members = held.shape[0], rows = held.shape[1], columns = held.shape[2]
    arrays = [np.asarray(held), np.asarray(values), np.asarray(moments)]
    if arrays[1].shape != (columns, rows, members) or arrays[2].shape != (2, rows, columns):
        raise ValueError("the arrays do not have matching shapes")
    if any([each.shape[2] > 1 and each.strides[2] != each.itemsize for each in arrays]):
        raise ValueError("the last axis must be contiguous")
    cdef double[::1] buffer = np.zeros(members * STEP)
    cdef Py_ssize_t part, row, start
    cdef Run run
    run.buffer, run.members, run.single = &buffer[0], members, floating is float
    run.member_bytes, run.column_step = held.strides[0], values.strides[0] // 8
    with nogil:
        for part in range((columns + RUN - 1) // RUN):
            start = part * RUN
            run.columns = min(<Py_ssize_t>RUN, columns - start)
            for row in range(rows):
                run.held, run.values = <char*>&held[0, row, start], &values[start, row, 0]
                run.mean, run.spread = &moments[0, row, start], &moments[1, row, start]
                run.ahead = held.strides[1]
                if row + 1 == rows:
                    run.ahead = RUN * <Py_ssize_t>sizeof(floating) - row * held.strides[1]
                move_with(isa, &run, widens)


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
