/* Products with the cells' facet matrices, stored as (batches, packed upper triangle, lanes). */
#include "lanes.h"

/* y += A x for `rows` rows of a packed triangle, from row i on, and for their mirror image. Taking
 * several rows at once saves stores to y. */
INLINE void multiply_rows(int single, int rows, int64_t i, int64_t n, const char *matrix,
                          const char *ahead, const cell_f64 *restrict x, cell_f64 *restrict y) {
#define ENTRY(r, j)                                                       \
  (single ? TO_DOUBLE(((const cell_f32 *)matrix)[upper(n, i + (r), j)]) \
          : ((const cell_f64 *)matrix)[upper(n, i + (r), j)])
  cell_f64 own[4], sum[4];
  UNROLL for (int r = 0; r < rows; r++) own[r] = x[i + r], sum[r] = y[i + r];
  UNROLL for (int r = 0; r < rows; r++)
    UNROLL for (int c = 0; c < rows; c++)
      sum[r] += (r < c ? ENTRY(r, i + c) : ENTRY(c, i + r)) * own[c];
  for (int64_t j = i + rows; j < n; j++) {
    cell_f64 column = y[j];
    UNROLL for (int r = 0; r < rows; r++) {
      const cell_f64 a = ENTRY(r, j);
      if (r % (single ? 128 / VECTOR_BYTES : 64 / VECTOR_BYTES) == 0)
        __builtin_prefetch(ahead, 0, 2), ahead += 64;
      sum[r] += a * x[j], column += a * own[r];
    }
    y[j] = column;
  }
  UNROLL for (int r = 0; r < rows; r++) y[i + r] = sum[r];
}

/* y += A x, summed over the cells, in double precision whatever the matrices' own. Entry 0 of each
 * facet's block, the flux, has arrays of its own. */
INLINE void multiply(int single, int64_t cells, int64_t sides, int64_t size, int64_t stride,
                     const void *matrices, const int32_t *facets, int64_t owned,
                     const double *x_flux, const double *x_own, const double *x_ghost,
                     double *y_flux, double *y_own, double *y_ghost) {
  const int64_t n = sides * size, bytes = single ? sizeof(cell_f32) : sizeof(cell_f64);
  cell_f64 *restrict x = vectors(n), *restrict y = vectors(n);
  memset(x, 0, VECTOR_BYTES * n);
  for (int64_t first = 0; first < cells; first += CELL_LANES) {
    const int64_t lanes = cells - first < CELL_LANES ? cells - first : CELL_LANES;
    for (int64_t side = 0; side < sides; side++)
      for (int l = 0; l < lanes; l++) {
        const int64_t facet = facets[(first + l) * sides + side];
        const double *block = BLOCK(x_own, x_ghost, owned, facet, size);
        LANE(x[side * size], l) = x_flux[facet];
        UNROLL for (int64_t j = 1; j < size; j++) LANE(x[side * size + j], l) = block[j];
      }
    for (int64_t k = (first + CELL_LANES) * sides; k < (first + 2 * CELL_LANES) * sides; k++)
      if (k < cells * sides) {
        prefetch(BLOCK(x_own, x_ghost, owned, (int64_t)facets[k], size), size);
        prefetch(BLOCK(y_own, y_ghost, owned, (int64_t)facets[k], size), size);
      }
    memset(y, 0, VECTOR_BYTES * n);
    const char *matrix = (const char *)matrices + (first / CELL_LANES + 1) * stride * bytes;
    matrix -= lower(n, 0) * bytes;
    int64_t i = 0;
    for (; i + 4 <= n; i += 4)
      multiply_rows(single, 4, i, n, matrix, matrix + (stride + upper(n, i, i)) * bytes, x, y);
    for (; i < n; i++) multiply_rows(single, 1, i, n, matrix, matrix, x, y);
    for (int64_t side = 0; side < sides; side++)
      for (int l = 0; l < lanes; l++) {
        const int64_t facet = facets[(first + l) * sides + side];
        double *block = BLOCK(y_own, y_ghost, owned, facet, size);
        y_flux[facet] += LANE(y[side * size], l);
        UNROLL for (int64_t j = 1; j < size; j++) block[j] += LANE(y[side * size + j], l);
      }
  }
  free(x), free(y);
}

void multiply_double(int64_t cells, int64_t sides, int64_t size, int64_t stride,
                     const double *matrices, const int32_t *facets, int64_t owned,
                     const double *x_flux, const double *x_own, const double *x_ghost,
                     double *y_flux, double *y_own, double *y_ghost) {
  SPECIALISED(multiply(0, cells, sides, size, stride, matrices, facets, owned, x_flux, x_own,
                       x_ghost, y_flux, y_own, y_ghost))
}

void multiply_single(int64_t cells, int64_t sides, int64_t size, int64_t stride,
                     const float *matrices, const int32_t *facets, int64_t owned,
                     const double *x_flux, const double *x_own, const double *x_ghost,
                     double *y_flux, double *y_own, double *y_ghost) {
  SPECIALISED(multiply(1, cells, sides, size, stride, matrices, facets, owned, x_flux, x_own,
                       x_ghost, y_flux, y_own, y_ghost))
}
