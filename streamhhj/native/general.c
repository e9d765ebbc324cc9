/* LU factors of patches, Gauss-Seidel sweeps with them, and the product with the whole matrix.
 *
 * The factors are computed in double precision, and pivots are chosen within the diagonal tiles
 * only: a patch's symmetric part is positive, or nearly so. */
#include "general_product.h"

/* Shares of the diagonal. They are above the matrix's rounding, for patches that hold a gradient. */
#define SINGLE_SHIFT 2e-7
#define DOUBLE_SHIFT 1e-14

typedef four square[4]; /* a tile, by columns */
typedef float four_floats __attribute__((vector_size(16), aligned(4), may_alias));

/* One unknown of a cell, as a term of one of the patch's. */
typedef struct Member {
  int32_t place, position;
  double sign;
} Member;

/* The patch that is being factorised. */
typedef struct Patch {
  int64_t columns, tiles;
  const int64_t *starts; /* (columns + 1) */
  const int32_t *rows;   /* by the numbers in `starts` */
  square *values;        /* (2, tiles): lower and upper */
  int32_t *table;        /* (columns, columns): the number in `values` of each tile in the pattern */
  Member *members;       /* (the patch's cells, capacity) */
  int64_t *counts;       /* (the patch's cells) */
  int64_t capacity;
} Patch;

INLINE double *entry(const Patch *p, int64_t i, int64_t j) {
  return (double *)p->values[p->table[j / 4 * p->columns + i / 4]] + j % 4 * 4 + i % 4;
}

INLINE four times(const square a, four x) {
  return (a[0] * x[0] + a[1] * x[1]) + (a[2] * x[2] + a[3] * x[3]);
}

static int64_t find(const int32_t *cells, int64_t count, int64_t cell) {
  int64_t low = 0;
  for (int64_t high = count; low < high;) {
    const int64_t middle = (low + high) / 2;
    if (cells[middle] < cell) low = middle + 1;
    else high = middle;
  }
  return low < count && cells[low] == cell ? low : -1;
}

/* Add a block of the matrix, between the members of two of the patch's cells. */
static void add_block(const GeneralCells *a, const Patch *p, int64_t row_cell, int64_t column_cell,
                      int64_t block) {
  const int own = row_cell == column_cell;
  const Member *rows = p->members + row_cell * p->capacity;
  const Member *columns = p->members + column_cell * p->capacity;
  const int64_t height = own ? a->height : a->coupled_height, width = own ? a->size : a->coupled;
  for (const Member *c = columns; c < columns + p->counts[column_cell]; c++) {
    const int64_t j = own ? c->place : a->coupled_ranks[c->place];
    for (const Member *r = rows; j >= 0 && r < rows + p->counts[row_cell]; r++) {
      const int64_t i = own ? r->place : a->coupled_ranks[r->place];
      if (i < 0) continue;
      const double value = entry_of(a->single, own ? a->own : a->across, (block * width + j) * height + i);
      *entry(p, r->position, c->position) += r->sign * c->sign * value;
    }
  }
}

static void assemble(const GeneralCells *a, const GeneralPatches *all, int64_t patch, Patch *p) {
  const int32_t *cells = all->cells + all->cell_starts[patch];
  const int64_t cell_count = all->cell_starts[patch + 1] - all->cell_starts[patch];
  const int32_t *unknowns = all->unknowns + 4 * all->column_starts[patch];
  memset(p->values, 0, 2 * p->tiles * sizeof(square));
  memset(p->counts, 0, cell_count * sizeof(int64_t));
  for (int64_t j = 0; j < p->columns; j++)
    for (int64_t t = p->starts[j]; t < p->starts[j + 1]; t++) {
      p->table[p->rows[t] * p->columns + j] = t - p->starts[0] + p->tiles;
      p->table[j * p->columns + p->rows[t]] = t - p->starts[0];
    }
  for (int32_t position = 0; position < 4 * p->columns; position++) {
    const int64_t unknown = unknowns[position];
    if (unknown < 0) continue;
    for (int64_t k = all->place_starts[unknown]; k < all->place_starts[unknown + 1]; k++) {
      const int64_t cell = find(cells, cell_count, all->places[k] / a->height);
      const Member member = {all->places[k] % a->height, position, all->signs[k]};
      p->members[cell * p->capacity + p->counts[cell]++] = member;
      *entry(p, position, position) += all->damping[all->places[k]];
    }
  }
  for (int64_t cell = 0; cell < cell_count; cell++) {
    add_block(a, p, cell, cell, cells[cell]);
    for (int64_t side = 0; a->coupled && side < a->sides; side++) {
      const int64_t slot = cells[cell] * a->sides + side;
      const int64_t other = find(cells, cell_count, a->neighbours[slot]);
      if (other >= 0) add_block(a, p, cell, other, slot);
    }
  }
  for (int64_t i = 0; i < 4 * p->columns; i++) {
    double *diagonal = entry(p, i, i);
    *diagonal = unknowns[i] < 0 ? 1 : *diagonal * (1 + (a->single ? SINGLE_SHIFT : DOUBLE_SHIFT));
  }
}

/* Gauss-Jordan elimination by columns, with pivoting. */
static void invert(square a) {
  square inverse = {{1, 0, 0, 0}, {0, 1, 0, 0}, {0, 0, 1, 0}, {0, 0, 0, 1}};
  for (int k = 0; k < 4; k++) {
    int best = k;
    for (int j = k + 1; j < 4; j++)
      if (fabs(a[j][k]) > fabs(a[best][k])) best = j;
    const double scale = a[best][k] ? 1 / a[best][k] : 0;
    const four column = a[best] * scale, inverse_column = inverse[best] * scale;
    a[best] = a[k], inverse[best] = inverse[k];
    for (int j = 0; j < 4; j++) {
      const double factor = a[j][k];
      a[j] -= factor * column, inverse[j] -= factor * inverse_column;
    }
    a[k] = column, inverse[k] = inverse_column;
  }
  memcpy(a, inverse, sizeof(square));
}

static void eliminate_tiles(const Patch *p) {
  for (int64_t j = 0; j < p->columns; j++) {
    const int64_t first = p->starts[j] - p->starts[0], count = p->starts[j + 1] - p->starts[j];
    const int32_t *rows = p->rows + p->starts[j];
    square *lower = p->values + first, *upper = p->values + p->tiles + first;
    invert(lower[0]);
    for (int64_t k = 1; k < count; k++) {
      square right;
      UNROLL for (int c = 0; c < 4; c++) right[c] = upper[k][c] = times(lower[0], upper[k][c]);
      const int32_t *targets = p->table + rows[k] * p->columns;
      for (int64_t i = 1; i < count; i++) {
        four *target = p->values[targets[rows[i]]];
        UNROLL for (int c = 0; c < 4; c++) target[c] -= times(lower[i], right[c]);
      }
    }
  }
}

static void store(int single, const square *values, int64_t count, void *factors, int64_t first) {
  if (!single) memcpy((square *)factors + first, values, count * sizeof(square));
  for (int64_t i = 0; single && i < 4 * count; i++)
    ((four_floats *)factors)[4 * first + i] = __builtin_convertvector(((const four *)values)[i], four_floats);
}

int factorise_general(const GeneralCells *a, const GeneralPatches *all) {
  int failed = 0;
  for (int64_t patch = 0; patch < all->count && !failed; patch++) {
    const int64_t cells = all->cell_starts[patch + 1] - all->cell_starts[patch];
    Patch p = {.columns = all->column_starts[patch + 1] - all->column_starts[patch]};
    p.starts = all->tile_starts + all->column_starts[patch];
    p.rows = all->tile_rows;
    p.tiles = p.starts[p.columns] - p.starts[0];
    p.capacity = a->size + a->sides * a->sides; /* a flux has up to sides - 1 ridges */
    p.values = aligned_alloc(64, 2 * p.tiles * sizeof(square));
    p.table = malloc(p.columns * p.columns * sizeof(int32_t));
    p.members = malloc(cells * p.capacity * sizeof(Member));
    p.counts = malloc(cells * sizeof(int64_t));
    failed = !p.values || !p.table || !p.members || !p.counts;
    if (!failed) {
      assemble(a, all, patch, &p);
      eliminate_tiles(&p);
      store(a->single, p.values, p.tiles, all->lower, p.starts[0]);
      store(a->single, p.values + p.tiles, p.tiles, all->upper, p.starts[0]);
    }
    free(p.values), free(p.table), free(p.members), free(p.counts);
  }
  return failed;
}

/* Define a function that replaces x by the patch's solution for the load x. */
#define DEFINE_SOLVE(name, vector)                                                             \
  static void name(const GeneralPatches *all, int64_t columns, const int64_t *starts, four *x) { \
    const vector *lower = all->lower, *upper = all->upper;                                     \
    vector y[columns];                                                                         \
    for (int64_t j = 0; j < columns; j++) y[j] = __builtin_convertvector(x[j], vector);        \
    for (int64_t j = 0; j < columns; j++) {                                                    \
      const vector own = y[j] = TILE_TIMES(lower + 4 * starts[j], y[j]);                       \
      for (int64_t t = starts[j] + 1; t < starts[j + 1]; t++) {                                \
        __builtin_prefetch(upper + 4 * t, 0, 2), __builtin_prefetch(lower + 4 * (t + 48));     \
        y[all->tile_rows[t]] -= TILE_TIMES(lower + 4 * t, own);                                \
      }                                                                                        \
    }                                                                                          \
    for (int64_t j = columns - 1; j >= 0; j--) {                                               \
      vector sum = y[j];                                                                       \
      for (int64_t t = starts[j + 1] - 1; t > starts[j]; t--)                                  \
        sum -= TILE_TIMES(upper + 4 * t, y[all->tile_rows[t]]);                                \
      x[j] = __builtin_convertvector(y[j] = sum, four);                                        \
    }                                                                                          \
  }
#define TILE_TIMES(a, x) (((a)[0] * (x)[0] + (a)[1] * (x)[1]) + ((a)[2] * (x)[2] + (a)[3] * (x)[3]))
DEFINE_SOLVE(solve_single, four_floats)
DEFINE_SOLVE(solve_double, four)

static void relax_patch(const GeneralCells *a, const GeneralPatches *all, int64_t patch,
                        const GeneralVectors *v) {
  const int64_t first = all->column_starts[patch], columns = all->column_starts[patch + 1] - first;
  const int32_t *unknowns = all->unknowns + 4 * first;
  double x[4 * columns];
  for (int64_t i = 0; i < 4 * columns; i++) {
    const int64_t unknown = unknowns[i];
    x[i] = 0;
    if (unknown < 0) continue;
    double residual = v->load[unknown];
    for (int64_t k = all->place_starts[unknown]; k < all->place_starts[unknown + 1]; k++)
      residual -= all->signs[k] * v->image[all->places[k]];
    x[i] = residual;
  }
  (a->single ? solve_single : solve_double)(all, columns, all->tile_starts + first, (four *)x);
  for (int64_t i = 0; i < 4 * columns; i++) {
    const int64_t unknown = unknowns[i];
    if (unknown < 0) continue;
    v->x[unknown] += x[i];
    for (int64_t k = all->place_starts[unknown]; k < all->place_starts[unknown + 1]; k++)
      v->change[all->places[k]] += all->signs[k] * x[i];
  }
  for (int64_t k = all->cell_starts[patch]; k < all->cell_starts[patch + 1]; k++)
    push_cell(a, all->cells[k], v->change, v->image);
}

int sweep_general(const GeneralCells *a, const GeneralPatches *all, const GeneralVectors *v) {
  for (int64_t step = 0; step < all->count; step++)
    relax_patch(a, all, v->backward ? all->count - 1 - step : step, v);
  return 0;
}

int multiply_general(const GeneralCells *a, const BrokenProduct *v) {
  for (int64_t cell = 0; cell < v->count; cell++) push_cell(a, cell, v->change, v->image);
  return 0;
}
