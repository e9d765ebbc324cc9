/* The product with the cells' facet matrices, one cell in each SIMD lane. */
#include "lanes.h"

#define BAND 4

/* The matrices are (batches, stride, lanes); each ends with its facets' packed upper triangle. */
typedef struct {
  int64_t count, sides, stride;
  const cell_f64 *matrices;
  const int32_t *facets; /* (count, sides) */
} Cells;

/* A facet vector. Its blocks' first entries, the fluxes, are in an array of their own. */
typedef struct {
  int64_t owned;
  double *flux, *own, *ghost;
} Vector;

INLINE double *block_of(const Vector *vector, int64_t size, int64_t facet) {
  return BLOCK(vector->own, vector->ghost, vector->owned, facet, size);
}

/* y += A x for `rows` rows of a packed triangle, from row i on, and for their mirror image. Taking
 * several rows at once saves stores to y. The same rows of the `next` matrix are fetched. */
INLINE void multiply_rows(int rows, int64_t i, int64_t n, const cell_f64 *matrix,
                          const cell_f64 *next, const cell_f64 *restrict x, cell_f64 *restrict y) {
  const char *ahead = (const char *)(next + upper(n, i, i));
  cell_f64 own[BAND], sum[BAND];
  UNROLL for (int r = 0; r < rows; r++) own[r] = x[i + r], sum[r] = y[i + r];
  UNROLL for (int r = 0; r < rows; r++)
    UNROLL for (int c = 0; c < rows; c++)
      sum[r] += matrix[r < c ? upper(n, i + r, i + c) : upper(n, i + c, i + r)] * own[c];
  for (int64_t j = i + rows; j < n; j++) {
    cell_f64 column = y[j];
    UNROLL for (int r = 0; r < rows; r++) {
      const cell_f64 entry = matrix[upper(n, i + r, j)];
      if (r * VECTOR_BYTES % 64 == 0) __builtin_prefetch(ahead, 0, 2), ahead += 64;
      sum[r] += entry * x[j];
      column += entry * own[r];
    }
    y[j] = column;
  }
  UNROLL for (int r = 0; r < rows; r++) y[i + r] = sum[r];
}

/* Copy the values of `lanes` cells, whose facets are `facets`, into `local` (sides * size). */
INLINE void gather(const Vector *vector, int64_t size, int64_t sides, int64_t lanes,
                   const int32_t *facets, cell_f64 *restrict local) {
  for (int64_t side = 0; side < sides; side++)
    for (int l = 0; l < lanes; l++) {
      const int64_t facet = facets[l * sides + side];
      const double *block = block_of(vector, size, facet);
      LANE(local[side * size], l) = vector->flux[facet];
      UNROLL for (int64_t j = 1; j < size; j++) LANE(local[side * size + j], l) = block[j];
    }
}

/* The transpose of `gather`, added to the vector. */
INLINE void scatter(const Vector *vector, int64_t size, int64_t sides, int64_t lanes,
                    const int32_t *facets, cell_f64 *restrict local) {
  for (int64_t side = 0; side < sides; side++)
    for (int l = 0; l < lanes; l++) {
      const int64_t facet = facets[l * sides + side];
      double *block = block_of(vector, size, facet);
      vector->flux[facet] += LANE(local[side * size], l);
      UNROLL for (int64_t j = 1; j < size; j++) block[j] += LANE(local[side * size + j], l);
    }
}

INLINE void multiply(const Cells *cells, int64_t size, const Vector *x, const Vector *y) {
  const int64_t sides = cells->sides, n = sides * size;
  cell_f64 *restrict local_x = vectors(n), *restrict local_y = vectors(n);
  memset(local_x, 0, VECTOR_BYTES * n);
  for (int64_t first = 0; first < cells->count; first += CELL_LANES) {
    const int64_t left = cells->count - first, lanes = left < CELL_LANES ? left : CELL_LANES;
    const int32_t *facets = cells->facets + first * sides;
    gather(x, size, sides, lanes, facets, local_x);
    for (int64_t k = CELL_LANES * sides; k < 2 * CELL_LANES * sides && k < left * sides; k++) {
      prefetch(block_of(x, size, facets[k]), size);
      prefetch(block_of(y, size, facets[k]), size);
    }

    const cell_f64 *next = cells->matrices + (first / CELL_LANES + 2) * cells->stride - lower(n, 0);
    const cell_f64 *matrix = next - cells->stride;
    memset(local_y, 0, VECTOR_BYTES * n);
    int64_t i = 0;
    for (; i + BAND <= n; i += BAND) multiply_rows(BAND, i, n, matrix, next, local_x, local_y);
    for (; i < n; i++) multiply_rows(1, i, n, matrix, next, local_x, local_y);
    scatter(y, size, sides, lanes, facets, local_y);
  }
  free(local_x), free(local_y);
}

/* y += A x, summed over the cells. */
void multiply_double(int64_t count, int64_t sides, int64_t size, int64_t stride,
                     const double *matrices, const int32_t *facets, int64_t owned, double *x_flux,
                     double *x_own, double *x_ghost, double *y_flux, double *y_own,
                     double *y_ghost) {
  const Cells cells = {count, sides, stride, (const cell_f64 *)matrices, facets};
  const Vector x = {owned, x_flux, x_own, x_ghost}, y = {owned, y_flux, y_own, y_ghost};
  SPECIALISED(multiply(&cells, size, &x, &y))
}
