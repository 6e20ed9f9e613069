/* The instruction sets, and how a file compiles its functions for one of them without flags. */
#ifndef HPCDA_ISA_H
#define HPCDA_ISA_H

#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

enum { BASELINE, AVX2, AVX512 };

#if defined(__x86_64__)
#define HAS_X86 1
#if defined(ISA_AVX2) || defined(ISA_AVX512)
#include <immintrin.h>
#endif
#define CHOOSE_ISA(isa, name) \
    ((isa) == AVX512 ? name##_avx512 : (isa) == AVX2 ? name##_avx2 : name##_baseline)
#else
#define HAS_X86 0
#define CHOOSE_ISA(isa, name) name##_baseline
#endif

#define PRAGMA(text) _Pragma(#text)
#if defined(__clang__)
#define BEGIN_TARGET(set) PRAGMA(clang attribute push(__attribute__((target(set))), apply_to = function))
#define END_TARGET PRAGMA(clang attribute pop)
#else
#define BEGIN_TARGET(set) PRAGMA(GCC target(set))
#define END_TARGET
#endif

static inline int best_isa(void)
{
#if HAS_X86
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq"))
        return AVX512;
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
        return AVX2;
#endif
    return BASELINE;
}

#endif
