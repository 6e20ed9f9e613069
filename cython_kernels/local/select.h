/* From a tile's list of observations to each site's own. An observation that does not reach a site
 * adds zeros to that site's sums, so the other sites of the tile change none of its bits. */

/* For each lane, the number of observations in reach and the trace of Y'Y. */
static void tally(const Problem *p, const Nearby *near, double *counts, double *traces)
{
    vec count[PARTS], trace[PARTS];
    EACH_PART count[v] = trace[v] = SPLAT(0.0);
    for (ptrdiff_t j = 0; j < near->count; j++) {
        const vec square = SPLAT(p->rows[near->which[j] * p->width + 1]);
        EACH_PART {
            const vec taper = PART(near->taper, j);
            count[v] += (vec)((bits)SPLAT(1.0) & (bits)(taper > SPLAT(0.0)));
            trace[v] = FMA(taper, square, trace[v]);
        }
    }
    EACH_PART PART(counts, 0) = count[v], PART(traces, 0) = trace[v];
}

/* Give the site the observations that reach one lane, or all of them if there are no tapers.
 * Returns the trace of Y'Y. */
static double keep(Site *site, const Nearby *near, int lane)
{
    const double *squares = site->problem.rows + 1;
    const ptrdiff_t width = site->problem.width;
    int64_t *which = site->which;
    double *root = site->root_taper, trace[2] = {0, 0};
    ptrdiff_t p = 0;
    for (ptrdiff_t j = 0; j < near->count; j++) {
        const double taper = near->taper ? near->taper[j * TILE + lane] : 1;
        root[p] = taper, which[p] = near->which[j];
        p += taper > 0;
    }
    for (ptrdiff_t j = 0; j + 1 < p; j += 2) {
        trace[0] += root[j] * squares[which[j] * width];
        trace[1] += root[j + 1] * squares[which[j + 1] * width];
    }
    if (p % 2)
        trace[0] += root[p - 1] * squares[which[p - 1] * width];
    for (ptrdiff_t j = 0; j < p; j++)
        root[j] = sqrt(root[j]);
    site->problem.count = p;
    return trace[0] + trace[1];
}

/* About how many independent things one lane's observations measure: from one, where the members'
 * field is smooth across all of them, to their number, where it is white noise. */
static double independent_count(const Site *site, const Nearby *near, int lane)
{
    const Problem *p = &site->problem;
    double *sum = memset(site->sum, 0, sizeof(double) * p->stride), length = 0, apart = 0;
    for (ptrdiff_t j = 0; j < near->count; j++) {
        const double taper = near->taper[j * TILE + lane], *row = p->rows + near->which[j] * p->width;
        if (taper > 0) {
            length += taper * sqrt(row[1]), apart += taper * taper * row[1];
            for (int i = 0; i < p->stride; i += LANES)
                AT(sum + i) = FMA(SPLAT(taper), AT(row + HEAD + i), AT(sum + i));
        }
    }
    vec square = SPLAT(0.0);
    for (int i = 0; i < p->stride; i += LANES)
        square = FMA(AT(sum + i), AT(sum + i), square);
    /* On white noise the square is `apart`, but for chance. Chance must not part the sites of a
     * tile between two solvers, since the tile would pay for both. */
    return length * length / (sum_lanes(square) > 1.7 * apart ? sum_lanes(square) : apart);
}
