/* C = A B for block-sparse matrices, row by row (Gustavson's method).
 *
 * B's rows are those that this rank owns, followed by those `fetched` from others. A column may
 * occur twice in a row of A or B; those of C are distinct and sorted. */
#include "blocks.h"

#define UNROLL_4 _Pragma("GCC unroll 4")

/* Row j of B: its length, and where its columns and blocks begin. */
INLINE int64_t row_of(const BlockRows *b, const BlockRows *fetched, int64_t j,
                      const int32_t **columns, const double **blocks) {
  if (j >= b->count) j -= b->count, b = fetched;
  *columns = b->columns + b->starts[j];
  *blocks = b->blocks + b->starts[j] * b->height * b->width;
  return b->starts[j + 1] - b->starts[j];
}

/* One more than the largest column of B. */
static int64_t column_bound(const BlockRows *b, const BlockRows *fetched) {
  int32_t last = -1;
  for (const BlockRows *part = b; part; part = part == b ? fetched : NULL)
    for (int64_t k = 0; k < part->starts[part->count]; k++)
      if (part->columns[k] > last) last = part->columns[k];
  return last + 1;
}

/* List the columns of row i of C, unsorted. `seen[j]` is 1 + the last row with the column j. */
static int64_t list_columns(const BlockRows *a, const BlockRows *b, const BlockRows *fetched,
                            int64_t i, int32_t *restrict seen, int32_t *restrict list) {
  int64_t count = 0;
  for (int64_t k = a->starts[i]; k < a->starts[i + 1]; k++) {
    const int32_t *columns;
    const double *blocks;
    const int64_t length = row_of(b, fetched, a->columns[k], &columns, &blocks);
    for (int64_t l = 0; l < length; l++) {
      list[count] = columns[l];
      count += seen[columns[l]] != i + 1;
      seen[columns[l]] = i + 1;
    }
  }
  return count;
}

/* Fill C's `starts`. */
int count_product(const BlockRows *a, const BlockRows *b, const BlockRows *fetched,
                  const BlockRows *c) {
  const int64_t bound = column_bound(b, fetched);
  int32_t *seen = calloc(2 * bound + 1, sizeof(int32_t));
  if (!seen) return 1;
  for (int64_t i = 0; i < a->count; i++)
    c->starts[i + 1] = c->starts[i] + list_columns(a, b, fetched, i, seen, seen + bound);
  free(seen);
  return 0;
}

/* c (m, n) += a (m, p) b (p, n) */
INLINE void add_block(int m, int p, int n, const double *restrict a, const double *restrict b,
                      double *restrict c) {
  UNROLL_4 for (int i = 0; i < m; i++) {
    int j = 0;
    for (; j + 4 <= n; j += 4) {
      four sum = *(four *)(c + i * n + j);
      UNROLL_4 for (int k = 0; k < p; k++) sum += a[i * p + k] * *(const four *)(b + k * n + j);
      *(four *)(c + i * n + j) = sum;
    }
    for (; j < n; j++)
      UNROLL_4 for (int k = 0; k < p; k++) c[i * n + j] += a[i * p + k] * b[k * n + j];
  }
}

/* Sum row i of C into `row`, whose block `place[j]` is that of the column j. */
INLINE void fill_row(int m, int p, int n, const BlockRows *a, const BlockRows *b,
                     const BlockRows *fetched, int64_t i, const int32_t *place, double *row) {
  for (int64_t k = a->starts[i]; k < a->starts[i + 1]; k++) {
    const int32_t *columns;
    const double *blocks, *left = a->blocks + k * m * p;
    const int64_t length = row_of(b, fetched, a->columns[k], &columns, &blocks);
    for (int64_t l = 0; l < length; l++)
      add_block(m, p, n, left, blocks + l * p * n, row + (int64_t)place[columns[l]] * m * n);
  }
}

/* Put the distinct numbers of `list` in order. Counting the smaller ones needs no branch. */
static void sort_into(int64_t count, const int32_t *list, int32_t *sorted) {
  for (int64_t k = 0; k < count; k++) {
    int32_t smaller = 0;
    for (int64_t l = 0; l < count; l++) smaller += list[l] < list[k];
    sorted[smaller] = list[k];
  }
}

/* Fill C's `columns`, and its `blocks`, which are zero. */
int fill_product(const BlockRows *a, const BlockRows *b, const BlockRows *fetched,
                 const BlockRows *c) {
  const int64_t bound = column_bound(b, fetched);
  const int m = a->height, p = a->width, n = b->width;
  int32_t *seen = calloc(2 * bound + 1, sizeof(int32_t));
  if (!seen) return 1;
  int32_t *list = seen + bound, *place = list;
  for (int64_t i = 0; i < a->count; i++) {
    const int64_t count = list_columns(a, b, fetched, i, seen, list);
    int32_t *columns = c->columns + c->starts[i];
    sort_into(count, list, columns);
    for (int64_t k = 0; k < count; k++) place[columns[k]] = k;
    double *row = c->blocks + c->starts[i] * m * n;
#define FOR_SHAPE(M, P, N) \
  if (m == M && p == P && n == N) fill_row(M, P, N, a, b, fetched, i, place, row); else
    FOR_SHAPE(3, 3, 4) FOR_SHAPE(4, 3, 4) FOR_SHAPE(4, 4, 13) FOR_SHAPE(13, 4, 13)
    FOR_SHAPE(3, 3, 1) FOR_SHAPE(1, 3, 1) FOR_SHAPE(2, 2, 1) FOR_SHAPE(1, 2, 1)
    fill_row(m, p, n, a, b, fetched, i, place, row);
  }
  free(seen);
  return 0;
}
