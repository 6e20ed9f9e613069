/* One vector type and its operations, for the instruction set that the including file names
 * (ISA_AVX512, ISA_AVX2 or neither). Every lane does the same arithmetic in the same order, so
 * a value never depends on its lane or on its neighbours. */
#ifndef HPCDA_VECTOR_H
#define HPCDA_VECTOR_H

#if defined(ISA_AVX512)
#define LANES 8
#define WIDEST 5 /* vectors in a row of a register block */
#define FMA(a, b, c) _mm512_fmadd_pd(a, b, c)
#define SPLAT(a) _mm512_set1_pd(a)
#define SCALAR_FMA(a, b, c) __builtin_fma(a, b, c)
#elif defined(ISA_AVX2)
#define LANES 4
#define WIDEST 3
#define FMA(a, b, c) _mm256_fmadd_pd(a, b, c)
#define SPLAT(a) _mm256_set1_pd(a)
#define SCALAR_FMA(a, b, c) __builtin_fma(a, b, c)
#else
#define LANES 2
#define WIDEST 3
#define FMA(a, b, c) ((a) * (b) + (c))
#define SPLAT(a) ((vec){a, a})
#define SCALAR_FMA(a, b, c) ((a) * (b) + (c))
#endif

typedef double vec __attribute__((vector_size(8 * LANES), aligned(8), may_alias));

#define AT(pointer) (*(vec *)(pointer))
#define INLINE static inline __attribute__((always_inline))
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

#endif
