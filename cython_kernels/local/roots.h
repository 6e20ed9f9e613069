/* A column's whole transform, for columns with many values: square roots by the scaled product
 * form of the Denman-Beavers iteration (Higham, Functions of Matrices, 2008, section 6.3).
 * It is fast but not backward stable, so its result is checked, and LAPACK stands behind it.
 * Matrices are n by n with n = stride; the padding carries a multiple of the identity. */

/* Above this trace of Y'Y, the iteration's rounding could reach 1e-9 of the spread. */
#define LARGEST_TRACE 5e3
/* Too few for an eigenvalue within the sector where `pi` falls back, so those never pass. */
#define MOST_ITERATIONS 9

/* out = factor * in + shift * I */
static void affine(int n, const double *in, double factor, double shift, double *out)
{
    for (int i = 0; i < n * n; i += LANES)
        AT(out + i) = SPLAT(factor) * AT(in + i);
    for (int i = 0; i < n; i++)
        out[i * (n + 1)] += shift;
}

/* out = x' matrix, for a matrix of `rows` rows that start `step` apart. */
static void combine_rows(int rows, int n, const double *x, ptrdiff_t x_step, const double *matrix,
                         ptrdiff_t step, double *out)
{
    for (int j = 0; j < n; j += WIDEST * LANES) {
#define ROW(count) multiply_block(1, count, rows, x, 0, x_step, matrix + j, step, out + j, 0)
        WITH_CONSTANT((n - j) / LANES, ROW)
#undef ROW
    }
}

static void row_times(int n, const double *x, const double *matrix, double *out)
{
    combine_rows(n, n, x, 1, matrix, n, out);
}

static double inner(int n, const double *a, const double *b)
{
    vec even = SPLAT(0.0), odd = SPLAT(0.0);
    int i = 0;
    for (; i + 2 * LANES <= n; i += 2 * LANES) {
        even = FMA(AT(a + i), AT(b + i), even);
        odd = FMA(AT(a + i + LANES), AT(b + i + LANES), odd);
    }
    if (i < n)
        even = FMA(AT(a + i), AT(b + i), even);
    double sum = 0;
    for (int l = 0; l < LANES; l++)
        sum += even[l] + odd[l];
    return sum;
}

/* m[i][j...] += factors[i] * pivots[...][j...], for every row i. */
INLINE void eliminate(const int vectors, int n, const double *factors, const double *pivots,
                      double *m)
{
    vec pivot[4][5];
    UNROLL for (int k = 0; k < 4; k++)
        UNROLL for (int v = 0; v < vectors; v++)
            pivot[k][v] = AT(pivots + k * n + v * LANES);
    for (int i = 0; i < n; i++, m += n, factors += 4) {
        vec sum[5];
        UNROLL for (int v = 0; v < vectors; v++)
            sum[v] = AT(m + v * LANES);
        UNROLL for (int k = 0; k < 4; k++)
            UNROLL for (int v = 0; v < vectors; v++)
                sum[v] = FMA(SPLAT(factors[k]), pivot[k][v], sum[v]);
        UNROLL for (int v = 0; v < vectors; v++)
            AT(m + v * LANES) = sum[v];
    }
}

INLINE void invert_four(double d[4][4])
{
    UNROLL for (int k = 0; k < 4; k++) {
        double reciprocal = 1 / d[k][k];
        d[k][k] = 1;
        UNROLL for (int j = 0; j < 4; j++)
            d[k][j] *= reciprocal;
        UNROLL for (int i = 0; i < 4; i++)
            if (i != k) {
                double factor = -d[i][k];
                d[i][k] = 0;
                UNROLL for (int j = 0; j < 4; j++)
                    d[i][j] = SCALAR_FMA(factor, d[k][j], d[i][j]);
            }
    }
}

/* In place, by Gauss-Jordan on four pivots at a time, without exchanges. Work: 8 n doubles. */
static void invert(int n, double *m, double *work)
{
    double *pivots = work, *factors = work + 4 * n, d[4][4];
    for (int k = 0; k < n; k += 4) {
        for (int i = 0; i < n; i++) {
            memcpy(factors + 4 * i, m + i * n + k, 4 * sizeof(double));
            memset(m + i * n + k, 0, 4 * sizeof(double));
        }
        memcpy(d, factors + 4 * k, sizeof d);
        invert_four(d);
        for (int i = 0; i < 4; i++) {
            m[(k + i) * (n + 1)] = 1;
            for (int j = 0; j < 4; j++)
                d[i][j] = -d[i][j];
        }
        multiply(4, n, 4, d[0], 4, 1, m + k * n, n, pivots);
        for (int j = 0; j < n; j += WIDEST * LANES) {
#define COLUMNS(count) eliminate(count, n, factors, pivots + j, m + j)
            WITH_CONSTANT((n - j) / LANES, COLUMNS)
#undef COLUMNS
        }
        for (int i = 0; i < 4 * n; i += LANES)
            AT(m + k * n + i) = -AT(pivots + i);
    }
}

/* A fixed vector with no special direction, over the members only. */
static void probe(int members, int n, double *out)
{
    for (int i = 0; i < n; i++)
        out[i] = i < members ? ((i * i * 37 + i * 11 + 5) % 101 - 50.3) / 29 : 0;
}

/* An estimate of the largest |eigenvalue|. It only sets the scaling. Work: 2 n doubles. */
static double dominant(int members, int n, const double *m, double *work)
{
    double *a = work, *b = work + n;
    probe(members, n, a);
    for (int step = 0; step < 3; step++) {
        row_times(n, a, m, b);
        row_times(n, b, m, a);
    }
    return sqrt(inner(n, a, a) / inner(n, b, b));
}

/* With `inverse_root`, root = m^(-1/2) for a symmetric m >= I; otherwise root = m^(1/2).
 * Destroys m. Work: 3 matrices. Returns the number of iterations, or 0 if it fails. */
static int square_root(int members, int n, double *m, int inverse_root, double *root, double *work)
{
    double *factor = work, *spare = work + n * n, *small = work + 2 * n * n;
    double *now = root, high = 1.1 * dominant(members, n, m, small), low = 1;
    if (!inverse_root)
        memcpy(now, m, sizeof(double) * n * n);
    for (int iteration = 0; iteration < MOST_ITERATIONS; iteration++) {
        memcpy(factor, m, sizeof(double) * n * n);
        invert(n, factor, small);
        if (iteration == 0 && !inverse_root)
            low = 0.9 / dominant(members, n, factor, small);
        /* Scale the spectrum to straddle one; it then lands in [1, high]. */
        const double mu2 = 1 / sqrt(low * high), mu = sqrt(mu2), ratio = sqrt(high / low);
        high = (2 + ratio + 1 / ratio) / 4, low = 1;
        for (int i = 0; i < n * n; i += LANES) {
            AT(m + i) = FMA(SPLAT(mu2 / 4), AT(m + i), SPLAT(0.25 / mu2) * AT(factor + i));
            AT(factor + i) *= SPLAT(0.5 / mu);
        }
        for (int i = 0; i < n; i++) {
            m[i * (n + 1)] -= 0.5; /* m - I, for now */
            factor[i * (n + 1)] += 0.5 * mu;
        }
        if (iteration == 0 && inverse_root) {
            memcpy(now, factor, sizeof(double) * n * n);
        } else {
            double *next = now == root ? spare : root;
            apply(n, n, now, factor, next);
            now = next;
        }
        if (inner(n * n, m, m) < 1e-5 * 1e-5) { /* m^(-1/2) is I - (m - I) / 2, to 4e-11 */
            affine(n, m, -0.5, 1, factor);
            apply(n, n, now, factor, m);
            memcpy(root, m, sizeof(double) * n * n);
            return iteration + 1;
        }
        for (int i = 0; i < n; i++)
            m[i * (n + 1)] += 1;
    }
    return 0;
}

/* Whether t solves C t^2 + t = I, the equation that defines `pi`. Work: 4 n doubles. */
static int solves_pi(int members, int n, const double *c, const double *t, double *work)
{
    double *v = work, *once = v + n, *twice = once + n, *residual = twice + n;
    probe(members, n, v);
    row_times(n, v, t, once);
    row_times(n, once, t, twice);
    row_times(n, twice, c, residual);
    for (int i = 0; i < n; i++)
        residual[i] += once[i] - v[i];
    return inner(n, residual, residual) <= 1e-10 * 1e-10 * inner(n, v, v);
}

/* Returns 0 if the column needs LAPACK. The rows already carry the root of the taper. */
static int matrices(const Problem *p, Matrices *out)
{
    const int n = p->stride, size = n * n;
    const double *y = p->rows + HEAD, *z = y + n;
    double *C = out->work, *m = C + size, *work = m + size, *W = out->W;
    double *YTd = work + 3 * size, *WTYTd = YTd + n;

    double trace = 0;
    for (int j = 0; j < p->count; j++)
        trace += p->rows[(ptrdiff_t)j * p->width + 1];
    if (!(trace <= LARGEST_TRACE))
        return 0;
    combine_rows(p->count, n, p->rows, p->width, y, p->width, YTd);
    /* For `pi` this is C', whose function is the W that rows are multiplied by. */
    multiply(n, n, p->count, p->method == PI ? z : y, 1, p->width, y, p->width, C);
    out->flops += 2.0 * size * p->count;

    if (p->method != ENKF) {
        affine(n, C, 1, p->method == PI ? 0.25 : 1, m);
        const int iterations = square_root(p->members, n, m, p->method == LETKF, W, work);
        if (!iterations)
            return 0;
        out->flops += 4.0 * size * n * (iterations + (p->method == PI));
    }
    if (p->method == PI) { /* (11): W = (I + Pi)^-1, with Pi = sqrt(C' + I/4) - I/2 */
        affine(n, W, 1, 0.5, W);
        invert(n, W, work);
        if (!solves_pi(p->members, n, C, W, work))
            return 0;
        if (out->GY || p->exact_gain)
            multiply(n, n, p->count, y, 1, p->width, y, p->width, C);
    }
    if (p->method == ENKF || p->exact_gain) { /* reference.gain: G = (I + Y'Y)^-1 Y' */
        affine(n, C, 1, 1, m);
        invert(n, m, work);
        row_times(n, YTd, m, out->w);
        if (out->GY)
            apply(n, n, m, C, out->GY);
    } else { /* (10): G = W W' Y' */
        row_times(n, YTd, W, WTYTd);
        for (int i = 0; i < n; i++)
            out->w[i] = inner(n, W + i * n, WTYTd);
        if (out->GY) {
            multiply(n, n, n, W, 1, n, C, n, m);
            apply(n, n, W, m, out->GY);
        }
    }
    if (p->method == ENKF) { /* reference.enkf: W = I - G (Y + S) */
        multiply(n, n, p->count, y, 1, p->width, z, p->width, C);
        apply(n, n, m, C, W);
        affine(n, W, -1, 1, W);
        out->flops += 2.0 * size * (2 * n + p->count);
    }
    return 1;
}
