/* Each output sums its inputs in order. The zeros around the taps change no bit, so neither
 * does the place where a block, or a rank, begins. */
#include "vector.h"

/* Add input k to the outputs from `low` to `high`. */
INLINE void add_input(const int vectors, const int low, const int high, const Stencil *s, int64_t k,
                      int64_t at, vec sum[BLOCK][5])
{
    const double *input = s->inputs[k] + at, *taps = s->taps + BLOCK - 1 + k;
    UNROLL for (int i = low; i <= high; i++)
        UNROLL for (int v = 0; v < vectors; v++)
            sum[i][v] = FMA(SPLAT(taps[-i]), AT(input + v * LANES), sum[i][v]);
}

INLINE void vector_block(const int vectors, const Stencil *s, int64_t at, int outputs, double *out)
{
    vec sum[BLOCK][5];
    UNROLL for (int i = 0; i < BLOCK; i++)
        UNROLL for (int v = 0; v < vectors; v++)
            sum[i][v] = SPLAT(0.0);
    if (outputs == BLOCK && s->count >= BLOCK) { /* leave out the products with zeros */
        const ptrdiff_t ahead = (s->out_step == 1 ? 3 * BLOCK : 3) * s->width + at;
        UNROLL for (int k = 0; k < BLOCK - 1; k++)
            add_input(vectors, 0, k, s, k, at, sum);
        for (int64_t k = BLOCK - 1, n = 0; k < s->count; k++, n++) {
            if (n < BLOCK) /* what the block after the next two will read and write */
                UNROLL for (int v = 0; v < vectors; v++) {
                    __builtin_prefetch(s->inputs[s->count - 1 + n] + ahead + v * LANES, 0, 2);
                    __builtin_prefetch(out + n * s->out_step * s->width + ahead + v * LANES, 1, 2);
                }
            add_input(vectors, 0, BLOCK - 1, s, k, at, sum);
        }
        UNROLL for (int k = 0; k < BLOCK - 1; k++)
            add_input(vectors, k + 1, BLOCK - 1, s, s->count + k, at, sum);
    } else {
        for (int64_t k = 0; k < s->count + outputs - 1; k++)
            add_input(vectors, 0, BLOCK - 1, s, k, at, sum);
    }
    UNROLL for (int i = 0; i < BLOCK; i++)
        if (i < outputs)
            UNROLL for (int v = 0; v < vectors; v++)
                AT(out + i * s->out_step * s->width + at + v * LANES) = sum[i][v];
}

static void scalar_block(const Stencil *s, int64_t at, int outputs, double *out)
{
    double sum[BLOCK] = {0};
    for (int64_t k = 0; k < s->count + outputs - 1; k++)
        UNROLL for (int i = 0; i < BLOCK; i++)
            sum[i] = SCALAR_FMA(s->taps[BLOCK - 1 + k - i], s->inputs[k][at], sum[i]);
    for (int i = 0; i < outputs; i++)
        out[i * s->out_step * s->width + at] = sum[i];
}

static void block(const Stencil *s, int64_t line, int64_t first, int outputs)
{
    const int64_t width = s->width, *entry = s->table + line * s->table_line + first * s->table_step;
    double *out = s->out + (line * s->out_line + first * s->out_step) * width;
    for (int64_t k = 0; k < s->count + outputs - 1; k++, entry += s->table_step)
        s->inputs[k] = *entry < s->owned ? s->values + *entry * width
                                         : s->ghosts + (*entry - s->owned) * width;
    if (width < LANES) {
        for (int64_t at = 0; at < width; at++)
            scalar_block(s, at, outputs, out);
        return;
    }
    for (int64_t at = 0, vectors; at < width; at += vectors * LANES) {
        if (at + LANES > width) /* the last vector overlaps the one before it */
            at = width - LANES;
        vectors = (width - at) / LANES < WIDEST ? (width - at) / LANES : WIDEST;
#define VECTORS(count) vector_block(count, s, at, outputs, out)
        WITH_CONSTANT(vectors, VECTORS)
#undef VECTORS
    }
}

void EXPORTED(const Stencil *s, int64_t start, int64_t stop)
{
    /* Across the rows, go down in strips narrow enough for a stencil's rows to stay in cache. */
    int64_t strip = s->out_step == 1 ? 1 : 49152 / ((s->count + BLOCK) * s->width) + 1;
    for (int64_t left = 0; left < s->lines; left += strip)
        for (int64_t first = start; first < stop; first += BLOCK)
            for (int64_t line = left; line < left + strip && line < s->lines; line++)
                block(s, line, first, stop - first < BLOCK ? stop - first : BLOCK);
}
