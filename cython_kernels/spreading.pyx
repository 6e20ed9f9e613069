"""Weighted sums of lattice nodes at scattered points, and transposed sums in a given order."""

from libc.stdint cimport int64_t
from libc.string cimport memset

import numpy as np

cdef extern from *:
    """
    static inline void add_multiple(
        double *restrict target, double factor, const double *restrict source, Py_ssize_t count)
    {
        for (Py_ssize_t k = 0; k < count; k++)
            target[k] += factor * source[k];
    }
    """
    void add_multiple(double*, double, const double*, Py_ssize_t) nogil


def interpolate(
    const double[:, ::1] nodes, const int64_t[:, ::1] runs, const int64_t[::1] cell,
    const double[:, ::1] outer, const double[:, ::1] middle, const double[:, ::1] inner,
):
    """A run of nodes along the inner axis is contiguous, so whole runs are summed first."""
    cdef Py_ssize_t width = nodes.shape[1], across = middle.shape[1], i, a, b, c
    cdef Py_ssize_t length = inner.shape[1] * width
    result = np.zeros((cell.shape[0], width))
    cdef double[:, ::1] out = result
    cdef double[::1] line = np.empty(length)
    cdef const double* run
    with nogil:
        for i in range(cell.shape[0]):
            memset(&line[0], 0, length * sizeof(double))
            for a in range(outer.shape[1]):
                for b in range(across):
                    run = &nodes[runs[cell[i], a * across + b], 0]
                    add_multiple(&line[0], outer[i, a] * middle[i, b], run, length)
            for c in range(inner.shape[1]):
                add_multiple(&out[i, 0], inner[i, c], &line[c * width], width)
    return result


def spread(
    const double[:, ::1] values, const int64_t[:, ::1] runs, const int64_t[::1] cell,
    const double[:, ::1] outer, const double[:, ::1] middle, const double[:, ::1] inner,
    double[:, ::1] nodes,
):
    """The transpose of `interpolate`, added to `nodes`."""
    cdef Py_ssize_t width = nodes.shape[1], across = middle.shape[1], i, a, b, c, m
    cdef Py_ssize_t length = inner.shape[1] * width
    cdef double[::1] line = np.empty(length)
    cdef double* run
    with nogil:
        for i in range(cell.shape[0]):
            m = 0
            while m < width and values[i, m] == 0:
                m += 1
            if m == width:  # most points are not observed
                continue
            for c in range(inner.shape[1]):
                for m in range(width):
                    line[c * width + m] = inner[i, c] * values[i, m]
            for a in range(outer.shape[1]):
                for b in range(across):
                    run = &nodes[runs[cell[i], a * across + b], 0]
                    add_multiple(run, outer[i, a] * middle[i, b], &line[0], length)


def add_rows(
    const double[:, ::1] values, const int64_t[::1] source, const int64_t[::1] target,
    double[:, ::1] out,
):
    cdef Py_ssize_t k, m
    with nogil:
        for k in range(source.shape[0]):
            for m in range(values.shape[1]):
                out[target[k], m] += values[source[k], m]


def multiply(const double[:, ::1] matrix, const double[:, :, ::1] values):
    cdef Py_ssize_t i, j, k, m
    result = np.zeros((values.shape[0], matrix.shape[0], values.shape[2]))
    cdef double[:, :, ::1] out = result
    with nogil:
        for i in range(values.shape[0]):
            for j in range(matrix.shape[0]):
                for k in range(matrix.shape[1]):
                    if matrix[j, k] != 0:
                        for m in range(values.shape[2]):
                            out[i, j, m] += matrix[j, k] * values[i, k, m]
    return result
