/* What local.pyx asks of the vectorised solvers.
 *
 * Symbols are those of hpcda/analysis/reference.py, where each filter is written out in NumPy.
 *
 * An observation is a row of `width` doubles, divided by its error and by sqrt(N - 1): the
 * innovation d, |y|^2, padding up to HEAD, the predicted anomalies y and, for the stochastic
 * methods, z = y + s. Both y and z are padded with zeros to `stride`, a multiple of eight. */
#ifndef HPCDA_LOCAL_API_H
#define HPCDA_LOCAL_API_H

#include "isa.h"

enum { TILE = 16, HEAD = 8, MOST_STEPS = 80 };
enum { LETKF, ENKF, PI };
enum { BOXCAR, GASPARI_COHN, GAUSSIAN };

/* f(C) = sum of weight[k] * inverse(C + shift[k] I); the count is a multiple of four. */
typedef struct {
    int count;
    const double *shift, *weight;
} Rule;

typedef struct {
    int method, members, stride, width;
    int exact_gain;     /* whether `pi` takes the gain of reference.gain in place of its own */
    int count;          /* observations; zero rows follow, up to a multiple of four */
    const double *rows; /* [count][width] */
} Problem;

/* Up to TILE columns that share one list of observations, each with its own taper. Arrays over
 * the members are [stride][TILE]. */
typedef struct {
    Problem problem;
    const double *taper; /* [count][TILE] */
    Rule rule, check;
    double *work;                          /* tile_work(stride, count) doubles */
    double tolerance[TILE];                /* set by begin */
    int solved[TILE];                      /* in: lanes to solve; out: those that converged */
    double *Xf, *Xa;                       /* one value's anomalies in each lane */
    double *pull;                          /* Xf G Y, or NULL if it is not wanted */
    double increment[TILE];                /* Xf w */
    double flops; /* products add theirs */
} Tile;

/* One site's weights: Xa = Xf W, and the mean moves by Xf w, where w = G d and G is the filter's
 * gain in ensemble space. The mixture moves member i by Xf G (d - Y[:, i]), so it needs G Y too.
 * Matrices are [stride][stride]. */
typedef struct {
    double *W, *w, *GY;              /* GY may be NULL */
    double *work;                    /* MATRIX_WORK matrices */
    double flops;                    /* products and inversions add theirs */
} Matrices;

enum { MATRIX_WORK = 6 };

typedef struct {
    int shape;
    double radius;    /* where it ends */
    double sphere;    /* the sphere's radius; 0 on a plane */
    double period[3]; /* 0 where there is none */
} Taper;

typedef struct {
    void (*horizontal)(const Taper *, const double *radii, int each, const double *points,
                       const double *point, double *out);
    void (*vertical)(const Taper *, const double *radii, int each, const double *levels,
                     double level, const double *in, double *out);
    void (*begin)(Tile *);
    void (*solve)(Tile *);
    int (*matrices)(const Problem *, Matrices *);
    void (*apply)(int rows, int stride, const double *x, const double *matrix, double *out);
} Solvers;

extern const Solvers solvers_baseline, solvers_avx2, solvers_avx512;

static inline Solvers solvers_for(int isa) { return CHOOSE_ISA(isa, solvers); }

static inline size_t tile_work(int stride, int count)
{
    size_t steps = MOST_STEPS + 2;
    return TILE * ((steps + 2) * stride + steps * (steps + 1) / 2 + 6 * steps + count + 4);
}

#endif
