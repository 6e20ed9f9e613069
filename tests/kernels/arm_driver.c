/* Runs the kernels' C on problems from standard input, for a processor that has no Python here.
 * Everything that it reads and writes is doubles; test_arm.py has the other end. */
#include <stdio.h>
#include <stdlib.h>

#include "local/api.h"
#include "stencil/api.h"

static double *room(size_t count)
{
    const size_t size = (count + 8) / 8 * 64;
    return memset(aligned_alloc(64, size), 0, size);
}

static double *get(size_t count)
{
    double *values = room(count);
    if (fread(values, sizeof(double), count, stdin) != count)
        exit(1);
    return values;
}

static void put(const double *values, size_t count) { fwrite(values, sizeof(double), count, stdout); }

static Rule get_rule(void)
{
    const int count = *get(1);
    const double *nodes = get(3 * count);
    return (Rule){count, 0, KRYLOV_TRACE, nodes, nodes + count, nodes + 2 * count};
}

/* The tapers of a tile, then each lane's analysis by Krylov and by both direct solvers. */
static void local_analysis(const Solvers *solvers)
{
    const double *sizes = get(5);
    const int members = sizes[1], count = sizes[2], width = sizes[3], stride = (members + 7) / 8 * 8;
    const Problem problem = {sizes[0], members, stride, width, 0, count, get((count + 4) * width)};
    const Rule rules[2] = {get_rule(), {0}};
    const double *points = get(3 * TILE), *places = get(3 * count), *Xf = get(TILE * stride);
    const double no_radius = NAN;
    const Taper taper = {GASPARI_COHN, *get(1), sizes[4]};
    Nearby near = {count, (int64_t *)room(count), room(count * TILE)};
    for (int j = 0; j < count; j++) {
        near.which[j] = j;
        solvers->horizontal(&taper, &no_radius, 0, points, places + 3 * j, near.taper + j * TILE);
    }
    put(near.taper, count * TILE);

    Tile tile = {problem, near.taper, rules[0], rules[0], room(tile_work(stride, count))};
    tile.Xf = room(stride * TILE), tile.Xa = room(stride * TILE);
    for (int i = 0; i < stride * TILE; i++)
        tile.Xf[i] = Xf[i % TILE * stride + i / TILE], tile.solved[i % TILE] = 1;
    solvers->begin(&tile);
    solvers->solve(&tile);
    for (int lane = 0; lane < TILE; lane++)
        for (int i = 0; i < members; i++)
            put(&(double){tile.solved[lane] ? tile.increment[lane] + tile.Xa[i * TILE + lane] : NAN}, 1);

    for (int solver = MEMBERS; solver <= OBSERVATIONS; solver++)
        for (int lane = 0; lane < TILE; lane++) {
            Site site = {problem, (int64_t *)room(count + 1), room(count + 1)};
            site.ratio = site.values = 1, site.rules = rules;
            site.trace = solvers->keep(&site, &near, lane);
            solvers->choose(&site, solver);
            site.work = room(solvers->site_work(&site));
            double *block = room(CHUNK * stride), *Xa = room(CHUNK * stride), increment[CHUNK];
            memcpy(block, Xf + lane * stride, sizeof(double) * stride);
            if (!solvers->prepare(&site))
                exit(2);
            solvers->analyse(&site, 1, block, Xa, increment, NULL);
            for (int i = 0; i < members; i++)
                put(&(double){increment[0] + Xa[i]}, 1);
        }
}

/* A convolution down the rows of one array. */
static void convolution(void)
{
    const double *sizes = get(3);
    const int64_t rows = sizes[0], width = sizes[1], taps = sizes[2], outputs = rows - taps + 1;
    Stencil s = {.values = get(rows * width), .owned = rows, .width = width, .count = taps};
    int64_t *table = (int64_t *)room(rows);
    for (int i = 0; i < rows; i++)
        table[i] = i;
    s.table = table, s.taps = get(taps + 2 * (BLOCK - 1)), s.out = room(outputs * width);
    s.table_step = s.out_step = s.lines = 1, s.inputs = (const double **)room(taps + BLOCK);
    sweep_baseline(&s, 0, outputs);
    put(s.out, outputs * width);
}

int main(void)
{
    if (*get(1))
        local_analysis(&solvers_baseline);
    else
        convolution();
    return 0;
}
