#define ISA_AVX2
#define EXPORTED move_avx2
#include "api.h"
#if HAS_X86
BEGIN_TARGET("avx2,fma")
#include "move.h"
END_TARGET
#endif
