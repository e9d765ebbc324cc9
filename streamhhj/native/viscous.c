/* The stress's elimination on straight cells, one cell in each lane. discretisation/straight.py
 * has the mathematics. No term of the equations is here: M and B come from the forms.
 *
 * M has `copies` equal blocks of `kinds` rows, then the top block. The *roots* of a cell are two
 * matrices E and F, with E^T E the small block and F^T F its inverse. */
#include "lanes.h"

struct sizes {
  int64_t batches;
  int64_t kinds;           /* constant stress matrices */
  int64_t copies;          /* polynomials of low degree */
  int64_t top;             /* stresses of the top degree */
  int64_t top_polynomials; /* polynomials of the top degree */
  int64_t unknowns;        /* of a cell */
  int64_t shears;          /* facet velocities of a cell */
  int64_t changes;         /* numbers in a cell's change of unknowns */
};

/* Forming the top block squares the condition of its root. Above this bound on that square, the
 * block is factorised from the root. */
#define WELL_CONDITIONED 1e7
/* So many sums are formed side by side, so that none waits for its own last addition. */
#define SUMS 6

INLINE cell_f64 inverse_root(cell_f64 value) {
  for (int l = 0; l < CELL_LANES; l++) value[l] = 1 / sqrt(value[l]);
  return value;
}

INLINE cell_f64 dot(int64_t n, const cell_f64 *a, const cell_f64 *b) {
  cell_f64 sum[4] = {0};
  int64_t i = 0;
  for (; i + 4 <= n; i += 4)
    UNROLL for (int s = 0; s < 4; s++) sum[s] += a[i + s] * b[i + s];
  for (; i < n; i++) sum[0] += a[i] * b[i];
  return (sum[0] + sum[1]) + (sum[2] + sum[3]);
}

/* `count` entries of column j of a Cholesky factor, from row i on, before they are scaled. */
INLINE void eliminate_rows(int count, int64_t i, int64_t j, cell_f64 *a) {
  const cell_f64 *pivot_row = a + lower(j, 0);
  cell_f64 *row[SUMS], sum[SUMS];
  UNROLL for (int r = 0; r < count; r++) row[r] = a + lower(i + r, 0), sum[r] = row[r][j];
  for (int64_t k = 0; k < j; k++)
    UNROLL for (int r = 0; r < count; r++) sum[r] -= row[r][k] * pivot_row[k];
  UNROLL for (int r = 0; r < count; r++) row[r][j] = sum[r];
}

/* Cholesky factor of a packed lower triangle, in place, with the diagonal inverted. */
static void cholesky(int64_t n, cell_f64 *a) {
  for (int64_t j = 0; j < n; j++) {
    int64_t i = j;
    for (; i + SUMS <= n; i += SUMS) eliminate_rows(SUMS, i, j, a);
    for (; i < n; i++) eliminate_rows(1, i, j, a);
    const cell_f64 scale = a[lower(j, j)] = inverse_root(a[lower(j, j)]);
    for (i = j + 1; i < n; i++) a[lower(i, j)] *= scale;
  }
}

/* The same factor of W^T W, by modified Gram-Schmidt on the n columns of W, which it destroys. */
static void cholesky_from_root(int64_t n, int64_t rows, cell_f64 *columns, cell_f64 *factor) {
  for (int64_t j = 0; j < n; j++) {
    cell_f64 *unit = columns + j * rows;
    const cell_f64 scale = factor[lower(j, j)] = inverse_root(dot(rows, unit, unit));
    for (int64_t k = 0; k < rows; k++) unit[k] *= scale;
    for (int64_t i = j + 1; i < n; i++) {
      cell_f64 *column = columns + i * rows;
      const cell_f64 product = dot(rows, unit, column);
      for (int64_t k = 0; k < rows; k++) column[k] -= product * unit[k];
      factor[lower(i, j)] = product;
    }
  }
}

/* Solve with such a factor L, or with its transpose, in place. */
static void forward(int64_t n, const cell_f64 *factor, cell_f64 *x) {
  for (int64_t j = 0; j < n; j++) {
    const cell_f64 solved = x[j] *= factor[lower(j, j)];
    for (int64_t i = j + 1; i < n; i++) x[i] -= factor[lower(i, j)] * solved;
  }
}

static void backward(int64_t n, const cell_f64 *factor, cell_f64 *x) {
  for (int64_t i = n - 1; i >= 0; i--) {
    const cell_f64 solved = x[i] *= factor[lower(i, i)];
    for (int64_t j = 0; j < i; j++) x[j] -= factor[lower(i, j)] * solved;
  }
}

/* `count` entries of row i of a factor's inverse, from column j on. */
INLINE void invert_columns(int count, int64_t i, int64_t j, const cell_f64 *factor,
                           cell_f64 *inverse) {
  const cell_f64 *row = factor + lower(i, 0);
  cell_f64 sum[SUMS] = {0};
  UNROLL for (int k = 0; k < count - 1; k++)
    UNROLL for (int c = 0; c <= k; c++) sum[c] -= row[j + k] * inverse[lower(j + k, j + c)];
  const cell_f64 *above = inverse + lower(j + count - 1, j);
  for (int64_t k = j + count - 1; k < i; above += ++k)
    UNROLL for (int c = 0; c < count; c++) sum[c] -= row[k] * above[c];
  UNROLL for (int c = 0; c < count; c++) inverse[lower(i, j + c)] = sum[c] * row[i];
}

/* The packed inverse of such a factor. */
static void invert(int64_t n, const cell_f64 *factor, cell_f64 *inverse) {
  for (int64_t i = 0; i < n; i++) {
    int64_t j = 0;
    for (; j + SUMS <= i; j += SUMS) invert_columns(SUMS, i, j, factor, inverse);
    for (; j < i; j++) invert_columns(1, i, j, factor, inverse);
    inverse[lower(i, i)] = factor[lower(i, i)];
  }
}

/* The roots, (batches, 2, kinds^2), from the small block in the cells' own axes and the changes of
 * basis of `Axes`, each (cells, kinds, kinds). With mass = L L^T, E = L^T from_reference^T and
 * F = L^-1 to_reference. E is stored transposed. */
void square_roots(const int64_t *sizes, const double *mass, const double *to_reference,
                  const double *from_reference, double *roots) {
  const struct sizes *size = (const struct sizes *)sizes;
  const int64_t n = size->kinds, entries = n * n;
  cell_f64 *block = vectors(entries), *factor = vectors(entries), *column = vectors(n);
  for (int64_t batch = 0; batch < size->batches; batch++) {
    const int64_t first = batch * CELL_LANES * entries;
    cell_f64 *e = (cell_f64 *)roots + 2 * batch * entries, *f = e + entries;
    to_lanes(CELL_LANES, entries, mass + first, block);
    for (int64_t i = 0; i < n; i++)
      for (int64_t j = 0; j <= i; j++) factor[lower(i, j)] = block[i * n + j];
    cholesky(n, factor);

    to_lanes(CELL_LANES, entries, from_reference + first, block);
    for (int64_t a = 0; a < n; a++)
      for (int64_t j = 0; j < n; j++) {
        e[a * n + j] = block[a * n + j] / factor[lower(j, j)];
        for (int64_t i = j + 1; i < n; i++) e[a * n + j] += block[a * n + i] * factor[lower(i, j)];
      }

    to_lanes(CELL_LANES, entries, to_reference + first, block);
    for (int64_t a = 0; a < n; a++) {
      for (int64_t i = 0; i < n; i++) column[i] = block[i * n + a];
      forward(n, factor, column);
      for (int64_t i = 0; i < n; i++) f[i * n + a] = column[i];
    }
  }
  free(block), free(factor), free(column);
}

/* The packed factors of the top block. Its stress i is the matrix `kind[i]` times the polynomial
 * `polynomials[i]`, and `gram` holds the products of those polynomials. */
void factorise_top(const int64_t *sizes, const int32_t *kind, const double *polynomials,
                   const double *gram, const double *roots, double *factors) {
  const struct sizes *size = (const struct sizes *)sizes;
  const int64_t n = size->kinds, top = size->top, terms = size->top_polynomials;
  cell_f64 *small = vectors(n * n), *columns = vectors(top * n * terms);
  for (int64_t batch = 0; batch < size->batches; batch++) {
    const cell_f64 *e = (const cell_f64 *)roots + 2 * batch * n * n, *f = e + n * n;
    cell_f64 *factor = (cell_f64 *)factors + batch * lower(top, 0);
    const cell_f64 condition = dot(n * n, e, e) * dot(n * n, f, f);
    int well_conditioned = 1;
    for (int l = 0; l < CELL_LANES; l++) well_conditioned &= condition[l] < WELL_CONDITIONED;
    if (well_conditioned) {
      for (int64_t a = 0; a < n; a++)
        for (int64_t b = 0; b <= a; b++)
          small[a * n + b] = small[b * n + a] = dot(n, e + a * n, e + b * n);
      for (int64_t i = 0; i < top; i++)
        for (int64_t j = 0; j <= i; j++)
          factor[lower(i, j)] = small[kind[i] * n + kind[j]] * gram[i * top + j];
      cholesky(top, factor);
    } else {
      for (int64_t i = 0; i < top; i++)
        for (int64_t b = 0; b < n; b++)
          for (int64_t p = 0; p < terms; p++)
            columns[(i * n + b) * terms + p] = e[kind[i] * n + b] * polynomials[i * terms + p];
      cholesky_from_root(top, n * terms, columns, factor);
    }
  }
  free(small), free(columns);
}

/* One entry of each of four columns, `stride` apart: a row of n vectors times a matrix b that all
 * lanes share. */
INLINE void times_four(int64_t n, const cell_f64 *row, int64_t stride, const double *b,
                       cell_f64 *z) {
  cell_f64 sum[4] = {0};
  for (int64_t j = 0; j < n; j++)
    UNROLL for (int c = 0; c < 4; c++) sum[c] += row[j] * b[c * stride + j];
  UNROLL for (int c = 0; c < 4; c++) z[c * stride] = sum[c];
}

/* a = z^T z as a packed upper triangle, in tiles that fit the registers. */
#define TILE (VECTOR_BYTES == 64 ? 4 : 2)
static void gram_matrix(int64_t n, int64_t rows, const cell_f64 *z, cell_f64 *a) {
  for (int64_t i = 0; i < n; i += TILE)
    for (int64_t j = i / 4 * 4; j < n; j += 4) {
      cell_f64 sum[TILE][4] = {0};
      for (int64_t k = 0; k < rows; k++)
        UNROLL for (int p = 0; p < TILE; p++)
          UNROLL for (int q = 0; q < 4; q++)
            sum[p][q] += z[(i + p) * rows + k] * z[(j + q) * rows + k];
      UNROLL for (int p = 0; p < TILE; p++)
        UNROLL for (int q = 0; q < 4; q++)
          if (i + p <= j + q && j + q < n) a[upper(n, i + p, j + q)] = sum[p][q];
    }
}

/* The packed matrices B^T M^-1 B = Z^T Z.
 *
 * `bracket` has the columns of the reference B, padded with zeros to a multiple of four. A row
 * (target, source, number) of `shears` adds a column to another, times that number of the cell's
 * `changes`. The columns that `scaled` marks are then multiplied by its first number. */
void viscous_matrices(const int64_t *sizes, const double *roots, const double *top_factors,
                      const double *bracket, const int32_t *shears, const int32_t *scaled,
                      const double *changes, double *matrices) {
  const struct sizes *size = (const struct sizes *)sizes;
  const int64_t kinds = size->kinds, top = size->top, n = size->unknowns;
  const int64_t low = kinds * size->copies, rows = low + top, padded = (n + 3) / 4 * 4;
  cell_f64 *z = vectors(padded * rows), *inverse = vectors(lower(top, 0));
  cell_f64 *change = vectors(size->changes);
  for (int64_t batch = 0; batch < size->batches; batch++) {
    const cell_f64 *f = (const cell_f64 *)roots + (2 * batch + 1) * kinds * kinds;
    /* Substituting would perturb each column in its own way, and spoil their cancellation. */
    invert(top, (const cell_f64 *)top_factors + batch * lower(top, 0), inverse);
    for (int64_t at = 0; at < padded * rows; at += 4 * rows) {
      for (int64_t block = at; block < at + low; block += kinds)
        for (int64_t i = 0; i < kinds; i++)
          times_four(kinds, f + i * kinds, rows, bracket + block, z + block + i);
      for (int64_t i = 0; i < top; i++)
        times_four(i + 1, inverse + lower(i, 0), rows, bracket + at + low, z + at + low + i);
    }
    to_lanes(CELL_LANES, size->changes, changes + batch * CELL_LANES * size->changes, change);
    for (const int32_t *shear = shears; shear < shears + 3 * size->shears; shear += 3) {
      cell_f64 *target = z + shear[0] * rows, *source = z + shear[1] * rows;
      for (int64_t k = 0; k < rows; k++) target[k] += change[shear[2]] * source[k];
    }
    for (int64_t j = 0; j < n; j++)
      for (int64_t k = 0; k < rows && scaled[j]; k++) z[j * rows + k] *= change[0];
    gram_matrix(n, rows, z, (cell_f64 *)matrices + batch * lower(n, 0));
  }
  free(z), free(inverse), free(change);
}

/* Turn B u, (cells, stresses), into the stress M^-1 B u, in place.
 *
 * `inside`, (cells, low stresses), is the part of B u from the cell's integral, for which the
 * stress would be grad u. `squares`, (cells, 2), gets |sigma - grad u|^2 and |grad u|^2. */
void solve_stress(const int64_t *sizes, int64_t cells, const double *roots,
                  const double *top_factors, const double *inside, double *values,
                  double *squares) {
  const struct sizes *size = (const struct sizes *)sizes;
  const int64_t kinds = size->kinds, top = size->top, low = kinds * size->copies, rows = low + top;
  cell_f64 *x = vectors(rows), *gradient = vectors(low), *whole = vectors(kinds);
  memset(x, 0, VECTOR_BYTES * rows), memset(gradient, 0, VECTOR_BYTES * low);
  for (int64_t batch = 0; batch < size->batches; batch++) {
    const int64_t first = batch * CELL_LANES;
    const int64_t lanes = cells - first < CELL_LANES ? cells - first : CELL_LANES;
    const cell_f64 *f = (const cell_f64 *)roots + (2 * batch + 1) * kinds * kinds;
    const cell_f64 *factor = (const cell_f64 *)top_factors + batch * lower(top, 0);
    cell_f64 square[2] = {0};
    to_lanes(lanes, rows, values + first * rows, x);
    to_lanes(lanes, low, inside + first * low, gradient);
    for (int64_t block = 0; block < low; block += kinds) {
      for (int64_t i = 0; i < kinds; i++) {
        const cell_f64 part = dot(kinds, f + i * kinds, gradient + block);
        whole[i] = dot(kinds, f + i * kinds, x + block);
        square[0] += (whole[i] - part) * (whole[i] - part);
        square[1] += part * part;
      }
      for (int64_t a = 0; a < kinds; a++) {
        cell_f64 sum = {0};
        for (int64_t i = 0; i < kinds; i++) sum += f[i * kinds + a] * whole[i];
        x[block + a] = sum;
      }
    }
    forward(top, factor, x + low);
    square[0] += dot(top, x + low, x + low);
    backward(top, factor, x + low);
    from_lanes(lanes, rows, x, values + first * rows);
    from_lanes(lanes, 2, square, squares + first * 2);
  }
  free(x), free(gradient), free(whole);
}

/* The routines below serve the cells that are integrated one by one. They take and give one dense
 * matrix for each cell, and spare lanes repeat a batch's first cell. */

static void load_batch(int64_t lanes, int64_t stride, int64_t width, const double *rows,
                       cell_f64 *values) {
  for (int64_t j = 0; j < width; j++)
    UNROLL for (int l = 0; l < CELL_LANES; l++)
      LANE(values[j], l) = rows[(l < lanes ? l : 0) * stride + j];
}

/* Write the inverse of a factor into the lower triangles of (lanes, n, n). */
static void store_inverse(int64_t lanes, int64_t n, const cell_f64 *factor, cell_f64 *inverse,
                          double *matrices) {
  invert(n, factor, inverse);
  for (int64_t i = 0; i < n; i++)
    for (int l = 0; l < lanes; l++)
      for (int64_t j = 0; j <= i; j++)
        matrices[(l * n + i) * n + j] = LANE(inverse[lower(i, j)], l);
}

/* L^-1, (cells, n, n), where the first n rows of each of the `matrices`, (cells, width, width),
 * begin with the lower triangle of L L^T. */
void invert_factors(int64_t cells, int64_t width, int64_t n, const double *matrices,
                    double *inverses) {
  cell_f64 *factor = vectors(lower(n, 0)), *inverse = vectors(lower(n, 0));
  for (int64_t first = 0; first < cells; first += CELL_LANES) {
    const int64_t lanes = cells - first < CELL_LANES ? cells - first : CELL_LANES;
    for (int64_t i = 0; i < n; i++)
      load_batch(lanes, width * width, i + 1, matrices + (first * width + i) * width,
                 factor + lower(i, 0));
    cholesky(n, factor);
    store_inverse(lanes, n, factor, inverse, inverses + first * n * n);
  }
  free(factor), free(inverse);
}

/* Make the `rows`, (cells, n, width), orthonormal in place. `changes`, (cells, n, n), gets the
 * triangles that multiply the old rows to give the new. */
void orthonormalise(int64_t cells, int64_t n, int64_t width, double *rows, double *changes) {
  cell_f64 *units = vectors(n * width);
  cell_f64 *factor = vectors(lower(n, 0)), *inverse = vectors(lower(n, 0));
  for (int64_t first = 0; first < cells; first += CELL_LANES) {
    const int64_t lanes = cells - first < CELL_LANES ? cells - first : CELL_LANES;
    load_batch(lanes, n * width, n * width, rows + first * n * width, units);
    cholesky_from_root(n, width, units, factor);
    from_lanes(lanes, n * width, units, rows + first * n * width);
    store_inverse(lanes, n, factor, inverse, changes + first * n * n);
  }
  free(units), free(factor), free(inverse);
}
