/* The analysis of one site from its own matrix, without eigenvectors.
 *
 * The filters need a function of C = Y'Z, with Z = Y + S for `pi` and Z = Y otherwise. We form C,
 * reduce it (reduce.h), and apply the function there by shifted solves (shifted.h). With fewer
 * observations than members, M = Z Y' takes the place of C, since
 *
 *     f(C) = I + Y' g(M) Z,   f(C) Y' = Y' f(M),   where g(x) = (f(x) - 1) / x.
 *
 * Anomalies are the columns of blocks [members][width], so the values fill the vector lanes. */

/* The blocks and matrices of a site, in its work space. */
typedef struct {
    int n, row;         /* the members padded to GRAIN, and the length of a row of Y and Z */
    double *Y, *Z, *d;  /* a run of the site's observations, tapered */
    double *YTd, *mean; /* the mean moves by Xa . mean, or by Xf . mean with the Kalman gain */
    double *cross;      /* Y'Y or Z'Y, if they are applied as a matrix */
    double *f, *g;      /* f(H) and g(H) of `pi`, if they are applied as matrices */
    double *block[5], *work;
} Parts;

enum { RUN = 64 }; /* observations that are gathered at once, which keeps them in the cache */

/* Rows of a power of two would all compete for the same places in the cache. */
INLINE int row_for(int n) { return (n + 4) / 8 * 8 + 8 + ((n + 4) / 8 % 4 == 3) * 8; }

static double *take(double **work, size_t size)
{
    *work += (size + 7) / 8 * 8;
    return *work - (size + 7) / 8 * 8;
}

INLINE int has_z(const Site *site) { return site->problem.method != LETKF && !site->proportional; }

/* Returns the end of what it lays out. */
APART double *lay_out(Site *site, Parts *parts, double *work)
{
    const int members = site->problem.members, n = round_up(members, GRAIN);
    const int order = site->plan.among_observations ? site->problem.count : members;
    const int padded = round_up(order, GRAIN), longest = padded > n ? padded : n;
    const int run = site->plan.among_observations ? padded : RUN;
    const size_t matrix = (size_t)(longest + PANEL) * row_for(padded);
    parts->n = n, parts->row = n % 32 ? n : n + 8;
    parts->Y = take(&work, (size_t)run * parts->row);
    parts->Z = has_z(site) ? take(&work, (size_t)run * parts->row) : parts->Y;
    parts->d = take(&work, run), parts->YTd = take(&work, n), parts->mean = take(&work, 4 * n);
    for (int k = 0; k < 2; k++) {
        Reduced *r = k ? &site->gain : &site->root;
        r->order = order, r->n = padded, r->row = row_for(padded);
        r->tau = take(&work, padded), r->diagonal = take(&work, padded);
        r->below = take(&work, padded), r->matrix = take(&work, matrix);
        r->factors = take(&work, (size_t)(padded + 1) * (k ? 3 * 8 : 4 * MOST_NODES));
    }
    parts->cross = take(&work, matrix), parts->f = take(&work, matrix);
    parts->g = take(&work, matrix), site->spare = take(&work, matrix);
    for (int k = 0; k < 5; k++)
        parts->block[k] = take(&work, (size_t)(longest > RUN ? longest : RUN) * CHUNK);
    parts->work = take(&work, (size_t)(longest + 8) * (MOST_NODES + 16 * LANES + 4));
    return work;
}

static size_t site_work(Site *site)
{
    Parts parts;
    return lay_out(site, &parts, (double *)sizeof(double)) - (double *)sizeof(double);
}

/* Taper `count` observations from `first` on into Y, Z and d, and add their Y'd to four `sums` in
 * turn, if there are any. Rows of zeros follow, up to a multiple of GRAIN. */
APART void gather(const Site *site, const Parts *parts, int first, int count, double *sums)
{
    const Problem *p = &site->problem;
    const ptrdiff_t n = parts->n, row = parts->row, stride = p->stride;
    const double ratio = site->ratio;
    double *Y = parts->Y, *Z = parts->Z;
    for (int j = 0; j < count; j++, Y += row, Z += row) {
        const double *source = p->rows + site->which[first + j] * p->width, *y = source + HEAD;
        const double root = site->root_taper[first + j];
        const vec d = SPLAT(parts->d[j] = root * source[0]), on_y = SPLAT(root * ratio);
        if (sums)
            for (ptrdiff_t i = 0, at = j % 4 * n; i < n; i += LANES)
                AT(sums + at + i) = FMA(d, AT(Y + i) = on_y * AT(y + i), AT(sums + at + i));
        else
            for (ptrdiff_t i = 0; i < n; i += LANES)
                AT(Y + i) = on_y * AT(y + i);
        if (Z != Y && ratio == 1)
            for (ptrdiff_t i = 0; i < n; i += LANES)
                AT(Z + i) = SPLAT(root) * AT(y + stride + i);
        else if (Z != Y)
            for (ptrdiff_t i = 0; i < n; i += LANES)
                AT(Z + i) = FMA(SPLAT(root), AT(y + stride + i) - AT(y + i), AT(Y + i));
    }
    const int rest = round_up(count, GRAIN) - count;
    memset(Y, 0, sizeof(double) * rest * row);
    memset(Z, 0, sizeof(double) * rest * row);
    memset(parts->d + count, 0, sizeof(double) * rest);
}

/* Form the symmetric matrix Y'Y or Y Y', and Z'Y or Y Z', which are C and M stored by columns. */
static void form(Site *site, const Parts *parts, double *symmetric, double *general)
{
    const int p = site->problem.count, n = site->root.n, row = site->root.row;
    const Factor Y = by_rows(parts->Y, parts->row), YT = transposed(parts->Y, parts->row);
    if (site->plan.among_observations) {
        const int members = site->problem.members;
        gather(site, parts, 0, p, NULL);
        for (int k = 0; k < 2; k++)
            if (k ? general : symmetric) {
                transpose(n, members, k ? parts->Z : parts->Y, parts->row, site->spare, row);
                multiply(n, n, members, Y, site->spare, row, k ? general : symmetric, row,
                         k ? 0 : LOWER);
            }
    } else {
        Parts needed = *parts;
        if (!general && p > RUN) /* a later pass gathers Z if it wants it */
            needed.Z = needed.Y;
        memset(parts->YTd, 0, sizeof(double) * n);
        for (int first = 0, count; first < p; first += count) {
            count = p - first < RUN ? p - first : RUN;
            double *sums = memset(parts->mean, 0, sizeof(double) * 4 * n);
            gather(site, &needed, first, count, sums);
            for (int i = 0; i < n; i += LANES, sums += LANES)
                AT(parts->YTd + i) += (AT(sums) + AT(sums + n)) + (AT(sums + 2 * n) + AT(sums + 3 * n));
            if (symmetric)
                multiply(n, n, count, YT, parts->Y, parts->row, symmetric, row,
                         LOWER | (first ? ADD : 0));
            if (general)
                multiply(n, n, count, transposed(parts->Z, parts->row), parts->Y, parts->row,
                         general, row, first ? ADD : 0);
        }
    }
    if (symmetric)
        mirror(n, symmetric, row);
    const double depth = site->plan.among_observations ? site->problem.members : p;
    site->flops += depth * site->root.order * site->root.order * (!!symmetric + 2 * !!general);
}

/* The first rule of an attempt that reaches `bound`; NULL if there is none. */
static const Rule *rule_for(const Site *site, int attempt, double bound)
{
    for (const Rule *rule = site->rules; rule->count; rule++)
        if (rule->attempt == attempt && rule->top >= bound)
            return rule;
    return NULL;
}

/* Whether T = f(H) solves H T T + T = I on a fixed vector of no special direction. That equation
 * defines `pi`: it is (11) with Pi' = inverse(T) - I. The first column of `side` is solved too. */
static int solves_pi(Site *site, const Parts *parts, double bound, double *side, double *solved)
{
    Reduced *r = &site->root;
    double *twice = parts->block[2], *residual = parts->block[3], sizes[3] = {0, 0, 0};
    for (int i = 0; i < r->order; i++)
        side[i * LANES + 1] = ((i % 101 * (i % 101 * 37 + 11) + 5) % 101 - 50.3) / 29;
    solve_hessenberg(r, 0, r->rule->weight, side, solved, 2, LANES, parts->work);
    solve_hessenberg(r, 0, r->rule->weight, solved + 1, twice, 1, LANES, parts->work);
    for (int i = 0; i < r->n; i++)
        residual[i] = solved[i * LANES + 1] - side[i * LANES + 1];
    for (int k = 0; k < r->order; k++)
        for (int i = 0; i < k + 2 && i < r->n; i += LANES)
            AT(residual + i) =
                FMA(AT(r->matrix + k * r->row + i), SPLAT(twice[k * LANES]), AT(residual + i));
    for (int i = 0; i < r->order; i++) {
        sizes[0] += residual[i] * residual[i];
        sizes[1] += side[i * LANES + 1] * side[i * LANES + 1];
        sizes[2] += twice[i * LANES] * twice[i * LANES];
    }
    site->flops += 5.0 * r->rule->count * r->order * r->order;
    /* The second term is the rounding of the product with H. */
    return sqrt(sizes[0]) <= 1e-10 * sqrt(sizes[1]) + 4e-16 * bound * sqrt(sizes[2]);
}

/* X = the function of the site's matrix times X, by way of `spare`; with `slope` it is g and not f.
 * Returns where the result is. */
APART double *function_of(Site *site, const Parts *parts, Reduced *r, int slope, int transpose,
                           double *X, double *spare, int count, int width)
{
    const double *weight = slope ? r->rule->slope : r->rule->weight;
    const double order = r->order;
    reflect(r, 0, X, width);
    if (r == &site->gain || site->problem.method != PI) {
        solve_tridiagonal(r, weight, X, spare, width, parts->work);
        site->flops += 6 * order * r->rule->count * count;
    } else if (site->plan.function_as_matrix) {
        const double *F = slope ? parts->g : parts->f;
        memset(spare + r->order * width, 0, sizeof(double) * (r->n - r->order) * width);
        multiply(r->order, width, r->order, (transpose ? transposed : by_rows)(F, r->row), X, width,
                 spare, width, 0);
        site->flops += 2 * order * order * count;
    } else {
        solve_hessenberg(r, transpose, weight, X, spare, count, width, parts->work);
        site->flops += 1.5 * order * order * r->rule->count * count;
    }
    reflect(r, 1, spare, width);
    site->flops += 4 * order * order * count;
    return spare;
}

/* A block whose first column is Y'd, or d among the observations. */
static double *innovation(const Site *site, const Parts *parts)
{
    const double *source = site->plan.among_observations ? parts->d : parts->YTd;
    double *side = parts->block[0];
    for (int i = 0; i < site->root.n; i++)
        AT(side + i * LANES) = (vec){source[i]};
    return side;
}

/* Reduce `pi`'s matrix and find a rule that holds for it. Leaves f times the innovation in `solved`. */
static int prepare_pi(Site *site, const Parts *parts, double *solved)
{
    Reduced *r = &site->root;
    r->reflectors = site->spare;
    const double bound = to_hessenberg(r, parts->work);
    site->flops += 10.0 / 3 * r->order * r->order * r->order;
    double *side = innovation(site, parts);
    reflect(r, 0, side, LANES);
    for (int attempt = 0;; attempt++) {
        if (!(r->rule = rule_for(site, attempt, bound)))
            return 0;
        r->factored[0] = r->factored[1] = 0;
        if (solves_pi(site, parts, bound, side, solved))
            break;
    }
    reflect(r, 1, solved, LANES);
    if (site->plan.function_as_matrix) {
        const int among = site->plan.among_observations;
        const Sum both[2] = {{r->rule->slope, parts->g, r->row}, {r->rule->weight, parts->f, r->row}};
        const int count = 1 + (among && site->mixes && !site->problem.exact_gain);
        whole_hessenberg(r, both + !among, count, parts->work);
        site->flops += 0.5 * r->rule->count * r->order * r->order * r->order;
    }
    return 1;
}

INLINE int has_kalman_gain(const Site *site)
{
    return site->problem.method == ENKF || site->problem.exact_gain;
}

/* The first column of `solved` as a vector along the members. Returns its length. */
static double to_members(const Site *site, const Parts *parts, const double *solved, double *out)
{
    double square = 0;
    if (site->plan.among_observations) {
        multiply(parts->n, LANES, site->root.order, transposed(parts->Y, parts->row), solved, LANES,
                 parts->block[0], LANES, 0);
        solved = parts->block[0];
    }
    for (int i = 0; i < parts->n; i++)
        out[i] = solved[i * LANES], square += out[i] * out[i];
    return sqrt(square);
}

/* Do what all the values of a site share. Returns 0 if the site needs LAPACK. */
static int prepare(Site *site)
{
    static const double ones[8] = {1, 1, 1, 1, 1, 1, 1, 1}, only_first[8] = {1};
    static const Rule inverse = {.count = 4, .shift = ones, .weight = only_first};
    const int method = site->problem.method, kalman = has_kalman_gain(site);
    Parts parts;
    lay_out(site, &parts, site->work);
    Reduced *symmetric = kalman ? &site->gain : method == LETKF ? &site->root : NULL;
    double *cross = site->plan.cross_as_matrix ? parts.cross : NULL, *solved = parts.block[1];
    form(site, &parts, symmetric ? symmetric->matrix : cross,
         method == PI ? site->root.matrix : method == ENKF ? cross : NULL);
    if (method == PI && !prepare_pi(site, &parts, solved))
        return 0;
    if (symmetric) {
        const double bound = to_tridiagonal(symmetric, parts.work);
        site->flops += 2.0 * symmetric->order * symmetric->order * symmetric->order;
        if (!(symmetric->rule = kalman ? &inverse : rule_for(site, 0, bound)))
            return 0;
        factor_tridiagonal(symmetric);
        function_of(site, &parts, symmetric, 0, 0, innovation(site, &parts), solved, 1, LANES);
    }
    /* reference.gain: w = (I + Y'Y)^-1 Y'd. Otherwise (10): w = W W' Y'd, so mean = W' Y'd. */
    if (site->trace * to_members(site, &parts, solved, parts.mean) <= DIRECT_TRACE)
        return 1;
    if (kalman)
        return 0;
    /* The rounding grows with w, which is shorter than that. */
    const Plan plan = site->plan;
    site->plan.function_as_matrix = 0;
    function_of(site, &parts, &site->root, 0, 0, solved, parts.block[2], 1, LANES);
    site->plan = plan;
    return site->trace * to_members(site, &parts, parts.block[2], parts.block[3]) <= DIRECT_TRACE;
}

/* out = rows X, or rows' X, for the gathered Y or Z. */
static void rows_by(Site *site, const Parts *parts, const double *rows, int count, int transpose,
                    const double *X, double *out, int width, int how)
{
    const int members = site->problem.members;
    if (transpose)
        multiply(parts->n, width, count, transposed(rows, parts->row), X, width, out, width, how);
    else
        multiply(round_up(count, GRAIN), width, members, by_rows(rows, parts->row), X, width, out,
                 width, how);
    site->flops += 2.0 * count * members * width;
}

/* out = left' Y U, where left is Y or Z; in the space of the members. */
static void cross(Site *site, const Parts *parts, const double *left, const double *U, double *out,
                  int width)
{
    const int p = site->problem.count, members = site->problem.members;
    if (site->plan.cross_as_matrix) {
        multiply(parts->n, width, members, by_rows(parts->cross, site->root.row), U, width, out,
                 width, 0);
        site->flops += 2.0 * members * members * width;
        return;
    }
    for (int first = 0, count; first < p; first += count) {
        count = p - first < RUN ? p - first : RUN;
        if (p > RUN) /* else they are still there */
            gather(site, parts, first, count, NULL);
        rows_by(site, parts, parts->Y, count, 0, U, parts->block[4], width, 0);
        rows_by(site, parts, left, count, 1, parts->block[4], out, width, first ? ADD : 0);
    }
}

/* X = from - share X */
static void subtract_from(int size, const double *from, double share, double *X)
{
    for (int i = 0; i < size; i += LANES)
        AT(X + i) = FMA(SPLAT(-share), AT(X + i), AT(from + i));
}

/* Analyse up to CHUNK values of a prepared site. Xf, Xa and pull are [CHUNK][stride]. */
static void analyse(Site *site, int count, const double *Xf, double *Xa, double *increment,
                    double *pull)
{
    Parts parts;
    lay_out(site, &parts, site->work);
    const int p = site->problem.count, method = site->problem.method, n = parts.n;
    const int among = site->plan.among_observations, kalman = has_kalman_gain(site);
    const int width = round_up(count, GRAIN), size = n * width, stride = site->problem.stride;
    double *forecast = parts.block[0], *analysis = parts.block[1];
    double *side = parts.block[2], *solved = parts.block[3];
    transpose(width, n, Xf, stride, forecast, width);

    if (method != ENKF && among) { /* reference.letkf, and (11) of reference.pi */
        rows_by(site, &parts, parts.Z, p, 0, forecast, side, width, 0);
        function_of(site, &parts, &site->root, 1, 0, side, solved, count, width);
        memcpy(analysis, forecast, sizeof(double) * size);
        rows_by(site, &parts, parts.Y, p, 1, solved, analysis, width, ADD);
    } else if (method != ENKF) {
        double *input = kalman ? memcpy(side, forecast, sizeof(double) * size) : forecast;
        function_of(site, &parts, &site->root, 0, 0, input, analysis, count, width);
    }
    const double *moved = kalman ? forecast : analysis;
    for (int j = 0; j < width; j += LANES) {
        vec even = SPLAT(0.0), odd = SPLAT(0.0);
        for (int i = 0; i < n; i += 2) {
            even = FMA(SPLAT(parts.mean[i]), AT(moved + i * width + j), even);
            odd = FMA(SPLAT(parts.mean[i + 1]), AT(moved + (i + 1) * width + j), odd);
        }
        AT(increment + j) = even + odd;
    }

    /* `enkf` and the mixture need the gain itself: G' Xf' is `solved` among the observations, and
     * Y times it among the members. */
    if (method == ENKF || site->mixes) {
        if (among)
            rows_by(site, &parts, parts.Y, p, 0, moved, side, width, 0);
        else
            memcpy(side, moved, sizeof(double) * size);
        function_of(site, &parts, kalman ? &site->gain : &site->root, 0, 1, side, solved, count,
                    width);
    }
    if (method == ENKF) { /* reference.enkf: Xa = Xf - Xf G (Y + S) */
        if (among)
            rows_by(site, &parts, parts.Z, p, 1, solved, analysis, width, 0);
        else if (site->proportional) /* G Y = I - (I + Y'Y)^-1 */
            subtract_from(size, forecast, 1, memcpy(analysis, solved, sizeof(double) * size));
        else
            cross(site, &parts, parts.Z, solved, analysis, width);
        subtract_from(size, forecast, site->proportional ? site->share : 1, analysis);
    }
    transpose(n, width, analysis, width, Xa, stride);
    if (site->mixes) { /* Xf G Y */
        if (among)
            rows_by(site, &parts, parts.Y, p, 1, solved, side, width, 0);
        else if (kalman)
            subtract_from(size, forecast, 1, side = solved);
        else
            cross(site, &parts, parts.Y, solved, side, width);
        transpose(n, width, side, width, pull, stride);
    }
}
