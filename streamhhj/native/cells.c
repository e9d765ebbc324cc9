/* Cell matrices, stored as (batches, packed upper triangle, lanes), bubbles first. */
#include "lanes.h"

/* Cholesky factor of a packed lower triangle, in place, with the diagonal inverted. */
static void factorise(int64_t n, cell_f64 *a) {
  for (int64_t i = 0; i < n; i++)
    for (int64_t j = 0; j <= i; j++) {
      cell_f64 sum = a[lower(i, j)];
      for (int64_t k = 0; k < j; k++) sum -= a[lower(i, k)] * a[lower(j, k)];
      if (j < i)
        sum *= a[lower(j, j)];
      else
        for (int l = 0; l < CELL_LANES; l++) sum[l] = 1 / sqrt(sum[l]);
      a[lower(i, j)] = sum;
    }
}

/* z = L^-1 b for four columns, `stride` apart, of a matrix b that all lanes share. */
static void substitute(int64_t n, const cell_f64 *factor, int64_t stride, const double *b,
                       cell_f64 *z) {
  for (int64_t i = 0; i < n; i++) {
    const cell_f64 *row = factor + lower(i, 0);
    cell_f64 sum[4] = {0};
    for (int64_t j = 0; j < i; j++)
#pragma GCC unroll 4
      for (int c = 0; c < 4; c++) sum[c] += row[j] * z[c * stride + j];
#pragma GCC unroll 4
    for (int c = 0; c < 4; c++) z[c * stride + i] = (b[c * stride + i] - sum[c]) * row[i];
  }
}

/* a = z^T z, in tiles of 4 by 4. */
static void gram(int64_t n, int64_t rows, const cell_f64 *z, cell_f64 *a) {
  for (int64_t i = 0; i < n; i += 4)
    for (int64_t j = i; j < n; j += 4) {
      cell_f64 sum[4][4] = {0};
      for (int64_t k = 0; k < rows; k++)
#pragma GCC unroll 4
        for (int p = 0; p < 4; p++)
#pragma GCC unroll 4
          for (int q = 0; q < 4; q++) sum[p][q] += z[(i + p) * rows + k] * z[(j + q) * rows + k];
#pragma GCC unroll 4
      for (int p = 0; p < 4; p++)
#pragma GCC unroll 4
        for (int q = 0; q < 4; q++)
          if (i + p <= j + q && j + q < n) a[upper(n, i + p, j + q)] = sum[p][q];
    }
}

/* B^T M^-1 B on straight cells; see discretisation/viscous.py for the algebra.
 * M has `copies` blocks `metric` (kinds by kinds), then one block of `high` rows.
 * `bracket` is the reference B, transposed, with zero rows up to a multiple of 4.
 * A row (target, source, factor) of `shears` adds a multiple of a column of B to another, and then
 * column j is multiplied by factor number `scalings[j]`. */
void viscous_matrices(int64_t batches, int64_t n, int64_t kinds, int64_t copies, int64_t high,
                      const int32_t *high_kind, const double *high_gram, const double *bracket,
                      int64_t shear_count, const int32_t *shears, const int32_t *scalings,
                      int64_t factor_count, const double *factors, const double *metrics,
                      double *matrices) {
  const int64_t rows = kinds * copies + high, padded = (n + 3) / 4 * 4;
  cell_f64 *z = vectors(padded * rows), *small = vectors(lower(kinds, 0));
  cell_f64 *large = vectors(lower(high, 0));
  for (int64_t batch = 0; batch < batches; batch++) {
    const cell_f64 *metric = (const cell_f64 *)metrics + batch * kinds * kinds;
    const cell_f64 *factor = (const cell_f64 *)factors + batch * factor_count;
    for (int64_t i = 0; i < kinds; i++)
      for (int64_t j = 0; j <= i; j++) small[lower(i, j)] = metric[i * kinds + j];
    for (int64_t i = 0; i < high; i++)
      for (int64_t j = 0; j <= i; j++)
        large[lower(i, j)] = metric[high_kind[i] * kinds + high_kind[j]] * high_gram[i * high + j];
    factorise(kinds, small);
    factorise(high, large);
    for (int64_t column = 0; column < padded; column += 4) {
      int64_t at = column * rows;
      for (int64_t copy = 0; copy < copies; copy++, at += kinds)
        substitute(kinds, small, rows, bracket + at, z + at);
      substitute(high, large, rows, bracket + at, z + at);
    }
    for (const int32_t *s = shears; s < shears + 3 * shear_count; s += 3)
      for (int64_t k = 0; k < rows; k++) z[s[0] * rows + k] += factor[s[2]] * z[s[1] * rows + k];
    for (int64_t j = 0; j < n; j++)
      for (int64_t k = 0; k < rows; k++) z[j * rows + k] *= factor[scalings[j]];
    gram(n, rows, z, (cell_f64 *)matrices + batch * lower(n, 0));
  }
  free(z), free(small), free(large);
}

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

/* Forward substitution with the bubbles' rows, on (cells, n) loads; or, if `backward`, the
 * substitution that turns the result, with facet values in place of facet loads, into bubbles. */
void eliminate(int64_t cells, int64_t n, int64_t bubbles, const double *matrices, int64_t backward,
               double *values) {
  cell_f64 *x = vectors(n);
  memset(x, 0, VECTOR_BYTES * n);
  for (int64_t first = 0; first < cells && bubbles; first += CELL_LANES) {
    const cell_f64 *a = (const cell_f64 *)matrices + first / CELL_LANES * lower(n, 0);
    const int64_t lanes = cells - first < CELL_LANES ? cells - first : CELL_LANES;
    for (int l = 0; l < lanes; l++)
      for (int64_t j = 0; j < n; j++) LANE(x[j], l) = values[(first + l) * n + j];
    for (int64_t step = 0; step < bubbles; step++) {
      const int64_t i = backward ? bubbles - 1 - step : step;
      const cell_f64 *row = a + upper(n, i, 0);
      for (int64_t j = i + 1; j < n && backward; j++) x[i] -= row[j] * x[j];
      x[i] /= row[i];
      for (int64_t j = i + 1; j < n && !backward; j++) x[j] -= row[j] * x[i];
    }
    for (int l = 0; l < lanes; l++)
      for (int64_t j = 0; j < n; j++) values[(first + l) * n + j] = LANE(x[j], l);
  }
  free(x);
}
