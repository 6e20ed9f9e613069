/* Small matrix products. Each result sums its terms in order, in one accumulator: a zero term
 * changes no bit, which is why a column can share a tile's list of observations. */

/* Orders of matrices are padded with zeros to a multiple of this. */
enum { GRAIN = LANES > 4 ? LANES : 4 };

INLINE int round_up(int n, int multiple) { return (n + multiple - 1) / multiple * multiple; }

/* How many of the `left` vectors of a row the next strip takes. It avoids a last strip of one. */
INLINE int strip_of(int left, int widest)
{
    return left <= widest ? left : left == widest + 1 ? left / 2 : widest;
}

/* A left factor, whose element (i, k) is at[i * row + k * step]. */
typedef struct {
    const double *at;
    ptrdiff_t row, step;
} Factor;

INLINE Factor by_rows(const double *at, ptrdiff_t row) { return (Factor){at, row, 1}; }
INLINE Factor transposed(const double *at, ptrdiff_t row) { return (Factor){at, 1, row}; }

enum { ADD = 1, LOWER = 2 }; /* add to c; compute only the blocks on and below its diagonal */

INLINE void multiply_block(const int height, const int vectors, int depth, const double *a,
                           ptrdiff_t a_row, ptrdiff_t a_step, const double *b, ptrdiff_t b_row,
                           double *c, ptrdiff_t c_row, int add)
{
    vec sum[8][4];
    UNROLL for (int i = 0; i < height; i++)
        UNROLL for (int v = 0; v < vectors; v++)
            sum[i][v] = SPLAT(0.0);
    for (; depth > 0; depth--, a += a_step, b += b_row) {
        UNROLL for (int i = 0; i < height; i++) {
            vec factor = SPLAT(a[i * a_row]);
            UNROLL for (int v = 0; v < vectors; v++)
                sum[i][v] = FMA(factor, AT(b + v * LANES), sum[i][v]);
        }
    }
    if (add) /* last, since a long sum rounds less in runs */
        UNROLL for (int i = 0; i < height; i++)
            UNROLL for (int v = 0; v < vectors; v++)
                sum[i][v] += AT(c + i * c_row + v * LANES);
    UNROLL for (int i = 0; i < height; i++)
        UNROLL for (int v = 0; v < vectors; v++)
            AT(c + i * c_row + v * LANES) = sum[i][v];
}

#define BLOCK(height, vectors) \
    APART void block_##height##_##vectors( \
        int depth, const double *a, const Factor *left, const double *b, ptrdiff_t b_row, \
        double *c, const ptrdiff_t c_row, int add) \
    { \
        multiply_block(height, vectors, depth, a, left->row, left->step, b, b_row, c, c_row, add); \
    }
BLOCK(4, 1) BLOCK(4, 2) BLOCK(4, 3) BLOCK(8, 1) BLOCK(8, 2) BLOCK(8, 3) BLOCK(3, 4)
#undef BLOCK

/* c = a b, with `rows` rounded up to four and `width` a multiple of LANES. */
APART void multiply(int rows, int width, int depth, Factor a, const double *b, ptrdiff_t b_row,
                     double *c, ptrdiff_t c_row, int how)
{
#define CALL(block) \
    block(depth, a.at + i * a.row, &a, b + j, b_row, c + i * c_row + j, c_row, how & ADD)
    for (int j = 0, done = 0, strip; j < width; j += strip * LANES) {
        /* With few registers, four vectors go best three rows at a time, in dozens. */
        if (REGISTERS == 16 && width - j == 4 * LANES && !(how & LOWER))
            for (; done + 12 <= round_up(rows, 4); done += 12)
                for (int i = done; i < done + 12; i += 3)
                    CALL(block_3_4);
        strip = strip_of((width - j) / LANES, 3);
        for (int i = how & LOWER ? j / 4 * 4 : done, height; i < rows; i += height) {
            height = i + 4 < rows && (REGISTERS == 32 || strip == 1) ? 8 : 4;
            const int needed = (i + height - j + LANES - 1) / LANES;
            const int vectors = how & LOWER && needed < strip ? needed : strip;
            if (height == 4)
                vectors == 1 ? CALL(block_4_1) : vectors == 2 ? CALL(block_4_2) : CALL(block_4_3);
            else if (REGISTERS == 32 && vectors > 1)
                vectors == 2 ? CALL(block_8_2) : CALL(block_8_3);
            else
                CALL(block_8_1);
        }
    }
#undef CALL
}

/* out[j][i] = in[i][j], with `rows` and `columns` of `in` rounded up to four. */
APART void transpose(int rows, int columns, const double *in, ptrdiff_t in_row, double *out,
                      ptrdiff_t out_row)
{
    for (int i = 0; i < rows; i += 4)
        for (int j = 0; j < columns; j += 4)
            transpose_four(in + i * in_row + j, in_row, out + j * out_row + i, out_row);
}

/* Fill in the upper triangle after a product with LOWER. */
static void mirror(int n, double *matrix, ptrdiff_t row)
{
    for (int i = 4; i < n; i += 4)
        transpose(4, i, matrix + i * row, row, matrix + i, row);
}

/* out = the sum of four `sources` in their `shares`; `size` is a multiple of eight. */
static void blend(ptrdiff_t size, const double *shares, const double **sources, double *out)
{
    vec share[4];
    const double *source[4];
    UNROLL for (int k = 0; k < 4; k++)
        share[k] = SPLAT(shares[k]), source[k] = sources[k];
    for (ptrdiff_t i = 0; i < size; i += LANES) {
        vec sum = share[0] * AT(source[0] + i);
        UNROLL for (int k = 1; k < 4; k++)
            sum = FMA(share[k], AT(source[k] + i), sum);
        AT(out + i) = sum;
    }
}

/* out = x * matrix, for rows of `stride`. */
static void rows_times(int rows, int stride, const double *x, const double *matrix, double *out)
{
    multiply(rows, stride, stride, by_rows(x, stride), matrix, stride, out, stride, 0);
}
