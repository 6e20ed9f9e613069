"""The derivative of one Runge-Kutta step of the Lorenz models, and its transpose."""

import numpy as np

# The transpose reads the state up to 11 points away. Values nearer to the ends are not used.
cdef enum:
    WIDTH = 12

HALO = WIDTH

cdef double[4] SHARE = [1.0 / 6, 1.0 / 3, 1.0 / 3, 1.0 / 6]
cdef double[4] REACH = [0.5, 0.5, 1.0, 0.0]


def step96(
    const double[::1] state, const double[:, ::1] change, double forcing, double dt, bint transpose
):
    cdef Py_ssize_t n = state.shape[0], i, m
    result = np.empty((n - 2 * WIDTH, change.shape[1]))
    cdef double[:, ::1] out = result, work = np.zeros((7, n))
    cdef double* now = &work[4, 0]
    cdef double* slope = &work[5, 0]
    cdef double* total = &work[6, 0]
    cdef double* x
    cdef int stage
    with nogil:
        for i in range(n):
            work[0, i] = state[i]
        for stage in range(3):
            x = &work[stage, 0]
            for i in range(2, n - 2):
                work[stage + 1, i] = state[i] + dt * REACH[stage] * (
                    (x[i + 1] - x[i - 2]) * x[i - 1] - x[i] + forcing
                )
        for m in range(change.shape[1]):
            for i in range(n):
                now[i] = total[i] = change[i, m]
            for stage in range(4):
                if transpose:
                    x = &work[3 - stage, 0]
                    for i in range(n):
                        now[i] = dt * (SHARE[3 - stage] * change[i, m] + REACH[3 - stage] * slope[i])
                    for i in range(2, n - 2):
                        slope[i] = (now[i - 1] * x[i - 2] - now[i + 2] * x[i + 1]
                                    + now[i + 1] * (x[i + 2] - x[i - 1]) - now[i])
                        total[i] += slope[i]
                else:
                    x = &work[stage, 0]
                    for i in range(2, n - 2):
                        slope[i] = ((now[i + 1] - now[i - 2]) * x[i - 1]
                                    + (x[i + 1] - x[i - 2]) * now[i - 1] - now[i])
                    for i in range(2, n - 2):
                        total[i] += dt * SHARE[stage] * slope[i]
                        now[i] = change[i, m] + dt * REACH[stage] * slope[i]
            for i in range(n - 2 * WIDTH):
                out[i, m] = total[i + WIDTH]
            for i in range(n):
                slope[i] = 0
    return result


def jacobian63(const double[::1] state, double sigma, double rho, double beta, double dt):
    result = np.eye(3)
    cdef double[:, ::1] out = result
    cdef double[3] x, v, slope, change
    cdef int column, stage, i
    for column in range(3):
        for i in range(3):
            x[i], v[i] = state[i], i == column
        for stage in range(4):
            slope[0] = sigma * (x[1] - x[0])
            slope[1] = x[0] * (rho - x[2]) - x[1]
            slope[2] = x[0] * x[1] - beta * x[2]
            change[0] = sigma * (v[1] - v[0])
            change[1] = v[0] * (rho - x[2]) - x[0] * v[2] - v[1]
            change[2] = v[0] * x[1] + x[0] * v[1] - beta * v[2]
            for i in range(3):
                out[i, column] += dt * SHARE[stage] * change[i]
                x[i] = state[i] + dt * REACH[stage] * slope[i]
                v[i] = (i == column) + dt * REACH[stage] * change[i]
    return result
