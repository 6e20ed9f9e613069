#include "vector.h"

enum { STRANDS = 4 }; /* vectors that are summed side by side, which hides the adder's latency */

/* A square of LANES rows, `from_step` apart, becomes the columns of one at `to`. */
INLINE void turn(const double *from, int64_t from_step, double *to, int64_t to_step)
{
#if LANES == 4
    vec a = AT(from), b = AT(from + from_step);
    vec c = AT(from + 2 * from_step), d = AT(from + 3 * from_step);
    vec low[2] = {_mm256_unpacklo_pd(a, b), _mm256_unpacklo_pd(c, d)};
    vec high[2] = {_mm256_unpackhi_pd(a, b), _mm256_unpackhi_pd(c, d)};
    AT(to) = _mm256_permute2f128_pd(low[0], low[1], 0x20);
    AT(to + to_step) = _mm256_permute2f128_pd(high[0], high[1], 0x20);
    AT(to + 2 * to_step) = _mm256_permute2f128_pd(low[0], low[1], 0x31);
    AT(to + 3 * to_step) = _mm256_permute2f128_pd(high[0], high[1], 0x31);
#else
    vec a = AT(from), b = AT(from + from_step);
    AT(to) = (vec){a[0], b[0]};
    AT(to + to_step) = (vec){a[1], b[1]};
#endif
}

/* Between the buffer and `values`, LANES columns at a time. */
INLINE void transpose(const Run *run, int widens)
{
    const int64_t members = run->members, columns = run->columns, step = run->column_step;
    for (int64_t i = 0; i < columns; i += LANES) {
        double *buffer = run->buffer + i, *values = run->values + i * step;
        int64_t m = 0, count = columns - i < LANES ? columns - i : LANES;
        for (; count == LANES && m + LANES <= members; m += LANES)
            if (widens)
                turn(buffer + m * STEP, STEP, values + m, step);
            else
                turn(values + m, step, buffer + m * STEP, STEP);
        for (; m < members; m++)
            for (int64_t k = 0; k < count; k++)
                if (widens)
                    values[k * step + m] = buffer[m * STEP + k];
                else
                    buffer[m * STEP + k] = values[k * step + m];
    }
}

/* Between the buffer and `held`. No processor follows that many streams, so they are fetched. */
INLINE void convert(const Run *run, int widens, int64_t columns)
{
    for (int64_t m = 0; m < run->members; m++) {
        char *held = run->held + m * run->member_bytes;
        double *restrict buffer = run->buffer + m * STEP;
        float *restrict singles = (float *)held;
        for (int64_t line = 0; line < columns * (run->single ? 4 : 8); line += 64)
            __builtin_prefetch(held + run->ahead + line, 0, 2);
        if (!run->single && widens)
            memcpy(buffer, held, columns * sizeof(double));
        else if (!run->single)
            memcpy(held, buffer, columns * sizeof(double));
        else if (widens)
            for (int64_t i = 0; i < columns; i++)
                buffer[i] = singles[i];
        else
            for (int64_t i = 0; i < columns; i++)
                singles[i] = (float)buffer[i];
    }
}

/* The arithmetic of `moments` in rows.pyx, in each lane. */
INLINE void summarise(const Run *run)
{
    const int64_t members = run->members;
    double mean[RUN], spread[RUN];
    for (int64_t i = 0; i < run->columns; i += STRANDS * LANES) {
        const double *first = run->buffer + i;
        vec total[STRANDS], middle[STRANDS];
        for (int k = 0; k < STRANDS; k++)
            total[k] = SPLAT(0.0), middle[k] = AT(first + k * LANES);
        for (int64_t m = 0; m < members; m++)
            UNROLL for (int k = 0; k < STRANDS; k++)
                total[k] += AT(first + m * STEP + k * LANES) - middle[k];
        for (int k = 0; k < STRANDS; k++)
            middle[k] += total[k] / SPLAT((double)members), total[k] = SPLAT(0.0);
        for (int64_t m = 0; m < members; m++)
            UNROLL for (int k = 0; k < STRANDS; k++) {
                vec anomaly = AT(first + m * STEP + k * LANES) - middle[k];
                total[k] += anomaly * anomaly;
            }
        for (int k = 0; k < STRANDS; k++) {
            AT(mean + i + k * LANES) = middle[k];
            AT(spread + i + k * LANES) = total[k] / SPLAT(members > 1 ? members - 1.0 : 1.0);
        }
    }
    for (int64_t i = 0; i < run->columns; i++)
        run->mean[i] = mean[i], run->spread[i] = sqrt(spread[i]);
}

INLINE void move(const Run *run, int widens)
{
    if (!widens)
        transpose(run, 0);
    if (run->columns == RUN)
        convert(run, widens, RUN);
    else
        convert(run, widens, run->columns);
    summarise(run);
    if (widens)
        transpose(run, 1);
}

void EXPORTED(const Run *given, int widens)
{
    const Run run = *given; /* a copy, which no store can be taken to change */
    if (widens)
        move(&run, 1);
    else
        move(&run, 0);
}
