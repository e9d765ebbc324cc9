/* The facets' linear moments that suit a cell's low unknowns; see solver/linear_moments.py. */
#include "lanes.h"

#define MOST_LINEAR 24
#define LEAST_PIVOT 1e-8 /* of its diagonal entry; an unknown with a smaller one stays zero */

/* Gauss-Jordan elimination of the first `linear` unknowns of `a` (n, n). That leaves A_hh^-1 A_hl
 * in the upper right block, and the Schur complement in the lower right one. */
static void eliminate_linear(int64_t linear, int64_t n, cell_f64 *a) {
  cell_f64 diagonal[MOST_LINEAR];
  for (int64_t k = 0; k < linear; k++) diagonal[k] = a[k * n + k];
  for (int64_t k = 0; k < linear; k++) {
    cell_f64 *pivot = a + k * n, inverse = pivot[k];
    for (int l = 0; l < CELL_LANES; l++)
      inverse[l] = inverse[l] > LEAST_PIVOT * diagonal[k][l] ? 1 / inverse[l] : 0;
    for (int64_t j = k + 1; j < n; j++) pivot[j] *= inverse;
    for (int64_t i = 0; i < n; i++) {
      const cell_f64 weight = a[i * n + k];
      for (int64_t j = k + 1; j < n && i != k; j++) a[i * n + j] -= weight * pivot[j];
    }
  }
}

/* `places` (n, n) finds, in a packed matrix of `stride` entries, those of the `linear` moments and
 * then of the `low` unknowns. Fills `extensions` (count, low, linear) with -(A_hh^-1 A_hl)^T,
 * `stiffness` (count, linear) with the diagonal of A_hh, and if wanted `energies` (count, low, low)
 * with the Schur complement. */
void minimise_energy(int64_t count, int64_t stride, const double *matrices, int64_t linear,
                     int64_t low, const int32_t *places, float *extensions, double *stiffness,
                     int64_t with_energies, double *energies) {
  const int64_t n = linear + low;
  cell_f64 *a = vectors(n * n);
  for (int64_t first = 0; first < count; first += CELL_LANES) {
    const cell_f64 *packed = (const cell_f64 *)matrices + first / CELL_LANES * stride;
    for (int64_t k = 0; k < n * n; k++) a[k] = packed[places[k]];
    eliminate_linear(linear, n, a);
    for (int64_t lane = 0, c = first; lane < CELL_LANES && c < count; lane++, c++) {
      for (int64_t j = 0; j < linear; j++)
        stiffness[c * linear + j] = packed[places[j * n + j]][lane];
      for (int64_t i = 0; i < low; i++) {
        for (int64_t j = 0; j < linear; j++)
          extensions[(c * low + i) * linear + j] = -a[j * n + linear + i][lane];
        for (int64_t j = 0; j < low && with_energies; j++)
          energies[(c * low + i) * low + j] = a[(linear + i) * n + linear + j][lane];
      }
    }
  }
  free(a);
}

/* A facet has `dim` low unknowns and `width` linear moments. */
INLINE void extend_cells(int dim, int width, int64_t count, const int32_t *facets,
                         const float *extensions, int transposed, double *restrict low,
                         double *restrict moments) {
  const int sides = dim + 1, linear = sides * width;
  for (int64_t c = 0; c < count; c++, facets += sides) {
    double local[MOST_LINEAR];
    UNROLL for (int s = 0; s < sides; s++)
      UNROLL for (int j = 0; j < width; j++)
        local[s * width + j] = transposed ? moments[(int64_t)facets[s] * width + j] : 0;
    for (int s = 0; s < sides; s++)
      UNROLL for (int i = 0; i < dim; i++, extensions += linear) {
        double *value = low + (int64_t)facets[s] * dim + i, sums[2] = {0};
        _Pragma("GCC unroll 24") for (int j = 0; j < linear; j++)
          if (transposed) sums[j % 2] += extensions[j] * local[j];
          else local[j] += extensions[j] * *value;
        if (transposed) *value += sums[0] + sums[1];
      }
    if (transposed) continue;
    UNROLL for (int s = 0; s < sides; s++)
      UNROLL for (int j = 0; j < width; j++)
        moments[(int64_t)facets[s] * width + j] += local[s * width + j];
  }
}

/* moments += E low, or if `transposed`, low += E^T moments, summed over the cells. */
void extend(int64_t dim, int64_t width, int64_t count, const int32_t *facets,
            const float *extensions, int64_t transposed, double *low, double *moments) {
#define FOR_FACET(D, W)                                                             \
  if (dim == D && width == W) {                                                     \
    if (transposed) extend_cells(D, W, count, facets, extensions, 1, low, moments); \
    else extend_cells(D, W, count, facets, extensions, 0, low, moments);            \
  }
  FOR_FACET(2, 1) FOR_FACET(2, 2) FOR_FACET(3, 2) FOR_FACET(3, 6)
}
