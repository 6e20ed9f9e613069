"""Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011), and normal draws by Box-Muller."""

from libc.math cimport M_PI, cos, log, sin, sqrt
from libc.stdint cimport int64_t, uint32_t, uint64_t

import numpy as np


cdef inline void scramble(uint32_t* c, uint32_t k0, uint32_t k1) noexcept nogil:
    cdef uint64_t low, high
    cdef int _
    for _ in range(10):
        low = <uint64_t>0xD2511F53U * c[0]
        high = <uint64_t>0xCD9E8D57U * c[2]
        c[0] = <uint32_t>(high >> 32) ^ c[1] ^ k0
        c[1] = <uint32_t>high
        c[2] = <uint32_t>(low >> 32) ^ c[3] ^ k1
        c[3] = <uint32_t>low
        k0 += 0x9E3779B9U
        k1 += 0xBB67AE85U


cdef inline void two_uniforms(
    uint32_t seed, uint32_t purpose, uint32_t cycle, uint64_t index, uint32_t pair, double* out
) noexcept nogil:
    cdef uint32_t[4] c = [<uint32_t>index, <uint32_t>(index >> 32), pair, cycle]
    cdef int half
    scramble(c, seed, purpose)
    for half in range(2):  # 52 bits and a half: never 0, never 1
        out[half] = (
            <int64_t>((<uint64_t>c[2 * half] << 20) | (c[2 * half + 1] >> 12)) + 0.5
        ) / 4503599627370496.0


def block(counter, key):
    cdef uint32_t[4] c = counter
    scramble(c, key[0], key[1])
    return (c[0], c[1], c[2], c[3])


def uniform(uint32_t seed, uint32_t purpose, uint32_t cycle, const int64_t[::1] indices):
    result = np.empty(indices.shape[0])
    cdef double[::1] out = result
    cdef double[2] u
    cdef Py_ssize_t i
    with nogil:
        for i in range(indices.shape[0]):
            two_uniforms(seed, purpose, cycle, indices[i], 0, u)
            out[i] = u[0]
    return result


def normal(
    uint32_t seed, uint32_t purpose, uint32_t cycle, const int64_t[::1] indices, int members,
    bint centred,
):
    result = np.empty((indices.shape[0], members))
    cdef double[:, ::1] out = result
    cdef double[2] u
    cdef double radius, mean
    cdef Py_ssize_t i
    cdef int m
    with nogil:
        for i in range(indices.shape[0]):
            for m in range(0, members, 2):
                two_uniforms(seed, purpose, cycle, indices[i], m // 2, u)
                radius = sqrt(-2 * log(u[0]))
                out[i, m] = radius * cos(2 * M_PI * u[1])
                if m + 1 < members:
                    out[i, m + 1] = radius * sin(2 * M_PI * u[1])
            if centred:
                mean = 0
                for m in range(members):
                    mean += out[i, m]
                mean /= members
                for m in range(members):
                    out[i, m] -= mean
    return result
