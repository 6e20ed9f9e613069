"""Convolution along one axis of a slab and its halo."""

from libc.stdint cimport int64_t

import numpy as np

cdef extern from "stencil/api.h" nogil:
    enum:
        BLOCK

    ctypedef struct Stencil:
        const double* values
        const double* ghosts
        int64_t owned, width
        const int64_t* table
        const double* taps
        int64_t count
        double* out
        int64_t table_step, table_line, out_step, out_line, lines
        const double** inputs

    void sweep_with(int isa, const Stencil* stencil, int64_t start, int64_t stop)


def sweep(
    const double[:, ::1] values, const double[:, ::1] ghosts, const int64_t[:, ::1] table,
    const double[::1] taps, int axis, int64_t start, int64_t stop, double[:, ::1] out, int isa,
):
    cdef int64_t k, count = taps.shape[0], across = table.shape[1]
    cdef double[::1] padded = np.zeros(count + 2 * (BLOCK - 1))
    cdef size_t[::1] inputs = np.empty(count + BLOCK, np.uintp)
    cdef Stencil s
    for k in range(count):
        padded[BLOCK - 1 + k] = taps[k]
    s.values, s.ghosts, s.out = &values[0, 0], &ghosts[0, 0], &out[0, 0]
    s.owned, s.width = values.shape[0], values.shape[1]
    s.table, s.taps, s.count = &table[0, 0], &padded[0], count
    s.inputs, s.lines = <const double**>&inputs[0], table.shape[1 - axis]
    if axis == 0:
        s.table_step, s.table_line, s.out_step, s.out_line = across, 1, across, 1
    else:
        s.table_step, s.table_line, s.out_step, s.out_line = 1, across, 1, across - count + 1
    with nogil:
        sweep_with(isa, &s, start, stop)
