/* A function of a reduced matrix H, as a quadrature rule's sum of weight * inverse(H + shift I).
 * Vectors are the columns of blocks [n][width]. */

/* Tridiagonal: H + shift I = L D L'. For each row, `factors` holds three runs along the shifts. */
enum { FORWARD, BACKWARD, PIVOT };
#define FACTOR(r, i, which) ((r)->factors + (3 * (ptrdiff_t)(i) + (which)) * nodes)

static void factor_tridiagonal(Reduced *r)
{
    const int nodes = round_up(r->rule->count, LANES);
    for (int i = 0; i < r->order; i++)
        for (int k = 0; k < nodes; k += LANES) {
            const vec below = SPLAT(i ? r->below[i - 1] : 0.0);
            const vec l = below * AT(i ? FACTOR(r, i - 1, PIVOT) + k : r->rule->shift + k);
            const vec shifted = SPLAT(r->diagonal[i]) + AT(r->rule->shift + k);
            const vec reciprocal = SPLAT(1.0) / FMA(-l, below, shifted);
            AT(FACTOR(r, i, FORWARD) + k) = -l;
            AT(FACTOR(r, i, BACKWARD) + k) = -below * reciprocal;
            AT(FACTOR(r, i, PIVOT) + k) = reciprocal;
        }
}

/* Four shifts at once, so that their recurrences overlap. The way back carries D x in place of x. */
INLINE void tridiagonal_strip(const int vectors, const Reduced *r, const double *weighted,
                              const double *in, double *out, ptrdiff_t width, double *work)
{
#define EACH UNROLL for (int k = 0; k < 4; k++) UNROLL for (int s = 0; s < vectors; s++)
    const int nodes = round_up(r->rule->count, LANES), order = r->order;
    vec *kept = (vec *)work;
    for (int node = 0; node < r->rule->count; node += 4) {
        vec x[4][2];
        const double *f = FACTOR(r, 0, FORWARD) + node, *b = in;
        EACH x[k][s] = SPLAT(0.0);
        for (int i = 0; i < order; i++, f += 3 * nodes, b += width, kept += 4 * vectors)
            EACH kept[k * vectors + s] = x[k][s] = FMA(SPLAT(f[k]), x[k][s], AT(b + s * LANES));
        f = FACTOR(r, order - 1, BACKWARD) + node;
        const double *w = weighted + (order - 1) * nodes + node;
        for (double *sum = out + (order - 1) * width;; sum -= width, f -= 3 * nodes, w -= nodes) {
            vec total[2];
            kept -= 4 * vectors;
            UNROLL for (int s = 0; s < vectors; s++)
                total[s] = AT(sum + s * LANES);
            EACH total[s] = FMA(SPLAT(w[k]), x[k][s], total[s]);
            UNROLL for (int s = 0; s < vectors; s++)
                AT(sum + s * LANES) = total[s];
            if (sum == out)
                break;
            EACH x[k][s] = FMA(SPLAT(f[k]), x[k][s], kept[(k - 4) * vectors + s]);
        }
    }
#undef EACH
}

/* Work: n (MOST_NODES + 8 LANES) doubles. */
APART void solve_tridiagonal(const Reduced *r, const double *weight, const double *in, double *out,
                              int width, double *work)
{
    const int nodes = round_up(r->rule->count, LANES);
    double *weighted = work, *kept = work + r->n * nodes;
    for (int i = 0; i < r->order; i++)
        for (int k = 0; k < nodes; k += LANES)
            AT(weighted + i * nodes + k) = AT(weight + k) * AT(FACTOR(r, i, PIVOT) + k);
    memset(out, 0, sizeof(double) * r->n * width);
    int j = 0;
    for (; j + LANES < width; j += 2 * LANES)
        tridiagonal_strip(2, r, weighted, in + j, out + j, width, kept);
    if (j < width)
        tridiagonal_strip(1, r, weighted, in + j, out + j, width, kept);
}

/* Hessenberg, with the shifts in the lanes: H + shift I = U L, where L is bidiagonal. Only L and
 * the pivots are kept. A row of U costs one operation an element, U[i][k] = H[i][k] + m[k + 1]
 * U[i][k + 1], so it is made again whenever it is needed. There are no exchanges: the caller checks
 * the result. Read backwards, the transpose of H is a Hessenberg matrix too. */
enum { SIDES = REGISTERS / 8 };              /* right-hand sides of one pass */
enum { TOGETHER = REGISTERS == 32 ? 2 : 3 }; /* groups of shifts whose solutions are added at once */

typedef struct {
    const double *h; /* element (i, k) is h[i * row + k * column] */
    ptrdiff_t row, column;
    int n, groups, factor; /* groups of LANES shifts; whether m and the pivots are still to find */
    const double *shift;
    vec *m, *reciprocal; /* [groups][n + 1] */
    vec *carry;          /* [groups][n]: the column of U after the last one that a pass reads */
    vec *y, *sums;       /* TOGETHER times [n][SIDES], and two of those */
} Hessenberg;

/* Work: n (MOST_NODES + (TOGETHER + 2) SIDES LANES) doubles. */
static Hessenberg hessenberg_of(Reduced *r, int transposed, double *work)
{
    const int n = round_up(r->order, 4), groups = r->rule->count / LANES, size = groups * (n + 1);
    Hessenberg H = {r->matrix, 1, r->row, n, groups, !r->factored[transposed], r->rule->shift};
    if (transposed)
        H.h += (n - 1) * (r->row + 1), H.row = -r->row, H.column = -1;
    r->factored[transposed] = 1;
    H.m = (vec *)r->factors + 2 * transposed * size, H.reciprocal = H.m + size;
    H.carry = (vec *)work, H.y = H.carry + groups * n, H.sums = H.y + TOGETHER * n * SIDES;
    memset(H.carry, 0, sizeof(vec) * groups * n);
    memset(H.sums, 0, sizeof(vec) * 2 * n * SIDES);
    return H;
}

/* y = inverse(U) b for one group of shifts, where b is zero from row `top` on. */
INLINE void back_substitute(const int sides, const Hessenberg *H, int group, int top,
                            const double *b, ptrdiff_t b_row)
{
#define EACH_SIDE UNROLL for (int c = 0; c < sides; c++)
    vec *m = H->m + group * (H->n + 1), *reciprocal = H->reciprocal + group * (H->n + 1);
    const ptrdiff_t row = H->row, column = H->column;
    const vec *carry = H->carry + group * H->n;
    for (int i = top - 4; i >= 0; i -= 4) {
        const double *h = H->h + i * row + (top - 1) * column;
        vec u[4], rest[4][SIDES], *y = H->y + (group % TOGETHER * H->n + top - 1) * sides;
        UNROLL for (int a = 0; a < 4; a++) {
            u[a] = carry[i + a];
            EACH_SIDE rest[a][c] = SPLAT(b[(i + a) * b_row + c]);
        }
        for (const vec *next = m + top; next > m + i + 4; next--, h -= column, y -= sides) {
            UNROLL for (int a = 0; a < 4; a++)
                u[a] = FMA(*next, u[a], SPLAT(h[a * row]));
            EACH_SIDE UNROLL for (int a = 0; a < 4; a++)
                rest[a][c] = FMA(-u[a], y[c], rest[a][c]);
        }
        UNROLL for (int t = 3; t >= 0; t--, h -= column, y -= sides) {
            const int k = i + t;
            UNROLL for (int a = 0; a <= t; a++)
                u[a] = FMA(m[k + 1], u[a], SPLAT(h[a * row]));
            if (H->factor) {
                reciprocal[k] = SPLAT(1.0) / (u[t] + AT(H->shift + group * LANES));
                m[k] = SPLAT(k ? -h[t * row - column] : 0.0) * reciprocal[k];
            }
            EACH_SIDE {
                const vec found = y[c] = rest[t][c] * reciprocal[k];
                UNROLL for (int a = 0; a < t; a++)
                    rest[a][c] = FMA(-u[a], found, rest[a][c]);
            }
        }
    }
}

/* x = inverse(L) y, and sums += weight x, for `groups` from `first` on, whose recurrences overlap. */
INLINE void add_solutions(const int sides, const int groups, const Hessenberg *H, int first, int top,
                          const double *weight, vec *sums)
{
#define EACH_GROUP UNROLL for (int g = 0; g < groups; g++)
    const ptrdiff_t n = H->n;
    const vec *m = H->m + first * (n + 1), *y = H->y;
    vec x[TOGETHER][SIDES], w[TOGETHER];
    EACH_GROUP {
        w[g] = AT(weight + (first + g) * LANES);
        EACH_SIDE x[g][c] = SPLAT(0.0);
    }
    /* From `top` on y is zero and x dies away. Subnormal numbers are slow, so it is held above them. */
    for (ptrdiff_t k = 0; k < n; k++, y += sides, sums += sides)
        EACH_SIDE {
            vec sum = sums[c];
            EACH_GROUP {
                x[g][c] = FMA(m[g * (n + 1) + k], x[g][c], k < top ? y[g * n * sides + c] : SPLAT(1e-100));
                sum = FMA(w[g], x[g][c], sum);
            }
            sums[c] = sum;
        }
#undef EACH_GROUP
}

/* What a pass writes: out = the sum with `weight`, in rows that start `row` apart. */
typedef struct {
    const double *weight;
    double *out;
    ptrdiff_t row;
} Sum;

APART void back_substitute_1(const Hessenberg *H, int group, int top, const double *b, ptrdiff_t row)
{
    back_substitute(1, H, group, top, b, row);
}

APART void back_substitute_2(const Hessenberg *H, int group, int top, const double *b, ptrdiff_t row)
{
    back_substitute(2, H, group, top, b, row);
}

APART void back_substitute_4(const Hessenberg *H, int group, int top, const double *b, ptrdiff_t row)
{
    back_substitute(SIDES, H, group, top, b, row);
}

INLINE void pass_of(const int sides, Hessenberg *H, int top, const double *b, ptrdiff_t b_row,
                    const Sum *wanted, int count, int first)
{
    for (int group = 0; group < H->groups; group++) {
        if (H->factor)
            H->m[group * (H->n + 1) + H->n] = SPLAT(0.0);
        (sides == 1 ? back_substitute_1 : sides == 2 ? back_substitute_2 : back_substitute_4)(
            H, group, top, b, b_row);
        const int ready = group % TOGETHER + 1;
        for (int s = 0; s < count && (ready == TOGETHER || group + 1 == H->groups); s++) {
#define ADD_GROUPS(groups) \
    add_solutions(sides, groups, H, group + 1 - ready, top, wanted[s].weight, H->sums + s * H->n * sides)
            ready == 1 ? ADD_GROUPS(1) : ready == 2 ? ADD_GROUPS(2) : ADD_GROUPS(TOGETHER);
#undef ADD_GROUPS
        }
    }
    H->factor = 0;
    vec *sums = H->sums;
    for (int s = 0; s < count; s++) {
        double *out = wanted[s].out + first;
        for (int k = 0; k < H->n; k++, sums += sides, out += wanted[s].row) {
            if (sides == 1)
                *out = sum_lanes(*sums);
            else
                UNROLL for (int c = 0; c < sides; c += 2)
                    sum_lanes_of_two(sums[c], sums[c + 1], out + c);
            EACH_SIDE sums[c] = SPLAT(0.0);
        }
    }
#undef EACH_SIDE
}

APART void pass(int sides, Hessenberg *H, int top, const double *b, ptrdiff_t b_row,
                 const Sum *wanted, int count, int first)
{
    if (sides == 1)
        pass_of(1, H, top, b, b_row, wanted, count, first);
    else if (sides == 2 && SIDES > 2)
        pass_of(2, H, top, b, b_row, wanted, count, first);
    else
        pass_of(SIDES, H, top, b, b_row, wanted, count, first);
}

/* The function of H, or of its transpose, times the first `count` columns of `in`. */
APART void solve_hessenberg(Reduced *r, int transposed, const double *weight, const double *in,
                             double *out, int count, int width, double *work)
{
    Hessenberg H = hessenberg_of(r, transposed, work);
    const ptrdiff_t start = transposed ? (H.n - 1) * width : 0, row = transposed ? -width : width;
    const Sum wanted = {weight, out + start, row};
    memset(out, 0, sizeof(double) * r->n * width);
    for (int j = 0, sides; j < count; j += sides) {
        sides = count - j > 2 && width - j >= SIDES ? SIDES : count - j > 1 ? 2 : 1;
        pass(sides, &H, H.n, in + start + j, row, &wanted, 1, j);
    }
}

/* The functions of H as matrices. The columns of the identity end in zeros, so all of them cost a
 * third of as many other vectors. H must be factored. Work: 4 n more doubles. */
APART void whole_hessenberg(Reduced *r, const Sum *wanted, int count, double *work)
{
    double *identity = work;
    Hessenberg H = hessenberg_of(r, 0, work + 4 * r->n);
    memset(identity, 0, sizeof(double) * 4 * H.n);
    for (int top = H.n; top > 0; top -= 4) {
        for (int c = 0; c < 4; c++)
            identity[4 * (top - 4 + c) + c] = 1;
        for (int c = 0; c < 4; c += SIDES)
            pass(SIDES, &H, top, identity + c, 4, wanted, count, top - 4 + c);
        const double *h = H.h + (top - 1) * H.column;
        for (int group = 0; group < H.groups; group++) {
            const vec *m = H.m + group * (H.n + 1) + top;
            const vec four[4] = {m[0], m[-1], m[-2], m[-3]};
            vec *carry = H.carry + group * H.n;
            for (int i = 0; i < top - 4; i++) {
                vec u = carry[i];
                UNROLL for (int c = 0; c < 4; c++)
                    u = FMA(four[c], u, SPLAT(h[i - c * H.column]));
                carry[i] = u;
            }
        }
    }
}
