/* Gauss-Seidel in double precision on patches of any shape, with sparse Cholesky factors.
 *
 * A factor consists of *tiles* of 4 by 4, and has its diagonal inverted. It is computed and applied
 * in double precision, but stored in single. Rounding a factor costs only the square root of the
 * matrix's condition number, and SHIFT keeps its singular values above that rounding. */
#include "panels.h"

#define SHIFT 1e-14

typedef float four_f32 __attribute__((vector_size(16), aligned(4), may_alias));
typedef four tile[4]; /* by columns */

#ifdef __AVX__
#include <immintrin.h>
#define WIDEN(v) ((four)_mm256_cvtps_pd((__m128)(v)))
#else
#define WIDEN(v) __builtin_convertvector(v, four)
#endif

/* One patch's part of the `Tiles`. Column j has the tiles from starts[j] - starts[0] on. */
typedef struct {
  int64_t columns;
  const int64_t *starts;
  const int32_t *rows;
} Pattern;

static inline Pattern pattern_of(const Tiles *tiles, int64_t step) {
  const int64_t *starts = tiles->tile_starts + tiles->column_starts[step];
  const int64_t columns = tiles->column_starts[step + 1] - tiles->column_starts[step];
  return (Pattern){columns, starts, tiles->tile_rows + starts[0]};
}

static inline int64_t start_of(const Pattern *pattern, int64_t column) {
  return pattern->starts[column] - pattern->starts[0];
}

/* Add to entry (i, j) or (j, i), whichever is in the lower triangle `a`. */
static inline void add_entry(const Pattern *pattern, int64_t i, int64_t j, double value, tile *a) {
  const int64_t row = i > j ? i : j, column = i + j - row;
  int64_t k = start_of(pattern, column / 4);
  for (int64_t span = start_of(pattern, column / 4 + 1) - k; span > 1; span -= span / 2)
    k += pattern->rows[k + span / 2] <= row / 4 ? span / 2 : 0;
  LANE(a[k][column % 4], row % 4) += value;
}

/* A facet's unknowns as *terms*: the flux gives one for each of the facet's ridges in the patch. */
typedef struct {
  int32_t unknown, position, sign;
} Term;

static int64_t list_terms(const Tiles *tiles, int64_t size, int64_t visit, Term *terms) {
  int64_t count = 0;
  for (int64_t corner = 0; corner < tiles->dim; corner++) {
    const int32_t position = tiles->corner_positions[visit * tiles->dim + corner];
    if (position >= 0) terms[count++] = (Term){0, position, corner % 2 ? -1 : 1};
  }
  for (int64_t j = 1; j < size; j++)
    terms[count++] = (Term){j, tiles->facet_positions[visit] + j - 1, 1};
  return count;
}

/* The matrix of a step's patch. `latest` (facets) remembers the latest visit to each facet. */
static void assemble_patch(const Panels *panels, const Tiles *tiles, int64_t step, int64_t *latest,
                           tile *a) {
  const Pattern pattern = pattern_of(tiles, step);
  const int64_t size = panels->size;
  const int64_t first = panels->visit_starts[step], end = panels->visit_starts[step + 1];
  Term ours[size + 2], theirs[size + 2];
  memset(a, 0, sizeof(tile) * start_of(&pattern, pattern.columns));
  for (int64_t visit = first; visit < end; visit++) latest[panels->visits[visit]] = visit;
  for (int64_t visit = first; visit < end; visit++) {
    const int64_t facet = panels->visits[visit], our_count = list_terms(tiles, size, visit, ours);
    for (int64_t k = panels->block_starts[facet]; k < panels->block_starts[facet + 1]; k++) {
      const int64_t other = latest[panels->neighbours[k]];
      if (other < first) continue;
      const int64_t their_count = list_terms(tiles, size, other, theirs);
      const double *block = (const double *)panels->blocks + k * size * size;
      for (int64_t i = 0; i < our_count; i++)
        for (int64_t j = 0; j < (other == visit ? i + 1 : their_count); j++) {
          const Term *s = ours + i, *t = theirs + j;
          /* An off-diagonal block stands for its transpose too. */
          const int copies = other != visit && s->position == t->position ? 2 : 1;
          const double entry = block[s->unknown * size + t->unknown];
          add_entry(&pattern, s->position, t->position, copies * s->sign * t->sign * entry, a);
        }
    }
  }
}

/* Work space of `factorise`, with one entry for each column. Each finished column waits, in a
 * linked list, for the column of its next tile's row. */
typedef struct {
  tile *sums;
  int64_t *first_waiting, *next_waiting, *next_tile;
} Work;

static inline void enlist(const Pattern *pattern, const Work *work, int64_t column, int64_t k) {
  if (k == start_of(pattern, column + 1)) return;
  work->next_tile[column] = k;
  work->next_waiting[column] = work->first_waiting[pattern->rows[k]];
  work->first_waiting[pattern->rows[k]] = column;
}

/* Sum into `work->sums` the products that the finished columns take from column j. */
static void sum_updates(const Pattern *pattern, const Work *work, int64_t j, const tile *a) {
  for (int64_t column = work->first_waiting[j], next; column >= 0; column = next) {
    const int64_t top = work->next_tile[column], end = start_of(pattern, column + 1);
    const double *weights = (const double *)a[top];
    for (int64_t k = top; k < end; k++) {
      four *sums = work->sums[pattern->rows[k]];
      const four c0 = a[k][0], c1 = a[k][1], c2 = a[k][2], c3 = a[k][3];
      UNROLL for (int c = 0; c < 4; c++)
        sums[c] = sums[c] + c0 * weights[c] + c1 * weights[4 + c] + c2 * weights[8 + c] +
                  c3 * weights[12 + c];
    }
    next = work->next_waiting[column];
    enlist(pattern, work, column, top + 1);
  }
}

/* Left-looking Cholesky factorisation of `a`, in place, with its diagonal raised by the factor
 * 1 + shift. Zero rows stay zero. Returns whether every other pivot was safely positive. */
static int factorise(const Pattern *pattern, const Work *work, double shift, tile *a) {
  int sound = 1;
  memset(work->sums, 0, sizeof(tile) * pattern->columns);
  for (int64_t j = 0; j < pattern->columns; j++) work->first_waiting[j] = -1;
  for (int64_t j = 0; j < pattern->columns; j++) {
    const int64_t top = start_of(pattern, j), end = start_of(pattern, j + 1);
    double diagonal[4];
    for (int c = 0; c < 4; c++) diagonal[c] = a[top][c][c];
    sum_updates(pattern, work, j, a);
    for (int64_t k = top; k < end; k++)
      UNROLL for (int c = 0; c < 4; c++) {
        a[k][c] -= work->sums[pattern->rows[k]][c];
        work->sums[pattern->rows[k]][c] = (four){0};
      }
    for (int c = 0; c < 4; c++) {
      for (int before = 0; before < c; before++) {
        const double weight = a[top][before][c];
        for (int64_t k = top; k < end; k++) a[k][c] -= weight * a[k][before];
      }
      const double pivot = a[top][c][c] + shift * diagonal[c];
      const int positive = diagonal[c] > 0 && pivot > shift * diagonal[c] / 2;
      const double inverse = positive ? 1 / sqrt(pivot) : 0;
      sound &= positive || !(diagonal[c] > 0);
      for (int64_t k = top; k < end; k++) a[k][c] *= inverse;
      for (int r = 0; r <= c; r++) LANE(a[top][c], r) = r == c ? inverse : 0;
    }
    enlist(pattern, work, j, top + 1);
  }
  return sound;
}

int assemble_double(const Panels *panels, const CellList *cells) {
  assemble(panels, cells);
  return 0;
}

/* Fill in `factors`. A patch that has lost definiteness to round-off gets a larger shift. */
int factorise_tiles(const Panels *panels, const Tiles *tiles) {
  const int64_t columns = longest_run(panels->steps, tiles->column_starts);
  int64_t most = 0;
  for (int64_t step = 0; step < panels->steps; step++) {
    const Pattern pattern = pattern_of(tiles, step);
    if (start_of(&pattern, pattern.columns) > most) most = start_of(&pattern, pattern.columns);
  }
  tile *a = aligned_alloc(64, sizeof(tile) * (most + columns + 1));
  int64_t *lists = malloc(sizeof(int64_t) * (3 * columns + panels->facets + 1));
  if (!a || !lists) {
    free(a), free(lists);
    return 1;
  }
  const Work work = {a + most, lists, lists + columns, lists + 2 * columns};
  int64_t *latest = lists + 3 * columns;
  for (int64_t f = 0; f < panels->facets; f++) latest[f] = -1;

  for (int64_t step = 0; step < panels->steps; step++) {
    const Pattern pattern = pattern_of(tiles, step);
    for (double shift = SHIFT; shift < 1; shift *= 10) {
      assemble_patch(panels, tiles, step, latest, a);
      if (factorise(&pattern, &work, shift, a)) break;
    }
    four_f32 *factor = (four_f32 *)tiles->factors + 4 * pattern.starts[0];
    for (int64_t k = 0; k < 4 * start_of(&pattern, pattern.columns); k++)
      factor[k] = __builtin_convertvector(((const four *)a)[k], four_f32);
  }
  free(a), free(lists);
  return 0;
}

/* Solve with one patch's factor. `v` (columns) holds the load, and then the solution. */
static void solve(const Pattern *pattern, const four_f32 *factor, four *restrict v) {
  for (int64_t j = 0; j < pattern->columns; j++) {
    const int64_t top = start_of(pattern, j), end = start_of(pattern, j + 1);
    const float *triangle = (const float *)(factor + 4 * top);
    double solved[4];
    UNROLL for (int c = 0; c < 4; c++) {
      solved[c] = v[j][c];
      UNROLL for (int r = 0; r < c; r++) solved[c] -= triangle[4 * r + c] * solved[r];
      solved[c] *= triangle[5 * c];
    }
    v[j] = (four){solved[0], solved[1], solved[2], solved[3]};
    for (int64_t k = top + 1; k < end; k++) {
      four rest = v[pattern->rows[k]];
      __builtin_prefetch(factor + 4 * (k + 32));
      UNROLL for (int c = 0; c < 4; c++) rest -= WIDEN(factor[4 * k + c]) * solved[c];
      v[pattern->rows[k]] = rest;
    }
  }
  for (int64_t j = pattern->columns - 1; j >= 0; j--) {
    const int64_t top = start_of(pattern, j), end = start_of(pattern, j + 1);
    const float *triangle = (const float *)(factor + 4 * top);
    strip sums[4] = {0}, totals;
    double solved[4];
    for (int64_t k = end - 1; k > top; k--)
      UNROLL for (int c = 0; c < 4; c++) sums[c] += WIDEN(factor[4 * k + c]) * v[pattern->rows[k]];
    add_across(sums, &totals);
    UNROLL for (int c = 3; c >= 0; c--) {
      solved[c] = v[j][c] - totals[c];
      UNROLL for (int r = 3; r > c; r--) solved[c] -= triangle[4 * c + r] * solved[r];
      solved[c] *= triangle[5 * c];
    }
    v[j] = (four){solved[0], solved[1], solved[2], solved[3]};
  }
}

/* Correct x on one patch. */
INLINE void relax(const Panels *panels, int64_t size, const Tiles *tiles, const Vectors *vectors,
                  int64_t step, double *v) {
  const Pattern pattern = pattern_of(tiles, step);
  const int64_t first = panels->visit_starts[step], end = panels->visit_starts[step + 1];
  strip values[STRIPS(size)];
  double *entries = (double *)values;

  memset(v, 0, sizeof(four) * pattern.columns);
  for (int64_t r = tiles->ridge_starts[step]; r < tiles->ridge_starts[step + 1]; r++)
    v[tiles->ridge_positions[r]] = vectors->ridge_load[tiles->ridges[r]];
  for (int64_t visit = first; visit < end; visit++) {
    const int32_t *corners = tiles->corner_positions + visit * tiles->dim;
    pull(panels, size, panels->visits[visit], values);
    for (int64_t c = 0; c < tiles->dim; c++)
      if (corners[c] >= 0) v[corners[c]] += c % 2 ? -entries[0] : entries[0];
    memcpy(v + tiles->facet_positions[visit], entries + 1, sizeof(double) * (size - 1));
  }
  solve(&pattern, (const four_f32 *)tiles->factors + 4 * pattern.starts[0], (four *)v);
  for (int64_t r = tiles->ridge_starts[step]; r < tiles->ridge_starts[step + 1]; r++)
    vectors->psi[tiles->ridges[r]] += v[tiles->ridge_positions[r]];
  for (int64_t visit = first; visit < end; visit++) {
    const int32_t *corners = tiles->corner_positions + visit * tiles->dim;
    entries[0] = 0;
    for (int64_t c = 0; c < tiles->dim; c++)
      if (corners[c] >= 0) entries[0] += c % 2 ? -v[corners[c]] : v[corners[c]];
    memcpy(entries + 1, v + tiles->facet_positions[visit], sizeof(double) * (size - 1));
    update(panels, size, panels->visits[visit], entries);
  }
}

INLINE void sweep(const Panels *panels, int64_t size, const Tiles *tiles, const Vectors *vectors,
                  double *v) {
  gather(panels, size, vectors);
  for (int64_t count = 0; count < panels->steps; count++) {
    const int64_t step = vectors->backward ? panels->steps - 1 - count : count;
    begin_step(panels, size, vectors, step);
    relax(panels, size, tiles, vectors, step, v);
    end_step(panels, size, vectors, step);
  }
  scatter(panels, size, vectors);
}

int sweep_tiles(const Panels *panels, const Tiles *tiles, const Vectors *given) {
  const int64_t size = panels->size, columns = longest_run(panels->steps, tiles->column_starts);
  /* Copies, which the compiler knows that no store to a strip can change. */
  const Panels own_panels = *panels;
  const Vectors own_vectors = *given;
  double *v = aligned_alloc(64, 64 * (columns / 2 + 1));
  if (!v) return 1;
  SPECIALISED(sweep(&own_panels, size, tiles, &own_vectors, v))
  free(v);
  return 0;
}
