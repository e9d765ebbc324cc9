/* Gauss-Seidel in single precision on patches of one ridge, one patch in each SIMD lane.
 *
 * A patch's rows are the unknowns of its facets but their fluxes, in order round the ridge, and
 * then psi. A facet is coupled to the two beside it alone, so the Cholesky factor's rows begin at
 * the facet before; only the last facet's rows, which close the ring, and that of psi are full.
 *
 * Scaled to a unit diagonal, a matrix has a factor with entries in [-1, 1], which 16-bit integers
 * hold to 2e-5. SHIFT keeps the factor's singular values well above that rounding. The entries are
 * stored as the forward substitution reads them: in *bands* of up to BAND rows of one facet, column
 * by column, with the band's own triangle last. */
#define SINGLE
#include "panels.h"

#define UNIT 32000.0f
#define SHIFT 4e-6f
#define BAND 4

/* GCC 12 would convert each half of these vectors apart. */
#if VECTOR_BYTES == 64 && defined(__AVX512F__)
#include <immintrin.h>
#define TO_FLOAT(v) ((patch_f32)_mm512_cvtepi32_ps(_mm512_cvtepi16_epi32((__m256i)(v))))
#elif VECTOR_BYTES == 32 && defined(__AVX2__)
#include <immintrin.h>
#define TO_FLOAT(v) ((patch_f32)_mm256_cvtepi32_ps(_mm256_cvtepi16_epi32((__m128i)(v))))
#else
#define TO_FLOAT(v) __builtin_convertvector(__builtin_convertvector(v, patch_i32), patch_f32)
#endif

/* The first column of the factor in the rows of facet number `facet`, or for `valence` of psi. */
static inline int64_t first_column(int64_t facet, int64_t valence, int64_t width) {
  return facet == 0 || facet >= valence - 1 ? 0 : (facet - 1) * width;
}

/* Add the matrix of the patch with these facets to one lane of the packed lower triangle `a`. */
static void assemble_ring(const Panels *panels, int64_t valence, const int32_t *facets,
                          const float *signs, int lane, patch_f32 *a) {
  const int64_t size = panels->size, width = size - 1, psi = valence * width;
  const int64_t *starts = panels->block_starts;
  for (int64_t p = 0; p < valence; p++)
    for (int64_t k = starts[facets[p]]; k < starts[facets[p] + 1]; k++) {
      int64_t q = 0;
      while (q < valence && facets[q] != panels->neighbours[k]) q++;
      if (q == valence) continue;
      const float *block = (const float *)panels->blocks + k * size * size;
      for (int64_t i = 1; i < size; i++) {
        const int64_t row = p * width + i - 1;
        for (int64_t j = 1; j < (p == q ? i + 1 : size); j++) {
          const int64_t column = q * width + j - 1;
          LANE(a[p >= q ? lower(row, column) : lower(column, row)], lane) += block[i * size + j];
        }
        LANE(a[lower(psi, row)], lane) += signs[q] * block[i * size];
        if (p != q) LANE(a[lower(psi, q * width + i - 1)], lane) += signs[p] * block[i];
      }
      LANE(a[lower(psi, psi)], lane) += (p == q ? 1 : 2) * signs[p] * signs[q] * block[0];
    }
}

/* The factor of the scaled and shifted `a`; `scales` (rows, 2) gets its inverted diagonal. Returns
 * whether it is sound. If not, the lanes that lost definiteness have a larger shift. */
static int factorise(int64_t valence, int64_t width, const patch_f32 *a, patch_f32 *shift,
                     patch_f32 *scales, patch_f32 *factor) {
  int failed[PATCH_LANES] = {0}, sound = 1;
  for (int64_t i = 0; i <= valence * width; i++) {
    const int64_t first = first_column(i / width, valence, width);
    patch_f32 *row = factor + lower(i, 0), rest = 1 + *shift;
    for (int64_t facet = first / width, j = first; j < i; facet++) {
      const int64_t theirs = first_column(facet, valence, width);
      for (; j < i && j < (facet + 1) * width; j++) {
        const patch_f32 *other = factor + lower(j, 0);
        patch_f32 sums[4] = {0};
        int64_t k = first > theirs ? first : theirs;
        for (; k + 3 < j; k += 4)
          UNROLL for (int s = 0; s < 4; s++) sums[s] += row[k + s] * other[k + s];
        for (; k < j; k++) sums[0] += row[k] * other[k];
        const patch_f32 entry = a[lower(i, j)] * scales[2 * i] * scales[2 * j];
        row[j] = (entry - (sums[1] + sums[2] + sums[3]) - sums[0]) * scales[2 * j + 1];
        rest -= row[j] * row[j];
      }
    }
    for (int l = 0; l < PATCH_LANES; l++) {
      failed[l] |= !(rest[l] > (*shift)[l] / 2);
      LANE(scales[2 * i + 1], l) = failed[l] ? 0 : 1 / sqrtf(rest[l]);
    }
  }
  for (int l = 0; l < PATCH_LANES; l++)
    if (failed[l] && (*shift)[l] < 1) (*shift)[l] *= 4, sound = 0;
  return sound;
}

static inline void round_entry(const patch_f32 *entry, patch_i16 *rounded) {
  /* Conversion truncates, so round on the positive side. */
  const patch_i32 raised = __builtin_convertvector(*entry * UNIT + 65536.5f, patch_i32);
  *rounded = __builtin_convertvector(raised - 65536, patch_i16);
}

/* Round the packed `factor`, and write it band by band. */
static void store(int64_t valence, int64_t width, const patch_f32 *factor, patch_i16 *out) {
  for (int64_t facet = 0; facet <= valence; facet++) {
    const int64_t end = facet * width + (facet < valence ? width : 1);
    for (int64_t top = facet * width; top < end; top += BAND) {
      const int64_t bottom = top + BAND < end ? top + BAND : end;
      for (int64_t j = first_column(facet, valence, width); j < top; j++)
        for (int64_t i = top; i < bottom; i++) round_entry(factor + lower(i, j), out++);
      for (int64_t i = top; i < bottom; i++)
        for (int64_t j = top; j < i; j++) round_entry(factor + lower(i, j), out++);
    }
  }
}

int assemble_single(const Panels *panels, const CellList *cells) {
  assemble(panels, cells);
  return 0;
}

/* Fill in `scales` and `factors`. Prescribed unknowns have zero rows, and get a zero scale. */
int factorise_rings(const Panels *panels, const Rings *rings) {
  const int64_t width = panels->size - 1;
  const int64_t most = lower(longest_run(panels->steps, rings->row_starts), 0);
  patch_f32 *a = vectors(2 * most), *factor = a + most;
  if (!a) return 1;
  for (int64_t step = 0; step < panels->steps; step++) {
    const int64_t valence = rings->valences[step], rows = valence * width + 1;
    const int64_t start = panels->visit_starts[step], end = panels->visit_starts[step + 1];
    patch_f32 *scales = (patch_f32 *)rings->scales + 2 * rings->row_starts[step];
    memset(a, 0, VECTOR_BYTES * lower(rows, 0));
    for (int64_t visit = start, lane = 0; visit < end; visit += valence, lane++)
      assemble_ring(panels, valence, panels->visits + visit, rings->signs + visit, lane, a);
    for (int64_t i = 0; i < rows; i++)
      for (int l = 0; l < PATCH_LANES; l++)
        LANE(scales[2 * i], l) = a[lower(i, i)][l] > 0 ? 1 / sqrtf(a[lower(i, i)][l]) : 0;
    patch_f32 shift = (patch_f32){0} + SHIFT;
    while (!factorise(valence, width, a, &shift, scales, factor)) continue;
    store(valence, width, factor, (patch_i16 *)rings->factors + rings->factor_starts[step]);
  }
  free(a);
  return 0;
}

/* Forward substitution in the `rows` rows from `top` on. Returns the next band. */
INLINE const patch_i16 *forward(int rows, int64_t first, int64_t top, const patch_i16 *band,
                                const patch_f32 *scales, patch_f32 *restrict v) {
  patch_f32 sums[BAND] = {0};
  for (int64_t j = first; j < top; j++, band += rows)
    UNROLL for (int r = 0; r < rows; r++) sums[r] += TO_FLOAT(band[r]) * v[j];
  UNROLL for (int r = 0; r < rows; r++) {
    const int64_t i = top + r;
    UNROLL for (int c = 0; c < r; c++) sums[r] += TO_FLOAT(band[lower(r - 1, c)]) * v[top + c];
    v[i] = (v[i] * scales[2 * i] - sums[r] * (1 / UNIT)) * scales[2 * i + 1];
  }
  return band + lower(rows - 1, 0);
}

/* Backward substitution in the same rows, whose band ends at `band`. Returns its beginning. */
INLINE const patch_i16 *backward(int rows, int64_t first, int64_t top, const patch_i16 *band,
                                 const patch_f32 *scales, patch_f32 *restrict v) {
  patch_f32 weights[BAND];
  band -= lower(rows - 1, 0);
  UNROLL for (int r = rows - 1; r >= 0; r--) {
    const int64_t i = top + r;
    patch_f32 solved = v[i];
    UNROLL for (int c = rows - 1; c > r; c--)
      solved -= TO_FLOAT(band[lower(c - 1, r)]) * weights[c];
    solved *= scales[2 * i + 1];
    weights[r] = solved * (1 / UNIT);
    v[i] = solved * scales[2 * i];
  }
  for (int64_t j = top - 1; j >= first; j--) {
    patch_f32 rest = v[j];
    band -= rows;
    UNROLL for (int r = rows - 1; r >= 0; r--) rest -= TO_FLOAT(band[r]) * weights[r];
    v[j] = rest;
  }
  return band;
}

/* Solve with the factors of one batch. `v` (rows) holds the loads, and then the solutions. */
INLINE void solve(int64_t valence, int64_t width, const patch_i16 *band, const patch_f32 *scales,
                  patch_f32 *restrict v) {
  const int64_t odd = width % BAND, whole = width - odd, psi = valence * width;
  for (int64_t facet = 0; facet < valence; facet++) {
    const int64_t first = first_column(facet, valence, width), top = facet * width;
    for (int64_t i = 0; i < whole; i += BAND) band = forward(BAND, first, top + i, band, scales, v);
    if (odd) band = forward(odd, first, top + whole, band, scales, v);
  }
  band = forward(1, 0, psi, band, scales, v);
  band = backward(1, 0, psi, band, scales, v);
  for (int64_t facet = valence - 1; facet >= 0; facet--) {
    const int64_t first = first_column(facet, valence, width), top = facet * width;
    if (odd) band = backward(odd, first, top + whole, band, scales, v);
    for (int64_t i = whole - BAND; i >= 0; i -= BAND)
      band = backward(BAND, first, top + i, band, scales, v);
  }
}

/* Correct x on the patches of one batch. */
INLINE void relax(const Panels *panels, int64_t size, const Rings *rings, const Vectors *vectors,
                  int64_t step, patch_f32 *restrict v) {
  const int64_t width = size - 1, valence = rings->valences[step], psi = valence * width;
  const int64_t start = panels->visit_starts[step];
  const int64_t lanes = (panels->visit_starts[step + 1] - start) / valence;
  const int32_t *ridges = rings->ridges + step * PATCH_LANES;
  strip values[STRIPS(size)];
  float *entries = (float *)values;

  for (int64_t lane = 0, visit = start; lane < lanes; lane++) {
    double load = vectors->ridge_load[ridges[lane]];
    for (int64_t p = 0; p < valence; p++, visit++) {
      pull(panels, size, panels->visits[visit], values);
      load += rings->signs[visit] * entries[0];
      UNROLL_ALL for (int64_t j = 0; j < width; j++) LANE(v[p * width + j], lane) = entries[j + 1];
    }
    LANE(v[psi], lane) = load;
  }
  solve(valence, width, (const patch_i16 *)rings->factors + rings->factor_starts[step],
        (const patch_f32 *)rings->scales + 2 * rings->row_starts[step], v);
  for (int64_t lane = 0, visit = start; lane < lanes; lane++) {
    vectors->psi[ridges[lane]] += LANE(v[psi], lane);
    for (int64_t p = 0; p < valence; p++, visit++) {
      entries[0] = rings->signs[visit] * LANE(v[psi], lane);
      UNROLL_ALL for (int64_t j = 0; j < width; j++) entries[j + 1] = LANE(v[p * width + j], lane);
      update(panels, size, panels->visits[visit], entries);
    }
  }
}

INLINE void sweep(const Panels *panels, int64_t size, const Rings *rings, const Vectors *vectors,
                  patch_f32 *restrict v) {
  gather(panels, size, vectors);
  for (int64_t count = 0; count < panels->steps; count++) {
    const int64_t step = vectors->backward ? panels->steps - 1 - count : count;
    begin_step(panels, size, vectors, step);
    relax(panels, size, rings, vectors, step, v);
    end_step(panels, size, vectors, step);
  }
  scatter(panels, size, vectors);
}

int sweep_rings(const Panels *panels, const Rings *rings, const Vectors *given) {
  const int64_t size = panels->size, rows = longest_run(panels->steps, rings->row_starts);
  /* Copies, which the compiler knows that no store to a strip can change. */
  const Panels own_panels = *panels;
  const Rings own_rings = *rings;
  const Vectors own_vectors = *given;
  patch_f32 *v = vectors(rows);
  if (!v) return 1;
  memset(v, 0, VECTOR_BYTES * rows);
  SPECIALISED(sweep(&own_panels, size, &own_rings, &own_vectors, v))
  free(v);
  return 0;
}
