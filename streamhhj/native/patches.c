/* Patch matrices: a ridge's unknown, then all but the flux of each facet around it.
 *
 * Scaled to a unit diagonal, a matrix has a Cholesky factor with entries in [-1, 1], which 16-bit
 * integers hold to 2e-5. SHIFT keeps the factor's singular values well above that rounding.
 * Batch b has `valence[b]` facets, listed as (valence, lanes); unused lanes have the ridge -1. */
#include "lanes.h"

#define UNIT 32000.0f
#define SHIFT 4e-6f

static int64_t largest(int64_t batches, const int32_t *valence, int64_t size) {
  int64_t most = 0;
  for (int64_t b = 0; b < batches; b++) most = valence[b] > most ? valence[b] : most;
  return 1 + most * (size - 1);
}

/* Add a cell's share to lane `lane` of `a`. A share is the cell, then for each of its two facets at
 * the ridge: the cell's side, the facet's place in the patch or -1, and the sign of its flux. */
static void add_share(const int32_t *share, int64_t sides, int64_t size, const float *matrices,
                      int lane, patch_f32 *a) {
  const int64_t n = sides * size;
  const float *cell = matrices + share[0] / CELL_LANES * lower(n, 0) * CELL_LANES;
  int64_t from[2 * size], to[2 * size], count = 0;
  float sign[2 * size];
  cell += share[0] % CELL_LANES;
  for (const int32_t *s = share + 1; s < share + 7; s += 3)
    for (int64_t j = 0; j < (s[1] < 0 ? 1 : size); j++, count++) {
      from[count] = s[0] * size + j;
      to[count] = j ? s[1] * (size - 1) + j : 0;
      sign[count] = j ? 1 : s[2];
    }
  for (int64_t p = 0; p < count; p++) {
    const float *row = cell + upper(n, from[p], 0) * CELL_LANES;
    for (int64_t q = p; q < count; q++) {
      const int64_t i = to[p] > to[q] ? to[p] : to[q], j = to[p] + to[q] - i;
      const float both = i == j && p != q ? 2 : 1;
      LANE(a[lower(i, j)], lane) += both * sign[p] * sign[q] * row[from[q] * CELL_LANES];
    }
  }
}

/* The factor of the scaled and shifted `a`, with its inverted diagonal in `pivot`. Returns whether
 * it is sound; if not, the lanes that lost definiteness to round-off have a larger shift. */
static int factorise(int64_t n, const patch_f32 *a, const patch_f32 *scale, patch_f32 *shift,
                     patch_f32 *factor, patch_f32 *pivot) {
  int failed[PATCH_LANES] = {0}, sound = 1;
  for (int64_t i = 0; i < n; i++) {
    patch_f32 *row = factor + lower(i, 0), rest = 1 + *shift;
    for (int64_t j = 0; j < i; j++) {
      const patch_f32 *other = factor + lower(j, 0);
      patch_f32 s0 = a[lower(i, j)] * scale[i] * scale[j], s1 = {0}, s2 = {0}, s3 = {0};
      int64_t k = 0;
      for (; k + 3 < j; k += 4) {
        s0 -= row[k] * other[k], s1 -= row[k + 1] * other[k + 1];
        s2 -= row[k + 2] * other[k + 2], s3 -= row[k + 3] * other[k + 3];
      }
      for (; k < j; k++) s1 -= row[k] * other[k];
      row[j] = ((s0 + s1) + (s2 + s3)) * pivot[j];
      rest -= row[j] * row[j];
    }
    for (int l = 0; l < PATCH_LANES; l++) {
      failed[l] |= !(rest[l] > (*shift)[l] / 2);
      pivot[i][l] = failed[l] ? 0 : 1 / sqrtf(rest[l]);
    }
  }
  for (int l = 0; l < PATCH_LANES; l++)
    if (failed[l] && (*shift)[l] < 1) (*shift)[l] *= 4, sound = 0;
  return sound;
}

/* On entry `scales` holds, for each batch, n vectors that are 1 at free unknowns and 0 elsewhere,
 * and room for n more. They become the scaling and the factor's inverted diagonal. */
void factorise_patches(int64_t batches, const int32_t *valence, int64_t sides, int64_t size,
                       const int64_t *share_starts, const int32_t *shares, const float *matrices,
                       float *scales, int16_t *factors) {
  const int64_t most = lower(largest(batches, valence, size), 0);
  patch_f32 *a = vectors(most), *factor = vectors(most), *scale = (patch_f32 *)scales;
  patch_i16 *out = (patch_i16 *)factors;
  for (int64_t b = 0; b < batches; b++) {
    const int64_t n = 1 + valence[b] * (size - 1), *start = share_starts + b * PATCH_LANES;
    memset(a, 0, VECTOR_BYTES * lower(n, 0));
    for (int l = 0; l < PATCH_LANES; l++)
      for (int64_t s = start[l]; s < start[l + 1]; s++)
        add_share(shares + 7 * s, sides, size, matrices, l, a);
    for (int64_t i = 0; i < n; i++)
      for (int l = 0; l < PATCH_LANES; l++)
        scale[i][l] = scale[i][l] && a[lower(i, i)][l] > 0 ? 1 / sqrtf(a[lower(i, i)][l]) : 0;
    patch_f32 shift = (patch_f32){0} + SHIFT;
    while (!factorise(n, a, scale, &shift, factor, scale + n)) continue;
    for (int64_t i = 0; i < n; i++)
      for (int64_t j = 0; j < i; j++) {
        /* Conversion truncates, so round on the positive side. */
        const patch_f32 raised = factor[lower(i, j)] * UNIT + 65536.5f;
        *out++ = __builtin_convertvector(__builtin_convertvector(raised, patch_i32) - 65536,
                                         patch_i16);
      }
    scale += 2 * n;
  }
  free(a), free(factor);
}

#define ENTRY(i, j) TO_FLOAT(factor[lower((i) - 1, j)])

/* Rows i to i + rows - 1 of the forward substitution, which fetches the next factor meanwhile. */
INLINE void forward(int rows, int64_t i, const patch_i16 *factor, const char *ahead,
                    const patch_f32 *scale, const patch_f32 *pivot, patch_f32 *restrict v) {
  patch_f32 sum[4] = {0};
  for (int64_t j = 0; j < i; j++, ahead += VECTOR_BYTES) {
    __builtin_prefetch(ahead, 0, 2);
    UNROLL for (int r = 0; r < rows; r++) sum[r] += ENTRY(i + r, j) * v[j];
  }
  UNROLL for (int r = 0; r < rows; r++) {
    const patch_f32 solved = (v[i + r] * scale[i + r] - sum[r] * (1 / UNIT)) * pivot[i + r];
    UNROLL for (int c = r + 1; c < rows; c++) sum[c] += ENTRY(i + c, i + r) * solved;
    v[i + r] = solved;
  }
}

/* The same rows of the backward substitution. */
INLINE void backward(int rows, int64_t i, const patch_i16 *factor, const char *ahead,
                     const patch_f32 *scale, const patch_f32 *pivot, patch_f32 *restrict v) {
  patch_f32 weight[4];
  UNROLL for (int r = rows - 1; r >= 0; r--) {
    patch_f32 solved = v[i + r];
    UNROLL for (int c = r + 1; c < rows; c++) solved -= ENTRY(i + c, i + r) * weight[c];
    solved *= pivot[i + r];
    weight[r] = solved * (1 / UNIT), v[i + r] = solved * scale[i + r];
  }
  for (int64_t j = i - 1; j >= 0; j--, ahead += VECTOR_BYTES) {
    patch_f32 rest = v[j];
    __builtin_prefetch(ahead, 0, 2);
    UNROLL for (int r = 0; r < rows; r++) rest -= ENTRY(i + r, j) * weight[r];
    v[j] = rest;
  }
}

INLINE void solve(int64_t batches, const int32_t *valence, int64_t size, const int32_t *ridges,
                  const int32_t *facets, const float *scales, const int16_t *factors,
                  int64_t owned, const double *x_ridge, const double *x_own, const double *x_ghost,
                  double *y_ridge, double *y_own, double *y_ghost) {
  const int64_t most = largest(batches, valence, size);
  const patch_f32 *scale = (const patch_f32 *)scales;
  const patch_i16 *factor = (const patch_i16 *)factors;
  patch_f32 *restrict v = vectors(most);
  memset(v, 0, VECTOR_BYTES * most);
  for (int64_t b = 0; b < batches; b++, ridges += PATCH_LANES) {
    const int64_t n = 1 + valence[b] * (size - 1), entries = lower(n - 1, 0), odd = n % 4;
    const patch_f32 *pivot = scale + n;
    int lanes = 0;
    for (; lanes < PATCH_LANES && ridges[lanes] >= 0; lanes++)
      LANE(v[0], lanes) = x_ridge[ridges[lanes]];
    for (int64_t f = 0; f < valence[b]; f++)
      for (int l = 0; l < lanes; l++) {
        const int64_t facet = facets[f * PATCH_LANES + l];
        const double *block = BLOCK(x_own, x_ghost, owned, facet, size);
        UNROLL for (int64_t j = 1; j < size; j++) LANE(v[f * (size - 1) + j], l) = block[j];
      }
    for (int64_t k = 0; b + 1 < batches && k < valence[b + 1] * PATCH_LANES; k++) {
      const int64_t facet = facets[valence[b] * PATCH_LANES + k];
      prefetch(BLOCK(x_own, x_ghost, owned, facet, size), size);
      prefetch(BLOCK(y_own, y_ghost, owned, facet, size), size);
    }
    const char *ahead = (const char *)(factor + entries);
    for (int64_t i = 0; i < odd; i++) forward(1, i, factor, ahead, scale, pivot, v);
    for (int64_t i = odd; i < n; ahead += VECTOR_BYTES * i, i += 4)
      forward(4, i, factor, ahead, scale, pivot, v);
    for (int64_t i = n - 4; i >= odd; ahead += VECTOR_BYTES * i, i -= 4)
      backward(4, i, factor, ahead, scale, pivot, v);
    for (int64_t i = odd - 1; i >= 0; i--) backward(1, i, factor, ahead, scale, pivot, v);
    for (int l = 0; l < lanes; l++) y_ridge[ridges[l]] += LANE(v[0], l);
    for (int64_t f = 0; f < valence[b]; f++)
      for (int l = 0; l < lanes; l++) {
        const int64_t facet = facets[f * PATCH_LANES + l];
        double *block = BLOCK(y_own, y_ghost, owned, facet, size);
        UNROLL for (int64_t j = 1; j < size; j++) block[j] += LANE(v[f * (size - 1) + j], l);
      }
    facets += valence[b] * PATCH_LANES, scale += 2 * n, factor += entries;
  }
  free(v);
}

/* y += the sum over the patches of their solutions for x. */
void solve_patches(int64_t batches, const int32_t *valence, int64_t size, const int32_t *ridges,
                   const int32_t *facets, const float *scales, const int16_t *factors,
                   int64_t owned, const double *x_ridge, const double *x_own, const double *x_ghost,
                   double *y_ridge, double *y_own, double *y_ghost) {
  SPECIALISED(solve(batches, valence, size, ridges, facets, scales, factors, owned, x_ridge, x_own,
                    x_ghost, y_ridge, y_own, y_ghost))
}
