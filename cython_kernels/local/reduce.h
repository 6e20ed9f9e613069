/* Householder's reductions: a symmetric matrix to tridiagonal form, and any other to Hessenberg
 * form (Golub and Van Loan, Matrix Computations, sections 8.3 and 7.4). Reflection k is
 * I - tau[k] v v', where v is row k of `reflectors` and is zero up to element k.
 *
 * Each step's update of the matrix is put off until the next step's pass, which needs the product
 * of the updated matrix with the next v. The matrix is thus read once a step. */

/* Turn x, which is zero up to element k, into reflector k. Returns the element that it leaves. */
INLINE double reflector(int k, double square, double *x, double *tau)
{
    const double first = x[k + 1];
    if (square < 1e-80) { /* nothing beside the identity that every shift adds */
        *tau = 0;
        return 0;
    }
    const double length = copysign(sqrt(square), first);
    x[k + 1] = first + length;
    *tau = 1 / (square + first * length);
    return -length;
}

/* out = tau (q - share tau (v . q) v), from element `from` on; v is zero before `first`. */
INLINE void correct(int from, int first, int n, double tau, double share, const double *v,
                    const double *q, double *out)
{
    vec sum = SPLAT(0.0);
    for (int j = first; j < n; j += LANES)
        sum = FMA(AT(v + j), AT(q + j), sum);
    const vec along = SPLAT(-share * tau * tau * sum_lanes(sum));
    for (int j = from; j < n; j += LANES)
        AT(out + j) = FMA(along, AT(v + j), SPLAT(tau) * AT(q + j));
}

/* On one strip of columns: A -= v w' + w v', and then q = A next. */
INLINE void symmetric_strip(const int vectors, int from, int to, int j, double *A, ptrdiff_t row,
                            const double *v, const double *w, const double *next, double *q)
{
    vec v_j[5], w_j[5], sum[5];
    UNROLL for (int s = 0; s < vectors; s++)
        v_j[s] = AT(v + j + s * LANES), w_j[s] = AT(w + j + s * LANES), sum[s] = SPLAT(0.0);
    A += from * row + j;
    for (ptrdiff_t i = from; i < to; i++, A += row) {
        const vec v_i = SPLAT(v[i]), w_i = SPLAT(w[i]), next_i = SPLAT(next[i]);
        UNROLL for (int s = 0; s < vectors; s++) {
            const vec a = FMA(-w_i, v_j[s], FMA(-v_i, w_j[s], AT(A + s * LANES)));
            AT(A + s * LANES) = a;
            sum[s] = FMA(next_i, a, sum[s]);
        }
    }
    UNROLL for (int s = 0; s < vectors; s++)
        AT(q + j + s * LANES) = sum[s];
}

/* The matrix must be whole, and its rows become the reflectors. Work: 3 n doubles.
 * Returns a bound on its eigenvalues. */
APART double to_tridiagonal(Reduced *r, double *work)
{
    const int order = r->order, n = r->n;
    double *w = work, *q = work + n, *zero = work + 2 * n, *v = zero, bound = 0, before = 0;
    memset(work, 0, sizeof(double) * 3 * n);
    r->reflectors = r->matrix;
    for (int k = 0; k < order; k++) {
        double *next = r->matrix + k * r->row;
        const int first = (k + 1) / LANES * LANES;
        const vec v_k = SPLAT(v[k]), w_k = SPLAT(w[k]);
        r->diagonal[k] = next[k] - 2 * v[k] * w[k];
        vec square = SPLAT(0.0);
        for (int j = first, dead = k + 1 - first; j < n; j += LANES, dead = 0) {
            const vec x = FMA(-w_k, AT(v + j), FMA(-v_k, AT(w + j), AT(next + j)));
            AT(next + j) = without_first(x, dead);
            square = FMA(AT(next + j), AT(next + j), square);
        }
        /* `reflect` reads a reflector from a little before its start. */
        for (int j = first > GRAIN ? first - GRAIN : 0; j < first; j += LANES)
            AT(next + j) = SPLAT(0.0);
        const double below = k + 1 < order ? reflector(k, sum_lanes(square), next, r->tau + k) : 0;
        const double disc = r->diagonal[k] + fabs(below) + before;
        r->below[k] = below, before = fabs(below), bound = disc > bound || disc != disc ? disc : bound;
        if (k + 1 == order)
            break;
        for (int j = first, strip; j < n; j += strip * LANES) {
            strip = strip_of((n - j) / LANES, WIDEST);
#define STRIP(count) symmetric_strip(count, k + 1, order, j, r->matrix, r->row, v, w, next, q)
            WITH_CONSTANT(strip, STRIP)
#undef STRIP
        }
        correct(first, first, n, r->tau[k], 0.5, next, q, w);
        v = next;
    }
    return bound;
}

enum { PANEL = REGISTERS / 8 }; /* columns of one pass */

/* On PANEL columns from j: A -= v p' + q v', and then A next is added to `product`, and A' next
 * replaces p. Both v and `next` are zero before element `first`. */
INLINE void general_panel(int first, int n, int j, double *A, ptrdiff_t row, const double *v,
                          double *p, double tau, const double *q, const double *next,
                          double *product)
{
    vec v_j[PANEL], p_j[PANEL], next_j[PANEL], sum[PANEL];
    UNROLL for (int c = 0; c < PANEL; c++) {
        v_j[c] = SPLAT(v[j + c]), p_j[c] = SPLAT(tau) * SPLAT(p[j + c]);
        next_j[c] = SPLAT(next[j + c]), sum[c] = SPLAT(0.0);
    }
    A += j * row;
    ptrdiff_t i = 0;
    for (; i < first; i += LANES) {
        vec q_i = AT(q + i), total = AT(product + i);
        UNROLL for (int c = 0; c < PANEL; c++) {
            const vec a = FMA(-q_i, v_j[c], AT(A + c * row + i));
            AT(A + c * row + i) = a;
            total = FMA(a, next_j[c], total);
        }
        AT(product + i) = total;
    }
    for (; i < n; i += LANES) {
        vec q_i = AT(q + i), v_i = AT(v + i), next_i = AT(next + i), total = AT(product + i);
        UNROLL for (int c = 0; c < PANEL; c++) {
            const vec a = FMA(-v_i, p_j[c], FMA(-q_i, v_j[c], AT(A + c * row + i)));
            AT(A + c * row + i) = a;
            total = FMA(a, next_j[c], total);
            sum[c] = FMA(a, next_i, sum[c]);
        }
        AT(product + i) = total;
    }
    UNROLL for (int c = 0; c < PANEL; c += 2)
        sum_lanes_of_two(sum[c], sum[c + 1], p + j + c);
}

/* The matrix is stored by columns, and has room for PANEL more. Work: 4 (n + 8) doubles.
 * Returns a bound on its eigenvalues: the Frobenius norm. */
APART double to_hessenberg(Reduced *r, double *work)
{
    const int order = r->order, n = r->n;
    const ptrdiff_t row = r->row;
    double *p = work, *q = p + n + 8, *product = q + n + 8, *v = product + n + 8, tau = 0;
    vec norm = SPLAT(0.0);
    memset(work, 0, sizeof(double) * 4 * (n + 8));
    memset(r->matrix + n * row, 0, sizeof(double) * PANEL * row);
    for (int k = 0; k < order; k++) {
        double *column = r->matrix + k * row, *next = r->reflectors + k * row;
        const int first = (k + 1) / LANES * LANES;
        const vec v_k = SPLAT(v[k]), p_k = SPLAT(tau * p[k]);
        vec square = SPLAT(0.0);
        for (int i = 0; i < n; i += LANES) {
            const int dead = i < first ? LANES : i == first ? k + 1 - first : 0;
            const vec a = FMA(-AT(v + i), p_k, FMA(-AT(q + i), v_k, AT(column + i)));
            const vec x = without_first(a, dead);
            AT(next + i) = x, AT(column + i) = a - x, AT(product + i) = SPLAT(0.0);
            square = FMA(x, x, square), norm = FMA(a, a, norm);
        }
        if (k + 1 == order)
            break;
        memset(next + n, 0, sizeof(double) * PANEL);
        column[k + 1] = reflector(k, sum_lanes(square), next, r->tau + k);
        for (int j = k + 1; j < order; j += PANEL)
            general_panel(k / LANES * LANES, n, j, r->matrix, row, v, p, tau, q, next, product);
        tau = r->tau[k], v = next;
        correct(0, first, n, tau, 1.0, next, product, q);
    }
    return sqrt(sum_lanes(norm));
}

/* On one strip of X: X -= v factor, and then factor = tau next' X. */
INLINE void reflect_strip(const int vectors, const Reduced *r, int back, double *X, ptrdiff_t width)
{
    const int strands = vectors == 1 ? 4 : vectors < 4 ? 2 : 1, count = r->order - 1;
    const int rows = round_up(r->order, 4), step = back ? -1 : 1;
    vec factor[4];
    UNROLL for (int s = 0; s < vectors; s++)
        factor[s] = SPLAT(0.0);
    /* The first pass has nothing to subtract, and the last one's sums are not used. */
    for (int pass = 0, k = back ? count - 1 : 0, last = k; pass <= count; pass++) {
        const double *v = r->reflectors + last * r->row, *next = r->reflectors + k * r->row;
        const int from = ((k < last ? k : last) + 1) / 4 * 4;
        double *x = X + from * width;
        vec sum[4][4];
        UNROLL for (int t = 0; t < strands; t++)
            UNROLL for (int s = 0; s < vectors; s++)
                sum[t][s] = SPLAT(0.0);
        for (ptrdiff_t i = from; i < rows; i += 4)
            UNROLL for (int t = 0; t < 4; t++, x += width) {
                const vec v_i = SPLAT(v[i + t]), next_i = SPLAT(next[i + t]);
                UNROLL for (int s = 0; s < vectors; s++) {
                    const vec rest = FMA(-v_i, factor[s], AT(x + s * LANES));
                    AT(x + s * LANES) = rest;
                    sum[t % strands][s] = FMA(next_i, rest, sum[t % strands][s]);
                }
            }
        UNROLL for (int s = 0; s < vectors; s++) {
            if (strands == 4)
                sum[0][s] += sum[2][s], sum[1][s] += sum[3][s];
            if (strands > 1)
                sum[0][s] += sum[1][s];
            factor[s] = SPLAT(r->tau[k]) * sum[0][s];
        }
        last = k, k += pass + 1 < count ? step : 0;
    }
}

/* Take the columns of X, which is [n][width], into the reduced matrix's basis, or `back`. */
APART void reflect(const Reduced *r, int back, double *X, int width)
{
    for (int j = 0, strip; j < width && r->order > 1; j += strip * LANES) {
        strip = strip_of((width - j) / LANES, 4);
        switch (strip) {
        case 1: reflect_strip(1, r, back, X + j, LANES); break; /* only a whole block is so narrow */
        case 2: reflect_strip(2, r, back, X + j, width); break;
        case 3: reflect_strip(3, r, back, X + j, width); break;
        default: reflect_strip(4, r, back, X + j, width);
        }
    }
}
