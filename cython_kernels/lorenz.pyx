"""Runge-Kutta steps of the Lorenz (1963) and Lorenz (1996) models, for all members at once."""

from libc.stdint cimport int64_t
from libc.string cimport memcpy

import numpy as np

# Each of the four stages reads two points behind and one ahead.
cdef enum:
    BEHIND = 8
    AHEAD = 4
    RUN = 128  # points stepped together, few enough to stay in cache

HALO = (BEHIND, AHEAD)

cdef double[4] SHARE = [1.0 / 6, 1.0 / 3, 1.0 / 3, 1.0 / 6]
cdef double[4] REACH = [0.5, 0.5, 1.0, 0.0]


def step96(
    const double[:, ::1] values, const double[:, ::1] ghosts, const int64_t[::1] index,
    const double[::1] forcing, double dt,
):
    cdef Py_ssize_t n = values.shape[1], points = values.shape[0], first = 0, count, i, m
    result = np.empty((points, n))
    cdef double[:, ::1] out = result
    cdef double[:, :, ::1] work = np.empty((4, min(points, RUN) + BEHIND + AHEAD, n))
    cdef double* start = &work[0, 0, 0]
    cdef double* total = &work[1, 0, 0]
    cdef double* now
    cdef double* ahead
    cdef const double* source
    cdef double share, reach
    cdef int stage
    with nogil:
        while first < points:
            count = min(points - first, RUN) + BEHIND + AHEAD
            for i in range(count):
                m = index[first + i]
                source = &values[m, 0] if m < points else &ghosts[m - points, 0]
                memcpy(start + i * n, source, n * sizeof(double))
            memcpy(total, start, count * n * sizeof(double))
            now = start
            for stage in range(4):
                ahead, share, reach = &work[2 + stage % 2, 0, 0], dt * SHARE[stage], dt * REACH[stage]
                for i in range(2 * (stage + 1), count - stage - 1):
                    stage96(n, now + i * n, start + i * n, &forcing[0], share, reach, total + i * n,
                            ahead + i * n)
                now = ahead
            memcpy(&out[first, 0], total + BEHIND * n, (count - BEHIND - AHEAD) * n * sizeof(double))
            first += RUN
    return result


cdef inline void stage96(
    Py_ssize_t n, const double* x, const double* start, const double* forcing, double share,
    double reach, double* total, double* ahead,
) noexcept nogil:
    cdef Py_ssize_t m
    for m in range(n):
        ahead[m] = (x[m + n] - x[m - 2 * n]) * x[m - n] - x[m] + forcing[m]
    for m in range(n):
        total[m] += share * ahead[m]
        ahead[m] = start[m] + reach * ahead[m]


def steps63(double[:, ::1] values, double sigma, double rho, double beta, double dt, int steps):
    cdef double[3] x, total, slope
    cdef Py_ssize_t m
    cdef int _, stage, i
    with nogil:
        for m in range(values.shape[1]):
            for _ in range(steps):
                for i in range(3):
                    x[i] = total[i] = values[i, m]
                for stage in range(4):
                    slope[0] = sigma * (x[1] - x[0])
                    slope[1] = x[0] * (rho - x[2]) - x[1]
                    slope[2] = x[0] * x[1] - beta * x[2]
                    for i in range(3):
                        total[i] += dt * SHARE[stage] * slope[i]
                        x[i] = values[i, m] + dt * REACH[stage] * slope[i]
                for i in range(3):
                    values[i, m] = total[i]
