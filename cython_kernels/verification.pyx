"""Each point's terms of the ensemble scores."""

from libc.math cimport fabs
from libc.stdint cimport int64_t

import numpy as np

# A value past this has blown up, although it is still finite.
cdef double LARGEST = 1e50
BLOWN_UP = LARGEST


cdef inline bint summarise(const double* x, int n, double* mean, double* variance) noexcept nogil:
    cdef double total = 0, squares = 0
    cdef int m
    for m in range(n):
        total += x[m]
    total /= n
    for m in range(n):
        squares += (x[m] - total) * (x[m] - total)
    mean[0], variance[0] = total, squares / max(n - 1, 1)
    return fabs(total) < LARGEST and variance[0] < LARGEST * LARGEST


def against_truth(const double[:, ::1] values, const double[::1] truth, int64_t[::1] ranks):
    cdef int m, k, below, n = values.shape[1]
    result = np.zeros((values.shape[0], 4))
    cdef double[:, ::1] terms = result
    cdef double[::1] work = np.empty(n)
    cdef double* apart = &work[0]
    cdef const double* x
    cdef double mean, variance, crps
    cdef Py_ssize_t i
    cdef bint known = truth is not None, probabilistic = known and ranks is not None
    with nogil:
        for i in range(values.shape[0]):
            x = &values[i, 0]
            if not summarise(x, n, &mean, &variance):
                continue
            terms[i, 0], terms[i, 1] = 1, variance
            if known:
                terms[i, 2] = (mean - truth[i]) * (mean - truth[i])
            if probabilistic:
                below, crps = 0, 0
                for m in range(n):
                    below += x[m] < truth[i]
                    apart[m] = 0
                for k in range(1, n):
                    for m in range(k):
                        apart[m] += fabs(x[m] - x[k])
                for m in range(n):
                    crps += n * fabs(x[m] - truth[i]) - apart[m]
                terms[i, 3] = crps / (<double>n * n)
                ranks[below] += 1
    return result


def innovations(const double[:, ::1] predicted, const double[::1] value, const double[::1] error):
    result = np.empty((predicted.shape[0], 5))
    cdef double[:, ::1] terms = result
    cdef double mean, variance, d
    cdef Py_ssize_t j
    with nogil:
        for j in range(predicted.shape[0]):
            summarise(&predicted[j, 0], predicted.shape[1], &mean, &variance)
            d, variance = value[j] - mean, variance + error[j] * error[j]
            terms[j, 0], terms[j, 1], terms[j, 2] = 1, d, d * d
            terms[j, 3], terms[j, 4] = variance, d * d / variance
    return result
