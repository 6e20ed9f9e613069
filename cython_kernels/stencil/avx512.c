#define ISA_AVX512
#define EXPORTED sweep_avx512
#include "api.h"
#if HAS_X86
BEGIN_TARGET("avx512f,avx512dq,avx2,fma")
#include "sweep.h"
END_TARGET
#endif
