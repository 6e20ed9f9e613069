/* A convolution along one axis of a slab, whose inputs are found through a table. */
#ifndef HPCDA_STENCIL_API_H
#define HPCDA_STENCIL_API_H

#include "isa.h"

enum { BLOCK = 4 }; /* outputs that share each input once it is loaded */

typedef struct {
    const double *values, *ghosts; /* rows of `width`; a table entry from `owned` up is a ghost */
    int64_t owned, width;
    const int64_t *table;
    const double *taps; /* with BLOCK - 1 zeros before and after */
    int64_t count;      /* taps */
    double *out;
    /* Steps in the table and in the output's columns: along the axis, and between lines. */
    int64_t table_step, table_line, out_step, out_line, lines;
    const double **inputs; /* work: count + BLOCK pointers */
} Stencil;

/* Output i of each line, for start <= i < stop, is the sum of taps[k] * input (i + k). */
typedef void Sweep(const Stencil *, int64_t start, int64_t stop);
Sweep sweep_baseline, sweep_avx2, sweep_avx512;

static inline void sweep_with(int isa, const Stencil *stencil, int64_t start, int64_t stop)
{
    CHOOSE_ISA(isa, sweep)(stencil, start, stop);
}

#endif
