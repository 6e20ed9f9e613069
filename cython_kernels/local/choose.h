/* Which solver a site takes: the cheapest by a count of operations. The count rests on the site's
 * own problem alone, never on its neighbours or on a clock, so the ranks change no bit.
 *
 * Costs are in cycles of a core that does two vector multiply-adds in each. */

/* A product of matrices, at about 85% of that rate. */
INLINE double product_cost(double rows, double width, double depth)
{
    return rows * width * (depth + 6) * (0.6 / LANES);
}

/* Roughly how many nodes the first rule for the site will have. */
static double nodes_for(const Site *site)
{
    const Rule *rule = rule_for(site, 0, site->trace / 2);
    return rule ? rule->count : MOST_NODES;
}

/* `function_of` on one block of values, with either kind of reduced matrix. */
static double function_cost(double order, double nodes, double width)
{
    return width / LANES * order * (1.3 * order + 40 + 2 * nodes);
}

static double hessenberg_cost(double order, double nodes, double sides)
{
    const double passes = ceil(sides / SIDES);
    return nodes / LANES * order * ((0.3 * order + 4) * (sides + passes) + 8 * passes);
}

/* The cost of the direct solver in the space that `plan` names. Fills in the rest of the plan. */
static double direct_cost(const Site *site, double nodes, Plan *plan)
{
    const int method = site->problem.method, among = plan->among_observations;
    const int kalman = has_kalman_gain(site), gains = method == ENKF || site->mixes;
    const int crosses = !among && (method == ENKF ? !site->proportional : site->mixes && !kalman);
    const double p = site->problem.count, N = round_up(site->problem.members, GRAIN);
    const double order = among ? p : site->problem.members, n = round_up((int)order, GRAIN);
    const double depth = among ? N : p, gathering = p * (12 + 2 * N / LANES * (1 + has_z(site)));
    const double symmetric = product_cost(n, (n + GRAIN) / 2, depth), general = product_cost(n, n, depth);
    double once = gathering + (among ? p * N / 2 : 0) + function_cost(order, 4, LANES), best = INFINITY;
    if (method == PI)
        once += general + order * (n * (order + 12) * (1.1 / LANES) + 3 * order + 150) +
                hessenberg_cost(order, nodes, 2) + hessenberg_cost(order, nodes, 1);
    if (method != PI || kalman)
        once += symmetric + order * ((order + 2 * LANES) * order * (0.65 / LANES) + 170);

    for (int whole = site->values == ALL_VALUES; whole < 2; whole++) {
        const double values = whole ? site->problem.members : site->values;
        const double width = ceil(values / GRAIN) * GRAIN, blocks = ceil(values / CHUNK);
        const double roots = (method != ENKF) + (gains && !kalman);
        double cost = once + width * N + (gains && kalman) * function_cost(order, 4, width);
        Plan option = {.among_observations = among, .whole = whole};
        cost += roots * function_cost(order, method == PI ? 0 : nodes, width);
        if (among)
            cost += 2 * ((method != ENKF) + gains) * product_cost(n, width, N);
        if (method == PI) {
            const double each = roots * hessenberg_cost(order, nodes, values);
            const double matrix = hessenberg_cost(order / 3, nodes, order) * 3 +
                                  roots * product_cost(n, width, order);
            option.function_as_matrix = matrix < each;
            cost += fmin(matrix, each);
        }
        if (crosses) {
            const double each = 2 * product_cost(p, width, N) + (p > RUN) * blocks * gathering;
            const double matrix = (method == PI ? symmetric : general) + product_cost(N, width, N);
            option.cross_as_matrix = matrix < each;
            cost += fmin(matrix, each);
        }
        if (whole && site->values != ALL_VALUES)
            cost += (1 + site->mixes) * product_cost(site->values, N, N);
        if (cost < best)
            best = cost, *plan = option;
    }
    return best;
}

/* The cost of `steps` Krylov steps for each value. A tile shares its observations among its
 * columns, so each pays for `overlap` times its own. */
static double krylov_cost(const Site *site, double steps)
{
    const Problem *p = &site->problem;
    const double N = round_up(p->members, 4);
    const double product = 2 * product_cost(site->overlap * p->count + 4, 1, N);
    const double lanczos = steps * (product + (5 * N + 130) / LANES);
    /* Gram-Schmidt's sums do not fit in sixteen registers. */
    const double each_vector = (0.8 * N + 25) * (REGISTERS == 16 ? 1.7 : 1);
    const double arnoldi = steps * (product + (steps * each_vector + 4 * N + 300) / LANES);
    double each = 5 * N + (p->method == ENKF) * product + site->mixes * product;
    each += p->method != PI ? lanczos : p->exact_gain ? arnoldi + lanczos : 2 * arnoldi;
    return product + site->values * each;
}

/* The steps that Krylov is expected to need, where `independent` of the observations differ. It is
 * a fit to random problems from white to smooth, most of which it misses by less than a quarter.
 * Arnoldi ends at the rank, and Lanczos's rounding takes it past that. */
static double krylov_steps(const Site *site, double independent)
{
    const Problem *p = &site->problem;
    const double rank = p->count < p->members ? p->count : p->members;
    const double orders = log(1 + site->trace);
    const double *c = p->method == PI ? (const double[]){1.88, 0.126, 0.405, 0.041, 0.073}
                                      : (const double[]){1.32, 0.239, 0.448, 0.045, 0.123};
    const double slope = c[2] + c[3] * orders, rough = fmin(log(independent), slope / (2 * c[4]));
    const double steps = exp(c[0] + c[1] * orders + rough * (slope - c[4] * rough));
    return fmin(steps, 1 + rank * (p->method == PI ? 1 : 0.5 + 0.13 * fmax(orders, 1)));
}

/* Plan the direct solver, from the site's count of observations, its values and its trace.
 * Returns the cost. */
static double choose(Site *site, int solver)
{
    const double nodes = nodes_for(site);
    Plan members = {0}, observations = {.among_observations = 1};
    double direct = direct_cost(site, nodes, &members);
    site->plan = members;
    if (solver == OBSERVATIONS || (solver != MEMBERS && site->problem.count < site->problem.members)) {
        const double other = direct_cost(site, nodes, &observations);
        if (other < direct || solver == OBSERVATIONS)
            direct = other, site->plan = observations;
    }
    site->plan.lapack = solver == LAPACK || !(site->trace <= DIRECT_TRACE);
    return direct;
}

INLINE int krylov_is_cheaper(const Site *site, double steps, double direct)
{
    return steps < 0.7 * MOST_STEPS && krylov_cost(site, steps) < direct;
}

/* Whether the site of one lane tries Krylov first. Smoothness is measured only where it decides. */
static int takes_krylov(Site *site, const Nearby *near, int lane, int solver)
{
    if (site->values == ALL_VALUES || site->ratio != 1 || !(site->trace <= KRYLOV_TRACE))
        return 0;
    if (solver != CHEAPEST)
        return solver == KRYLOV;
    const double direct = choose(site, solver);
    if (krylov_is_cheaper(site, krylov_steps(site, site->problem.count), direct))
        return 1;
    return krylov_is_cheaper(site, krylov_steps(site, 1), direct) &&
           krylov_is_cheaper(site, krylov_steps(site, independent_count(site, near, lane)), direct);
}
