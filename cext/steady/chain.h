/* The derivative of a matrix-vector product: the same matrix times the gradients of the operands. */
#ifndef MK_CHAIN_H
#define MK_CHAIN_H

#include "common/simd.h"

#define TILE_ROWS 4
#define TILE_VECTORS 3 /* with TILE_ROWS, this fills the 16 registers of AVX2 */
#define TILE_WIDTH (TILE_VECTORS * LANES)
#define EACH_TILE_ROW _Pragma("GCC unroll 4") for (int r = 0; r < TILE_ROWS; r++)
#define EACH_TILE_VECTOR _Pragma("GCC unroll 3") for (int v = 0; v < TILE_VECTORS; v++)

/* out = matrix * in, where the rows of `in` and `out` hold `width` doubles, a multiple of TILE_WIDTH.
 *
 * A band responds only to the drives at younger ages, so half of `in` is zero. Each strip of columns lists its other
 * rows in `used`, which has room for `columns`. An entry of 0 in the matrix takes nothing from its row, not even NaN. */
static void multiply_rows(double *out, const double *matrix, const double *in, int rows, int columns, intptr_t width,
                          int *used) {
    for (intptr_t strip = 0; strip < width; strip += TILE_WIDTH) {
        int count = 0;
        vec poison = splat(0);
        for (int j = 0; j < columns; j++) {
            const vec *x = (const vec *)(in + j * width + strip);
            bits seen = {0};
            EACH_TILE_VECTOR seen |= (bits)x[v], poison += 0 * x[v];
            used[count] = j, count += vany(truth(seen != 0));
        }
        for (int first = 0; first < rows; first += TILE_ROWS) {
            const double *row[TILE_ROWS];
            vec sum[TILE_ROWS][TILE_VECTORS];
            EACH_TILE_ROW {
                row[r] = matrix + (intptr_t)(first + r < rows ? first + r : first) * columns;
                EACH_TILE_VECTOR sum[r][v] = splat(0);
            }
            if (vany(poison))
                for (int k = 0; k < count; k++) {
                    const vec *x = (const vec *)(in + used[k] * width + strip);
                    EACH_TILE_ROW if (row[r][used[k]] != 0) EACH_TILE_VECTOR sum[r][v] += row[r][used[k]] * x[v];
                }
            else
                for (int k = 0; k < count; k++) {
                    const vec *x = (const vec *)(in + used[k] * width + strip);
                    EACH_TILE_ROW EACH_TILE_VECTOR sum[r][v] += row[r][used[k]] * x[v];
                }
            EACH_TILE_ROW if (first + r < rows)
                EACH_TILE_VECTOR ((vec *)(out + (first + r) * width + strip))[v] = sum[r][v];
        }
    }
}

#endif
