"""Changes to each value's anomalies that keep its mean. A masked value is left as it is."""

from libc.math cimport isfinite, sqrt
from libc.string cimport memcmp

import numpy as np


cdef inline double average(int n, const double* a) noexcept nogil:
    """Taken about the first member, so that equal members have no anomalies."""
    cdef double total = 0
    cdef int i
    for i in range(n):
        total += a[i] - a[0]
    return a[0] + total / n


def scale(double[:, ::1] values, const double[:] factors):
    cdef int i, n = values.shape[1]
    cdef Py_ssize_t row
    cdef double mean
    with nogil:
        for row in range(values.shape[0]):
            mean = average(n, &values[row, 0])
            if isfinite(mean) and factors[row] != 1:
                for i in range(n):
                    values[row, i] = mean + factors[row] * (values[row, i] - mean)


def add(double[:, ::1] values, const double[:, ::1] noise, const double[:] amplitudes):
    cdef int i, n = values.shape[1]
    cdef Py_ssize_t row
    cdef double mean
    with nogil:
        for row in range(values.shape[0]):
            if amplitudes[row] and isfinite(average(n, &values[row, 0])):
                mean = average(n, &noise[row, 0])
                for i in range(n):
                    values[row, i] += amplitudes[row] * (noise[row, i] - mean)


def relax(double[:, ::1] values, const double[:, ::1] prior, double perturbations, double spread):
    cdef int i, n = values.shape[1]
    cdef Py_ssize_t row
    cdef double mean, before, old, new, factor
    cdef double* a
    cdef const double* x
    with nogil:
        for row in range(values.shape[0]):
            a, x = &values[row, 0], &prior[row, 0]
            mean, before = average(n, a), average(n, x)
            if not isfinite(mean + before) or not memcmp(a, x, n * sizeof(double)):
                continue
            old = new = 0
            for i in range(n):
                a[i] = (1 - perturbations) * (a[i] - mean) + perturbations * (x[i] - before)
                old += (x[i] - before) * (x[i] - before)
                new += a[i] * a[i]
            factor = 1 + spread * (sqrt(old / new) - 1) if spread and new > 0 else 1
            for i in range(n):
                a[i] = mean + factor * a[i]


def transform(double[:, ::1] values, const double[:, ::1] matrix):
    cdef int i, k, n = values.shape[1]
    cdef double[::1] work = np.empty(n)
    cdef double* total = &work[0]
    cdef const double* weights
    cdef Py_ssize_t row
    cdef double mean, x
    with nogil:
        for row in range(values.shape[0]):
            mean = average(n, &values[row, 0])
            if not isfinite(mean):
                continue
            for i in range(n):
                total[i] = 0
            for k in range(n):
                x, weights = values[row, k] - mean, &matrix[k, 0]
                for i in range(n):
                    total[i] += x * weights[i]
            for i in range(n):
                values[row, i] = mean + total[i]
