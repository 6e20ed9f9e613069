/* Small matrix products. Each result sums its terms in order, in one accumulator: a zero term
 * changes no bit, which is why a column can share a tile's list of observations. */

INLINE void multiply_block(const int height, const int vectors, int depth, const double *a,
                           ptrdiff_t a_row, ptrdiff_t a_step, const double *b, ptrdiff_t b_row,
                           double *c, ptrdiff_t c_row)
{
    vec sum[8][5];
    UNROLL for (int i = 0; i < height; i++)
        UNROLL for (int v = 0; v < vectors; v++)
            sum[i][v] = SPLAT(0.0);
    for (int k = 0; k < depth; k++, a += a_step, b += b_row) {
        UNROLL for (int i = 0; i < height; i++) {
            vec factor = SPLAT(a[i * a_row]);
            UNROLL for (int v = 0; v < vectors; v++)
                sum[i][v] = FMA(factor, AT(b + v * LANES), sum[i][v]);
        }
    }
    UNROLL for (int i = 0; i < height; i++)
        UNROLL for (int v = 0; v < vectors; v++)
            AT(c + i * c_row + v * LANES) = sum[i][v];
}

/* c[i][j] = sum over k of a[i * a_row + k * a_step] * b[k][j], for `rows` rounded up to four.
 * `width` is a multiple of eight, and the length of a row of c. */
static void multiply(int rows, int width, int depth, const double *a, ptrdiff_t a_row,
                     ptrdiff_t a_step, const double *b, ptrdiff_t b_row, double *c)
{
    for (int j = 0, vectors; j < width; j += vectors * LANES) {
        int left = (width - j) / LANES, i = 0;
        vectors = left <= WIDEST ? left : left == WIDEST + 1 ? left / 2 : WIDEST;
#define BLOCK(height, count) \
    multiply_block(height, count, depth, a + i * a_row, a_row, a_step, b + j, b_row, \
                   c + (ptrdiff_t)i * width + j, width)
        if (LANES == 8 && vectors == 2)
            for (; i + 4 < rows; i += 8)
                BLOCK(8, 2);
#define STRIP(count) for (; i < rows; i += 4) BLOCK(4, count)
        WITH_CONSTANT(vectors, STRIP)
#undef STRIP
#undef BLOCK
    }
}

/* out = x * matrix, for rows of `stride`. */
static void apply(int rows, int stride, const double *x, const double *matrix, double *out)
{
    multiply(rows, stride, stride, x, stride, 1, matrix, stride, out);
}
