"""Sums of doubles without rounding error, in a fixed-point number that spans their whole range.

The number is held as 32-bit digits in 64-bit limbs, so ranks can add theirs as integers. Three
more slots count NaN, +inf and -inf.
"""

from libc.math cimport INFINITY, NAN, ldexp
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcpy

import numpy as np

cdef enum:
    DIGITS = 68
    NANS = 68
    ABOVE = 69
    BELOW = 70
    SLOTS = 71

cdef uint64_t MASK = 0xFFFFFFFFU


cdef inline void add(int64_t* limbs, double value) noexcept nogil:
    cdef uint64_t bits, mantissa, upper
    memcpy(&bits, &value, 8)
    cdef int exponent = (bits >> 52) & 0x7FF
    cdef int64_t sign = 1 - 2 * <int64_t>(bits >> 63)
    mantissa = bits & ((<uint64_t>1 << 52) - 1)
    if exponent == 0x7FF:
        limbs[NANS if mantissa else (ABOVE if sign > 0 else BELOW)] += 1
        return
    if exponent:
        mantissa |= <uint64_t>1 << 52
        exponent -= 1
    cdef int digit = exponent >> 5, shift = exponent & 31
    upper = mantissa >> (32 - shift)
    limbs[digit] += sign * <int64_t>((mantissa << shift) & MASK)
    limbs[digit + 1] += sign * <int64_t>(upper & MASK)
    limbs[digit + 2] += sign * <int64_t>(upper >> 32)


cdef void carry(int64_t* limbs) noexcept nogil:
    cdef int k
    for k in range(DIGITS - 1):
        limbs[k + 1] += limbs[k] >> 32
        limbs[k] &= MASK


cdef double to_double(int64_t* limbs) noexcept nogil:
    if limbs[NANS] or (limbs[ABOVE] and limbs[BELOW]):
        return NAN
    if limbs[ABOVE] or limbs[BELOW]:
        return INFINITY if limbs[ABOVE] else -INFINITY
    cdef int k, top = DIGITS - 1, spare = 0
    cdef double sign = 1
    carry(limbs)
    if limbs[top] < 0:
        sign = -1
        for k in range(DIGITS):
            limbs[k] = -limbs[k]
        carry(limbs)
    while top > 1 and limbs[top] == 0:
        top -= 1
    cdef uint64_t lead = (<uint64_t>limbs[top] << 32) | <uint64_t>limbs[top - 1], rest
    if top > 1:
        # Fill 64 bits, and let the lowest say whether anything follows: the cast then rounds right.
        while not (lead << spare) >> 63:
            spare += 1
        rest = <uint64_t>limbs[top - 2] << spare
        lead = (lead << spare) | (rest >> 32) | ((rest & MASK) != 0)
        for k in range(top - 2):
            lead |= limbs[k] != 0
    return sign * ldexp(<double>lead, 32 * (top - 1) - spare - 1074)


def accumulate(const double[:, ::1] terms):
    result = np.zeros((terms.shape[1], SLOTS), np.int64)
    cdef int64_t[:, ::1] limbs = result
    cdef Py_ssize_t i, k
    with nogil:
        for i in range(terms.shape[0]):
            for k in range(terms.shape[1]):
                add(&limbs[k, 0], terms[i, k])
            if (i + 1) % (1 << 30) == 0 or i + 1 == terms.shape[0]:
                for k in range(terms.shape[1]):
                    carry(&limbs[k, 0])
    return result


def rounded(int64_t[:, ::1] limbs):
    result = np.empty(limbs.shape[0])
    cdef double[::1] out = result
    cdef Py_ssize_t k
    with nogil:
        for k in range(limbs.shape[0]):
            out[k] = to_double(&limbs[k, 0])
    return result
