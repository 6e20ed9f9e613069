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

enum { TILE = 16, HEAD = 8, MOST_STEPS = 80, MOST_NODES = 160 };
enum { CHUNK = 32 };              /* values of one site that are analysed at once */
enum { ALL_VALUES = 0x7fffffff }; /* a count of values that asks for the whole matrix W */
enum { CHEAPEST, KRYLOV, MEMBERS, OBSERVATIONS, LAPACK }; /* the solver that a caller asks for */
enum { LETKF, ENKF, PI };
enum { BOXCAR, GASPARI_COHN, GAUSSIAN };

/* The largest trace of Y'Y that each solver takes. Krylov's rules end there. The direct solver forms
 * Y'Y, whose rounding moves the members by up to 2e-16 max(1, |w|) times the trace, in spreads. */
#define KRYLOV_TRACE 1e5
#define DIRECT_TRACE 3e7

/* f(C) = sum of weight[k] * inverse(C + shift[k] I), for eigenvalues up to `top`. With `slope` for
 * the weights it gives (f(C) - I) / C. The count is a multiple of four. Later attempts have more
 * nodes, for eigenvalues that are further from the positive axis. */
typedef struct {
    int count, attempt;
    double top;
    const double *shift, *weight, *slope;
} Rule;

typedef struct {
    int method, members, stride, width;
    int exact_gain;     /* whether `pi` takes the gain of reference.gain in place of its own */
    int count;          /* observations; zero rows follow, up to a multiple of four */
    const double *rows; /* [count][width] */
} Problem;

/* The observations that reach a tile's sites, in the global order. */
typedef struct {
    ptrdiff_t count;
    int64_t *which;
    double *taper; /* [count][TILE]; zero where an observation does not reach that site */
} Nearby;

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
    double *W, *w, *GY; /* GY may be NULL */
} Matrices;

/* How a site is to be solved; choose.h decides. */
typedef struct {
    int lapack;             /* the direct solver is ruled out */
    int among_observations; /* the direct solver's matrix is p by p, and not N by N */
    int function_as_matrix; /* `pi` forms the function of its Hessenberg matrix */
    int cross_as_matrix;    /* Y'Y or Z'Y is formed, and not applied through the observations */
    int whole;              /* W is formed, and then applied to the values */
} Plan;

/* A matrix of `order` rows, padded to n, and its reduced form. */
typedef struct {
    int order, n, factored[2];
    ptrdiff_t row;
    double *matrix, *reflectors, *tau, *diagonal, *below, *factors;
    const Rule *rule;
} Reduced;

/* One site for the direct solver. Its observation j is root_taper[j] times row which[j]. */
typedef struct {
    Problem problem;
    int64_t *which;
    double *root_taper;
    double *sum;       /* room for `stride` doubles */
    double ratio;      /* a further factor on Y, and not on S */
    int proportional;  /* for `enkf`: the caller promises that Z is `share` times Y */
    double share;
    double trace;      /* of Y'Y */
    double overlap;    /* about how many times its own observations a tile of such sites has */
    int values, mixes; /* how many values it has, and whether Xf G Y is wanted */
    const Rule *rules; /* ends with a count of zero */
    Plan plan;
    double *work; /* site_work(site) doubles */
    double flops; /* the solver adds its own */
    Reduced root, gain; /* for the filter's root, and for the Kalman gain */
    double *spare;
} Site;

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
    void (*tally)(const Problem *, const Nearby *, double *counts, double *traces);
    double (*keep)(Site *, const Nearby *, int lane);
    double (*choose)(Site *, int solver);
    int (*takes_krylov)(Site *, const Nearby *, int lane, int solver);
    void (*begin)(Tile *);
    void (*solve)(Tile *);
    size_t (*site_work)(Site *);
    int (*prepare)(Site *);
    void (*analyse)(Site *, int count, const double *Xf, double *Xa, double *increment, double *pull);
    void (*blend)(ptrdiff_t size, const double *shares, const double **sources, double *out);
    void (*rows_times)(int rows, int stride, const double *x, const double *matrix, double *out);
} Solvers;

extern const Solvers solvers_baseline, solvers_avx2, solvers_avx512;

static inline Solvers solvers_for(int isa) { return CHOOSE_ISA(isa, solvers); }

static inline size_t tile_work(int stride, int count)
{
    size_t steps = MOST_STEPS + 2;
    return TILE * ((steps + 2) * stride + steps * (steps + 1) / 2 + 6 * steps + count + 4);
}

#endif
