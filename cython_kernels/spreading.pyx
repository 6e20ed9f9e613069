"""Weighted sums of lattice nodes at scattered points, and transposed sums in a given order."""

from libc.stdint cimport int64_t

import numpy as np


def interpolate(
    const double[:, ::1] nodes, const int64_t[:, ::1] runs, const int64_t[::1] cell,
    const double[:, ::1] outer, const double[:, ::1] middle, const double[:, ::1] inner,
):
    cdef Py_ssize_t width = nodes.shape[1], across = middle.shape[1], i, a, b, c, m
    result = np.zeros((cell.shape[0], width))
    cdef double[:, ::1] out = result
    cdef const double* run
    cdef double* target
    cdef double share, weight, total
    with nogil:
        for i in range(cell.shape[0]):
            target = &out[i, 0]
            for a in range(outer.shape[1]):
                for b in range(across):
                    run, share = &nodes[runs[cell[i], a * across + b], 0], outer[i, a] * middle[i, b]
                    if width == 1:
                        total = 0
                        for c in range(inner.shape[1]):
                            total += inner[i, c] * run[c]
                        target[0] += share * total
                        continue
                    for c in range(inner.shape[1]):
                        weight = share * inner[i, c]
                        for m in range(width):
                            target[m] += weight * run[c * width + m]
    return result


def spread(
    const double[:, ::1] values, const int64_t[:, ::1] runs, const int64_t[::1] cell,
    const double[:, ::1] outer, const double[:, ::1] middle, const double[:, ::1] inner,
    double[:, ::1] nodes,
):
    cdef Py_ssize_t width = nodes.shape[1], across = middle.shape[1], i, a, b, c, m
    cdef const double* source
    cdef double* run
    cdef double share, weight
    with nogil:
        for i in range(cell.shape[0]):
            source = &values[i, 0]
            if width == 1 and source[0] == 0:  # most points are not observed
                continue
            for a in range(outer.shape[1]):
                for b in range(across):
                    run, share = &nodes[runs[cell[i], a * across + b], 0], outer[i, a] * middle[i, b]
                    if width == 1:
                        weight = share * source[0]
                        for c in range(inner.shape[1]):
                            run[c] += weight * inner[i, c]
                        continue
                    for c in range(inner.shape[1]):
                        weight = share * inner[i, c]
                        for m in range(width):
                            run[c * width + m] += weight * source[m]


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
