/* Move one row's values between the order of the files and that of the analysis. */
#ifndef HPCDA_HELD_API_H
#define HPCDA_HELD_API_H

#include "isa.h"

enum {
    RUN = 64, /* columns that are moved at once */
    STEP = 72 /* between members in the buffer; a power of two would crowd a few cache sets */
};

typedef struct {
    char *held;            /* the first member's columns, in floats if `single` and else doubles */
    double *values;        /* the first column's members */
    double *mean, *spread; /* by column */
    double *buffer;        /* work: members * STEP */
    int64_t member_bytes, column_step, members, columns;
    int64_t ahead; /* the bytes from `held` to what the next call will want */
    int single;
} Run;

/* Widen from `held` to `values`, or else narrow the other way; both give the moments. */
typedef void Move(const Run *, int widens);
Move move_baseline, move_avx2;

static inline void move_with(int isa, const Run *run, int widens)
{
#if HAS_X86 /* memory sets the pace, so wider vectors would gain nothing */
    if (isa != BASELINE) {
        move_avx2(run, widens);
        return;
    }
#endif
    move_baseline(run, widens);
}

#endif
