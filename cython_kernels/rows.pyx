"""Work on rows of members: halo packing, interpolation and ensemble moments."""

from libc.stdint cimport int64_t
from libc.string cimport memcpy

import numpy as np


cdef inline const double* find(
    const double[:, ::1] values, const double[:, ::1] ghosts, int64_t index
) noexcept nogil:
    return &values[index, 0] if index < values.shape[0] else &ghosts[index - values.shape[0], 0]


def pack(const double[:, ::1] values, const int64_t[::1] index):
    return unpack(values, values, index, 0.0)


def unpack(
    const double[:, ::1] values, const double[:, ::1] ghosts, const int64_t[::1] index, double fill
):
    cdef Py_ssize_t i, m, width = values.shape[1]
    result = np.empty((index.shape[0], width))
    cdef double[:, ::1] out = result
    with nogil:
        for i in range(index.shape[0]):
            if index[i] >= 0:
                memcpy(&out[i, 0], find(values, ghosts, index[i]), width * sizeof(double))
            else:
                for m in range(width):
                    out[i, m] = fill
    return result


def combine(
    const double[:, ::1] values, const double[:, ::1] ghosts, const int64_t[:, ::1] index,
    const double[:, ::1] weights,
):
    cdef Py_ssize_t i, k, m, width = values.shape[1]
    result = np.zeros((index.shape[0], width))
    cdef double[:, ::1] out = result
    cdef const double* row
    cdef double weight
    with nogil:
        for i in range(index.shape[0]):
            for k in range(index.shape[1]):
                weight = weights[i, k]
                if weight != 0 and index[i, k] >= 0:
                    row = find(values, ghosts, index[i, k])
                    for m in range(width):
                        out[i, m] += weight * row[m]
    return result


def moments(const double[:, ::1] values):
    cdef Py_ssize_t i, m, members = values.shape[1]
    result = np.empty((2, values.shape[0]))
    cdef double[:, ::1] out = result
    cdef double total, mean
    with nogil:
        for i in range(values.shape[0]):
            total = 0
            for m in range(members):  # about the first member, so that equal members are exact
                total += values[i, m] - values[i, 0]
            mean = values[i, 0] + total / members
            total = 0
            for m in range(members):
                total += (values[i, m] - mean) * (values[i, m] - mean)
            out[0, i] = mean
            out[1, i] = total / max(members - 1, 1)
    return result
