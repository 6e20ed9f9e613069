/* One vector type and its operations, for the instruction set that the including file names
 * (ISA_AVX512, ISA_AVX2 or neither, which is NEON on 64-bit ARM). Every lane does the same
 * arithmetic in the same order, so a value never depends on its lane or on its neighbours. */
#ifndef HPCDA_VECTOR_H
#define HPCDA_VECTOR_H

#if defined(ISA_AVX512)
#define LANES 8
#define REGISTERS 32
#define FMA(a, b, c) _mm512_fmadd_pd(a, b, c)
#define SPLAT(a) _mm512_set1_pd(a)
#define SCALAR_FMA(a, b, c) __builtin_fma(a, b, c)
#elif defined(ISA_AVX2)
#define LANES 4
#define REGISTERS 16
#define FMA(a, b, c) _mm256_fmadd_pd(a, b, c)
#define SPLAT(a) _mm256_set1_pd(a)
#define SCALAR_FMA(a, b, c) __builtin_fma(a, b, c)
#elif defined(__aarch64__)
#include <arm_neon.h>
#define LANES 2
#define REGISTERS 32
#define FMA(a, b, c) ((vec)vfmaq_f64((float64x2_t)(c), (float64x2_t)(a), (float64x2_t)(b)))
#define SPLAT(a) ((vec)vdupq_n_f64(a))
#define SCALAR_FMA(a, b, c) __builtin_fma(a, b, c)
#else
#define LANES 2
#define REGISTERS 16
#define FMA(a, b, c) ((a) * (b) + (c))
#define SPLAT(a) ((vec){a, a})
#define SCALAR_FMA(a, b, c) ((a) * (b) + (c))
#endif

#define WIDEST (REGISTERS == 32 ? 5 : 3) /* vectors in a row of a register block */

/* Variables take the intrinsics' own type: with any other, gcc holds each sum in two registers. */
#if LANES == 8
typedef __m512d vec;
#elif LANES == 4
typedef __m256d vec;
#else
typedef double vec __attribute__((vector_size(16), may_alias));
#endif
typedef double unaligned __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
typedef int64_t bits __attribute__((vector_size(8 * LANES), aligned(8), may_alias));

#define AT(pointer) (*(unaligned *)(pointer))
#define INLINE static inline __attribute__((always_inline))
#if defined(__clang__)
#define APART static __attribute__((noinline))
#else /* A function that has all the registers to itself. Copies of it would only slow the build. */
#define APART static __attribute__((noinline, noclone))
#endif
#define UNROLL _Pragma("GCC unroll 16")

/* Call BODY(k) with k = min(count, WIDEST) as a constant, so that its loops unroll. */
#define WITH_CONSTANT(count, BODY) \
    switch ((count) < WIDEST ? (count) : WIDEST) { \
    case 1: BODY(1); break; \
    case 2: BODY(2); break; \
    case 3: BODY(3); break; \
    case 4: BODY(4); break; \
    default: BODY(5); \
    }

/* out[0] and out[1] become the sums of the lanes of a and of b. */
INLINE void sum_lanes_of_two(vec a, vec b, double *out)
{
#if LANES == 8
    __m512d pairs = _mm512_unpacklo_pd(a, b) + _mm512_unpackhi_pd(a, b);
    __m256d half = _mm512_castpd512_pd256(pairs) + _mm512_extractf64x4_pd(pairs, 1);
#elif LANES == 4
    __m256d half = _mm256_unpacklo_pd(a, b) + _mm256_unpackhi_pd(a, b);
#endif
#if LANES > 2
    _mm_storeu_pd(out, _mm256_castpd256_pd128(half) + _mm256_extractf128_pd(half, 1));
#else
    out[0] = a[0] + a[1], out[1] = b[0] + b[1];
#endif
}

INLINE double sum_lanes(vec a)
{
    double both[2];
    sum_lanes_of_two(a, a, both);
    return both[0];
}

/* `a` with zeros in its first `count` lanes; count is from 0 to LANES. */
INLINE vec without_first(vec a, int count)
{
    static const int64_t keep[16] = {0, 0, 0, 0, 0, 0, 0, 0, -1, -1, -1, -1, -1, -1, -1, -1};
    return (vec)((bits)a & *(const bits *)(keep + 8 - count));
}

/* out[j][i] = in[i][j] for a block of four by four, whose rows start the given steps apart. */
INLINE void transpose_four(const double *in, ptrdiff_t in_row, double *out, ptrdiff_t out_row)
{
#if LANES > 2
    UNROLL for (int j = 0; j < 4; j += 2) {
        __m256d rows[2];
        UNROLL for (int i = 0; i < 2; i++)
            rows[i] = _mm256_insertf128_pd(_mm256_castpd128_pd256(_mm_loadu_pd(in + i * in_row + j)),
                                           _mm_loadu_pd(in + (i + 2) * in_row + j), 1);
        _mm256_storeu_pd(out + j * out_row, _mm256_unpacklo_pd(rows[0], rows[1]));
        _mm256_storeu_pd(out + (j + 1) * out_row, _mm256_unpackhi_pd(rows[0], rows[1]));
    }
#else
    UNROLL for (int i = 0; i < 4; i++)
        UNROLL for (int j = 0; j < 4; j++)
            out[j * out_row + i] = in[i * in_row + j];
#endif
}

#endif
