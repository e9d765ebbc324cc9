/* The residual of a Gauss-Seidel sweep, in the precision that the including file chooses by
 * defining SINGLE or not. solver/panels.py explains the algorithm.
 *
 * A facet's values are padded to whole *strips* of 32 bytes. A block's rows are not, so their last
 * strip runs on into the next row. What it finds there meets zeros in x, or lands in the padding of
 * the load, which nothing reads. */
#include "smoother.h"

#ifdef SINGLE
typedef float real;
typedef int32_t strip_index __attribute__((vector_size(32)));
#define STRIP 8
#else
typedef double real;
typedef int64_t strip_index __attribute__((vector_size(32)));
#define STRIP 4
#endif
typedef real strip __attribute__((vector_size(32), aligned(sizeof(real)), may_alias));

#define STRIPS(size) (((size) + STRIP - 1) / STRIP)
#define ROW(values, facet, size) ((strip *)(values) + (int64_t)(facet) * STRIPS(size))
#define UNROLL_ALL _Pragma("GCC unroll 24")

#ifdef __clang__
#define SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, (strip_index){__VA_ARGS__})
#endif

/* PAIRS adds adjacent entries, and HALVES the two halves, of each of two strips. */
#ifdef SINGLE
#define PAIRS(a, b) \
  (SHUFFLE(a, b, 0, 2, 8, 10, 4, 6, 12, 14) + SHUFFLE(a, b, 1, 3, 9, 11, 5, 7, 13, 15))
#define HALVES(a, b) \
  (SHUFFLE(a, b, 0, 1, 2, 3, 8, 9, 10, 11) + SHUFFLE(a, b, 4, 5, 6, 7, 12, 13, 14, 15))
#else
#define PAIRS(a, b) (SHUFFLE(a, b, 0, 4, 2, 6) + SHUFFLE(a, b, 1, 5, 3, 7))
#define HALVES(a, b) (SHUFFLE(a, b, 0, 1, 4, 5) + SHUFFLE(a, b, 2, 3, 6, 7))
#endif

/* Entry j of `totals` becomes the sum of the entries of `strips[j]`, which are overwritten. */
INLINE void add_across(strip *strips, strip *totals) {
  UNROLL for (int j = 0; j < STRIP / 2; j++) strips[j] = PAIRS(strips[2 * j], strips[2 * j + 1]);
#ifdef SINGLE
  UNROLL for (int j = 0; j < 2; j++) strips[j] = PAIRS(strips[2 * j], strips[2 * j + 1]);
#endif
  *totals = HALVES(strips[0], strips[1]);
}

/* A facet's residual: its load, less its panel's off-diagonal blocks times x. */
INLINE void pull(const Panels *panels, int64_t size, int64_t facet, strip *residual) {
  const int64_t first = panels->block_starts[facet], last = panels->block_starts[facet + 1] - 1;
  UNROLL for (int64_t group = 0; group < STRIPS(size); group++) {
    strip sums[STRIP] = {0}, totals;
    for (int64_t k = first; k < last; k++) {
      const real *rows = (const real *)panels->blocks + (k * size + group * STRIP) * size;
      const strip *x = ROW(panels->x, panels->neighbours[k], size);
      UNROLL for (int64_t s = 0; s < STRIPS(size); s++)
        UNROLL for (int j = 0; j < STRIP; j++)
          if (group * STRIP + j < size) sums[j] += ((const strip *)(rows + j * size))[s] * x[s];
    }
    add_across(sums, &totals);
    residual[group] = ROW(panels->load, facet, size)[group] - totals;
  }
}

/* Take the transposed panel times `change` (size) from the loads of a facet and its neighbours. */
INLINE void push(const Panels *panels, int64_t size, int64_t facet, const real *restrict change) {
  const int64_t first = panels->block_starts[facet], end = panels->block_starts[facet + 1];
  for (int64_t k = first; k < end; k++) {
    const real *rows = (const real *)panels->blocks + k * size * size;
    strip *load = ROW(panels->load, panels->neighbours[k], size);
    /* Up to three strips at a time, in two sums each, keep the multipliers busy. */
    UNROLL for (int64_t start = 0; start < STRIPS(size); start += 3) {
      strip sums[2][3] = {0};
      UNROLL_ALL for (int64_t j = 0; j < size; j++)
        UNROLL for (int s = 0; s < 3; s++)
          if (start + s < STRIPS(size))
            sums[j % 2][s] += ((const strip *)(rows + j * size))[start + s] * change[j];
      UNROLL for (int s = 0; s < 3; s++)
        if (start + s < STRIPS(size)) load[start + s] -= sums[0][s] + sums[1][s];
    }
  }
}

/* Add `change` (size) to a facet's x. */
INLINE void update(const Panels *panels, int64_t size, int64_t facet, const real *restrict change) {
  real *x = (real *)ROW(panels->x, facet, size);
  UNROLL_ALL for (int64_t j = 0; j < size; j++) x[j] += change[j];
  push(panels, size, facet, change);
}

/* Before a backward step: push the first guess of the facets that it is the first to visit. */
INLINE void begin_step(const Panels *panels, int64_t size, const Vectors *vectors, int64_t step) {
  if (!vectors->backward) return;
  for (int64_t f = panels->finished[step]; f < panels->finished[step + 1]; f++)
    push(panels, size, f, (const real *)ROW(panels->x, f, size));
}

/* After a forward step: complete the residual of the facets that it was the last to visit. */
INLINE void end_step(const Panels *panels, int64_t size, const Vectors *vectors, int64_t step) {
  if (vectors->backward) return;
  for (int64_t f = panels->finished[step]; f < panels->finished[step + 1]; f++)
    pull(panels, size, f, ROW(panels->load, f, size));
}

INLINE double *load_at(const Vectors *vectors, int64_t size, int64_t place) {
  return BLOCK(vectors->load, vectors->ghost_load, vectors->owned, place, size);
}

INLINE double *x_at(const Vectors *vectors, int64_t size, int64_t place) {
  return BLOCK(vectors->x, vectors->ghost_x, vectors->owned, place, size);
}

/* Copy the vectors into the work space. A forward sweep computes a correction, from zero. */
INLINE void gather(const Panels *panels, int64_t size, const Vectors *vectors) {
  for (int64_t f = 0; f < panels->facets; f++) {
    const double *given_load = load_at(vectors, size, panels->places[f]);
    const double *given_x = x_at(vectors, size, panels->places[f]);
    real *load = (real *)ROW(panels->load, f, size), *x = (real *)ROW(panels->x, f, size);
    UNROLL for (int64_t s = 0; s < STRIPS(size); s++)
      ((strip *)load)[s] = ((strip *)x)[s] = (strip){0};
    if (f >= panels->idle) UNROLL_ALL for (int64_t j = 0; j < size; j++) load[j] = given_load[j];
    if (vectors->backward) UNROLL_ALL for (int64_t j = 0; j < size; j++) x[j] = given_x[j];
  }
}

/* Add to the vectors what the sweep has changed, so that they keep their own precision. */
INLINE void scatter(const Panels *panels, int64_t size, const Vectors *vectors) {
  for (int64_t f = 0; f < panels->facets; f++) {
    const int64_t visited = f >= panels->idle;
    double *restrict given_load = load_at(vectors, size, panels->places[f]);
    double *restrict given_x = x_at(vectors, size, panels->places[f]);
    const real *load = (real *)ROW(panels->load, f, size), *x = (real *)ROW(panels->x, f, size);
    if (vectors->backward && visited) {
      UNROLL_ALL for (int64_t j = 0; j < size; j++) given_x[j] += x[j] - (real)given_x[j];
    } else if (visited) {
      UNROLL_ALL for (int64_t j = 0; j < size; j++) given_x[j] += x[j];
      UNROLL_ALL for (int64_t j = 0; j < size; j++) given_load[j] += load[j] - (real)given_load[j];
    } else if (!vectors->backward) {
      UNROLL_ALL for (int64_t j = 0; j < size; j++) given_load[j] += load[j];
    }
  }
}

/* The block of a facet's panel for a neighbour: the diagonal one, or the next that is unused. */
static inline real *claim_block(const Panels *panels, int64_t facet, int64_t neighbour) {
  int64_t k = panels->block_starts[facet + 1] - 1;
  if (neighbour != facet)
    for (k = panels->block_starts[facet]; panels->neighbours[k] >= 0; k++) continue;
  panels->neighbours[k] = neighbour;
  return (real *)panels->blocks + k * panels->size * panels->size;
}

/* Add the cells' matrices to the panels, leaving out the prescribed unknowns. */
static void assemble(const Panels *panels, const CellList *cells) {
  const int64_t size = panels->size, n = cells->sides * size, lanes = cells->lanes;
  for (int64_t c = 0; c < cells->count; c++) {
    const int64_t batch = cells->members[c] / lanes, lane = cells->members[c] % lanes;
    const int64_t first_entry = (batch + 1) * cells->stride - lower(n, 0);
    const double *matrix = cells->matrices + first_entry * lanes + lane;
    const int32_t *facets = cells->facets + c * cells->sides;
    for (int64_t p = 0; p < cells->sides; p++)
      for (int64_t q = p; q < cells->sides; q++) {
        const int64_t f = facets[p], g = facets[q], later = f > g ? f : g, earlier = f + g - later;
        if (earlier < 0 || later < panels->idle) continue;
        real *block = claim_block(panels, later, earlier);
        const int64_t row_step = f >= g ? size : 1, column_step = f >= g ? 1 : size;
        for (int64_t i = 0; i < size; i++) {
          const double *row = matrix + upper(n, p * size + i, q * size) * lanes;
          for (int64_t j = p == q ? i : 0; j < size && cells->free[f * size + i]; j++) {
            const real entry = cells->free[g * size + j] ? row[j * lanes] : 0;
            block[i * row_step + j * column_step] += entry;
            if (p == q && j > i) block[j * size + i] += entry;
          }
        }
      }
  }
}
