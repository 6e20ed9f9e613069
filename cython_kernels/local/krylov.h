/* The analysis of one value in each of TILE columns, without forming a matrix.
 *
 * With C = Y' diag(taper) Z, the methods need f(C) x. A Krylov space of C and x reduces that to
 * f of a small Hessenberg matrix H, and a quadrature rule turns f into shifted solves. The
 * columns fill the vector lanes, so a product with C is two matrix products with the shared
 * rows. Each lane stops at its own step, and later steps add only zeros to it. */

enum { PARTS = TILE / LANES };
#define EACH_PART UNROLL for (int v = 0; v < PARTS; v++)
#define PART(array, i) AT((array) + (ptrdiff_t)(i) * TILE + v * LANES)

typedef struct {
    int steps, band;    /* H[i][j] is zero for j > i + band */
    int first, lanes;   /* the whole vectors that hold the lanes to solve */
    double norm[TILE];  /* of the starting vector */
    double *basis;      /* [step][stride][TILE] */
    double *h;          /* the upper triangle of H by columns, [j (j + 1) / 2 + i][TILE] */
    double *below;      /* [j][TILE]: 1 / H[j + 1][j], or 0 from a lane's last step on */
    double *last;       /* [j][TILE]: 1 at a lane's last step */
    double *residual;   /* [j][TILE]: the recurrence whose growth measures convergence */
    double *by_rule, *by_check; /* coefficients in the basis, from each quadrature rule */
    double *YTd;        /* Y' diag(taper) d, [stride][TILE] */
    double *gain;       /* u, with Xf G = u' Y' diag(taper) */
    double *scratch;    /* [count][TILE] */
} Space;

#define H(i, j) ((j) * ((j) + 1) / 2 + (i))

static Space carve(const Tile *tile)
{
    const size_t vector = (size_t)tile->problem.stride * TILE, steps = MOST_STEPS + 2;
    Space s;
    s.YTd = tile->work;
    s.gain = s.YTd + vector;
    s.basis = s.gain + vector;
    s.h = s.basis + steps * vector;
    s.below = s.h + H(0, steps) * TILE;
    s.last = s.below + steps * TILE;
    s.residual = s.last + steps * TILE;
    s.by_rule = s.residual + steps * TILE;
    s.by_check = s.by_rule + steps * TILE;
    s.scratch = s.by_check + steps * TILE;
    return s;
}

/* out = left' diag(taper) right in, where left and right point at y or z in the first row. */
static void product(Tile *tile, const Space *s, const double *left, const double *right,
                    const double *in, double *out)
{
    const Problem *p = &tile->problem;
    const int first = s->first, lanes = s->lanes;
    double *between = s->scratch + first;
    multiply(p->count, lanes, p->members, by_rows(right, p->width), in + first, TILE, between, TILE, 0);
    for (int j = 0; j < p->count; j++)
        EACH_PART PART(s->scratch, j) *= PART(tile->taper, j);
    if (lanes < TILE)
        memset(out, 0, sizeof(double) * round_up(p->members, 4) * TILE);
    multiply(p->members, lanes, p->count, transposed(left, p->width), between, TILE, out + first,
             TILE, 0);
    tile->flops += 4.0 * p->count * p->members * lanes;
}

static void dot(int n, const double *a, const double *b, double *out)
{
    vec sum[4][PARTS];
    UNROLL for (int k = 0; k < 4; k++)
        EACH_PART sum[k][v] = SPLAT(0.0);
    for (int i = 0; i < n; i += 4)
        UNROLL for (int k = 0; k < 4; k++)
            EACH_PART sum[k][v] = FMA(PART(a, i + k), PART(b, i + k), sum[k][v]);
    EACH_PART PART(out, 0) = (sum[0][v] + sum[1][v]) + (sum[2][v] + sum[3][v]);
}

/* w -= factor * a, then out = b . w: one step of modified Gram-Schmidt in a single pass. */
static void remove_then_dot(int n, double *w, const double *factor, const double *a,
                            const double *b, double *out)
{
    vec minus[PARTS], sum[4][PARTS];
    EACH_PART minus[v] = -PART(factor, 0);
    UNROLL for (int k = 0; k < 4; k++)
        EACH_PART sum[k][v] = SPLAT(0.0);
    for (int i = 0; i < n; i += 4)
        UNROLL for (int k = 0; k < 4; k++)
            EACH_PART {
                vec rest = FMA(minus[v], PART(a, i + k), PART(w, i + k));
                PART(w, i + k) = rest;
                sum[k][v] = FMA(PART(b, i + k), rest, sum[k][v]);
            }
    EACH_PART PART(out, 0) = (sum[0][v] + sum[1][v]) + (sum[2][v] + sum[3][v]);
}

static void scale(int n, const double *in, const double *factor, double *out)
{
    vec by[PARTS];
    EACH_PART by[v] = PART(factor, 0);
    for (int i = 0; i < n; i++)
        EACH_PART PART(out, i) = by[v] * PART(in, i);
}

/* Lanczos (left == right) or Arnoldi, until the residual of (C + base I) u = start is within
 * each lane's tolerance. Larger shifts converge sooner. Clears `solved` where it never is. */
static void build(Tile *tile, Space *s, const double *left, const double *right, double base,
                  const double *start)
{
    const int members = tile->problem.members, n = (members + 3) / 4 * 4;
    const size_t vector = (size_t)tile->problem.stride * TILE;
    /* Lanczos loses orthogonality, which costs steps beyond the dimension but not accuracy. */
    const int enough = left == right ? 2 * members + 8 : members + 2;
    const int most = enough < MOST_STEPS ? enough : MOST_STEPS;
    double factor[TILE], length[TILE], growth[TILE];
    int running[TILE], any = 1, j;

    s->band = left == right ? 1 : MOST_STEPS;
    dot(n, start, start, length);
    for (int l = 0; l < TILE; l++) {
        s->norm[l] = sqrt(length[l]);
        factor[l] = tile->solved[l] && s->norm[l] > 0 ? 1 / s->norm[l] : 0;
        s->residual[l] = running[l] = 1;
    }
    scale(n, start, factor, s->basis);
    for (j = 0; any; j++) {
        double *w = s->basis + (j + 1) * vector, *h = s->h + H(0, j) * TILE;
        const int from = j > s->band ? j - s->band : 0;
        product(tile, s, left, right, w - vector, w);
        dot(n, s->basis + from * vector, w, h + from * TILE);
        for (int i = from; i <= j; i++)
            remove_then_dot(n, w, h + i * TILE, s->basis + i * vector, s->basis + (i + 1) * vector,
                            i < j ? h + (i + 1) * TILE : length);
        EACH_PART {
            vec sum = SPLAT(base) * PART(s->residual, j);
            for (int i = from; i <= j; i++)
                sum = FMA(PART(s->residual, i), PART(h, i), sum);
            PART(growth, 0) = sum;
        }
        for (int l = 0; l < TILE; l++) {
            length[l] = sqrt(length[l]);
            factor[l] = 1 / length[l];
        }
        any = 0;
        for (int l = 0; l < TILE; l++) {
            int done = length[l] <= tile->tolerance[l] * fabs(growth[l]);
            int stops = running[l] & (done | (j + 1 == most));
            tile->solved[l] &= done | !stops;
            running[l] &= !stops;
            any |= running[l];
            s->last[j * TILE + l] = stops;
            s->below[j * TILE + l] = factor[l] = running[l] ? factor[l] : 0;
            s->residual[(j + 1) * TILE + l] = -growth[l] * factor[l];
        }
        scale(n, w, factor, w);
    }
    s->steps = j;
}

/* The recurrence grows like shift^steps. Scale down the lanes that have grown large. */
static void keep_in_range(int count, double (*y)[4][TILE])
{
    int any = 0;
    for (int k = 0; k < 4; k++)
        for (int l = 0; l < TILE; l++)
            any |= fabs(y[0][k][l]) > 1e100;
    for (int i = count - 1; any && i >= 0; i--)
        for (int k = 0; k < 4; k++)
            for (int l = 0; l < TILE; l++)
                y[i][k][l] *= fabs(y[0][k][l]) > 1e100 ? 0x1p-500 : 1;
}

/* out = norm * sum of weight * inverse(H + shift I) e1, by Hyman's backward recurrence. */
static void resolve(const Space *s, Rule rule, double *out)
{
#define EACH_SHIFT UNROLL for (int k = 0; k < 4; k++) EACH_PART
    const int m = s->steps;
    double y[MOST_STEPS][4][TILE] __attribute__((aligned(64)));
    memset(out, 0, sizeof(double) * m * TILE);
    for (int r = 0; r < rule.count; r += 4) {
        vec row[4][PARTS];
        EACH_SHIFT row[k][v] = SPLAT(0.0);
        for (int j = m - 1; j >= 0; j--) {
            EACH_SHIFT PART(y[j][k], 0) = FMA(-PART(s->below, j), row[k][v], PART(s->last, j));
            if (j % 8 == 7)
                keep_in_range(m - j, y + j);
            EACH_SHIFT row[k][v] = SPLAT(0.0);
            for (int i = j + s->band < m - 1 ? j + s->band : m - 1; i > j; i--)
                EACH_SHIFT row[k][v] = FMA(PART(s->h, H(j, i)), PART(y[i][k], 0), row[k][v]);
            EACH_SHIFT row[k][v] =
                FMA(PART(s->h, H(j, j)) + SPLAT(rule.shift[r + k]), PART(y[j][k], 0), row[k][v]);
        }
        EACH_SHIFT row[k][v] = SPLAT(rule.weight[r + k]) * PART(s->norm, 0) / row[k][v];
        for (int j = 0; j < m; j++)
            EACH_SHIFT PART(out, j) = FMA(row[k][v], PART(y[j][k], 0), PART(out, j));
    }
#undef EACH_SHIFT
}

static void expand(const Tile *tile, const Space *s, const double *coefficients, double *out)
{
    const int stride = tile->problem.stride;
    for (int i = 0; i < tile->problem.members; i += 4) {
        vec sum[4][PARTS];
        UNROLL for (int k = 0; k < 4; k++)
            EACH_PART sum[k][v] = SPLAT(0.0);
        for (int j = 0; j < s->steps; j++)
            UNROLL for (int k = 0; k < 4; k++)
                EACH_PART sum[k][v] =
                    FMA(PART(coefficients, j), PART(s->basis, j * stride + i + k), sum[k][v]);
        UNROLL for (int k = 0; k < 4; k++)
            EACH_PART PART(out, i + k) = sum[k][v];
    }
}

/* out = (I + Pi')^-1 in = (I/2 + sqrt(C + I/4))^-1 in: equation (11), as in reference.pi. Two rules
 * must agree: they do not when an eigenvalue is near the negative axis, where the root is
 * ill-defined. */
static void pi_transform(Tile *tile, Space *s, const double *left, const double *right,
                         const double *in, double *out)
{
    double gap[TILE];
    build(tile, s, left, right, 0.25, in);
    resolve(s, tile->rule, s->by_rule);
    resolve(s, tile->check, s->by_check);
    EACH_PART {
        vec sum = SPLAT(0.0);
        for (int j = 0; j < s->steps; j++) {
            vec difference = PART(s->by_rule, j) - PART(s->by_check, j);
            sum = FMA(difference, difference, sum);
        }
        PART(gap, 0) = sum;
    }
    for (int l = 0; l < TILE; l++)
        tile->solved[l] &= sqrt(gap[l]) <= 300 * tile->tolerance[l] * s->norm[l];
    expand(tile, s, s->by_rule, out);
}

/* What all values of the tile's columns share. */
static void begin(Tile *tile)
{
    const Problem *p = &tile->problem;
    Space s = carve(tile);
    double size[TILE];
    EACH_PART PART(size, 0) = SPLAT(0.0);
    for (int j = 0; j < p->count; j++) {
        const double *row = p->rows + (ptrdiff_t)j * p->width;
        EACH_PART {
            PART(s.scratch, j) = PART(tile->taper, j) * SPLAT(row[0]);
            PART(size, 0) = FMA(PART(s.scratch, j), SPLAT(row[0]), PART(size, 0));
        }
    }
    multiply(p->members, TILE, p->count, transposed(p->rows + HEAD, p->width), s.scratch, TILE,
             s.YTd, TILE, 0);
    /* A residual r moves the mean by at most |r| |d| / 2, and |x| is sqrt(N) spreads. */
    for (int l = 0; l < TILE; l++) {
        double leverage = 0.5 * sqrt(p->members * size[l]);
        tile->tolerance[l] = 1e-9 / (leverage > 2 ? leverage : 2);
    }
}

static void solve(Tile *tile)
{
    static const double ones[4] = {1, 1, 1, 1}, only_first[4] = {1, 0, 0, 0};
    const Rule inverse = {.count = 4, .shift = ones, .weight = only_first};
    const Problem *p = &tile->problem;
    const double *y = p->rows + HEAD, *z = y + p->stride;
    Space s = carve(tile);
    int last = 0;
    s.first = 0;
    for (int l = TILE - 1; l >= 0; l--)
        if (tile->solved[l])
            s.first = l / LANES * LANES, last = last > l ? last : l;
    s.lanes = round_up(last + 1, LANES) - s.first;
    if (s.lanes < TILE) /* the other lanes would dwindle to subnormal numbers, which are slow */
        memset(s.scratch, 0, sizeof(double) * p->count * TILE);

    if (p->method == PI)
        pi_transform(tile, &s, y, z, tile->Xf, tile->Xa);
    if (p->method == PI && !p->exact_gain) { /* (10): G = W W' Y' */
        pi_transform(tile, &s, z, y, tile->Xa, s.gain);
    } else { /* reference.gain: G = (I + Y'Y)^-1 Y' */
        build(tile, &s, y, y, 1.0, tile->Xf);
        resolve(&s, inverse, s.by_rule);
        expand(tile, &s, s.by_rule, s.gain);
        if (p->method == LETKF) { /* reference.letkf: W = (I + Y'Y)^(-1/2) */
            resolve(&s, tile->rule, s.by_rule);
            expand(tile, &s, s.by_rule, tile->Xa);
        } else if (p->method == ENKF) { /* reference.enkf: W = I - G (Y + S) */
            product(tile, &s, z, y, s.gain, tile->Xa);
            for (int i = 0; i < p->members; i++)
                EACH_PART PART(tile->Xa, i) = PART(tile->Xf, i) - PART(tile->Xa, i);
        }
    }
    dot((p->members + 3) / 4 * 4, s.YTd, s.gain, tile->increment);
    for (int l = 0; l < TILE; l++)
        tile->solved[l] &= isfinite(tile->increment[l] + tile->Xa[l]) != 0;
    if (tile->pull)
        product(tile, &s, y, y, s.gain, tile->pull);
}
