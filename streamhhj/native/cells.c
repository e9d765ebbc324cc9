/* Cell matrices, stored as (batches, packed upper triangle, lanes), bubbles first. */
#include "lanes.h"

/* Eliminate the bubbles: their rows become those of the Cholesky factor, the rest the Schur
 * complement. */
void condense(int64_t batches, int64_t n, int64_t bubbles, double *matrices) {
  for (int64_t batch = 0; batch < batches && bubbles; batch++) {
    cell_f64 *a = (cell_f64 *)matrices + batch * lower(n, 0);
    for (int64_t i = 0; i < n; i++) {
      cell_f64 *row = a + upper(n, i, 0);
      for (int64_t k = 0; k < i && k < bubbles; k++) {
        const cell_f64 *pivot = a + upper(n, k, 0), weight = pivot[i];
        for (int64_t j = i; j < n; j++) row[j] -= weight * pivot[j];
      }
      if (i >= bubbles) continue;
      cell_f64 scale = row[i];
      for (int l = 0; l < CELL_LANES; l++) scale[l] = 1 / sqrt(scale[l]);
      for (int64_t j = i; j < n; j++) row[j] *= scale;
    }
  }
}

/* Forward substitution with the bubbles' rows, on the cells' loads; or, if `backward`, the
 * substitution that turns the result, with facet values in place of facet loads, into bubbles.
 * `inner` is (cells, bubbles), and `outer` has the other entries. */
void eliminate(int64_t cells, int64_t n, int64_t bubbles, const double *matrices, int64_t backward,
               double *inner, double *outer) {
  const int64_t rest = n - bubbles;
  cell_f64 *x = vectors(n);
  memset(x, 0, VECTOR_BYTES * n);
  for (int64_t first = 0; first < cells && bubbles; first += CELL_LANES) {
    const cell_f64 *a = (const cell_f64 *)matrices + first / CELL_LANES * lower(n, 0);
    const int64_t lanes = cells - first < CELL_LANES ? cells - first : CELL_LANES;
    to_lanes(lanes, bubbles, inner + first * bubbles, x);
    to_lanes(lanes, rest, outer + first * rest, x + bubbles);
    for (int64_t step = 0; step < bubbles; step++) {
      const int64_t i = backward ? bubbles - 1 - step : step;
      const cell_f64 *row = a + upper(n, i, 0);
      for (int64_t j = i + 1; j < n && backward; j++) x[i] -= row[j] * x[j];
      x[i] /= row[i];
      for (int64_t j = i + 1; j < n && !backward; j++) x[j] -= row[j] * x[i];
    }
    from_lanes(lanes, bubbles, x, inner + first * bubbles);
    from_lanes(lanes, rest, x + bubbles, outer + first * rest);
  }
  free(x);
}

/* Add a symmetric (m, m) matrix, on the ascending `unknowns`, to each of `count` distinct cells.
 * `added` is (count, rows, m), of which the first m rows are read. */
void add_matrices(int64_t count, const int32_t *cells, int64_t rows, int64_t m,
                  const int32_t *unknowns, const double *added, int64_t n, double *matrices) {
  for (int64_t c = 0; c < count; c++) {
    const int64_t batch = cells[c] / CELL_LANES, lane = cells[c] % CELL_LANES;
    double *a = matrices + batch * lower(n, 0) * CELL_LANES + lane;
    for (int64_t i = 0; i < m; i++)
      for (int64_t j = i; j < m; j++)
        a[upper(n, unknowns[i], unknowns[j]) * CELL_LANES] += added[(c * rows + i) * m + j];
  }
}
