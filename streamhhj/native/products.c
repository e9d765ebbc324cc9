/* C = A B for block-sparse matrices, row by row (Gustavson's method).
 *
 * The blocks of A are m by p, and those of B p by n. B's first `owned` blocks are in one array and
 * the rest in another. A column may occur twice in a row of A or B; those of C are sorted. */
#include "lanes.h"

/* List the columns of a row of C, unsorted. `seen[j]` is 1 + the last row with the column j. */
static int64_t list_columns(int64_t row, const int64_t *a_starts, const int32_t *a_columns,
                            const int64_t *b_starts, const int32_t *b_columns, int32_t *seen,
                            int32_t *list) {
  int64_t count = 0;
  for (int64_t a = a_starts[row]; a < a_starts[row + 1]; a++)
    for (int64_t b = b_starts[a_columns[a]]; b < b_starts[a_columns[a] + 1]; b++) {
      list[count] = b_columns[b];
      count += seen[b_columns[b]] != row + 1;
      seen[b_columns[b]] = row + 1;
    }
  return count;
}

/* `work` is two arrays of width + 1 zeros, for the `width` columns of B. */
void count_product(int64_t rows, const int64_t *a_starts, const int32_t *a_columns,
                   const int64_t *b_starts, const int32_t *b_columns, int64_t width, int32_t *work,
                   int64_t *c_starts) {
  for (int64_t i = 0; i < rows; i++)
    c_starts[i + 1] = c_starts[i] + list_columns(i, a_starts, a_columns, b_starts, b_columns, work,
                                                 work + width + 1);
}

INLINE void add_block(int64_t m, int64_t p, int64_t n, const double *a, const double *b,
                      double *restrict c) {
  for (int64_t i = 0; i < m; i++, a += p, c += n) {
    int64_t j = 0;
    UNROLL for (; j + 4 <= n; j += 4) {
      four sum = *(four *)(c + j);
      UNROLL for (int64_t k = 0; k < p; k++) sum += a[k] * *(const four *)(b + k * n + j);
      *(four *)(c + j) = sum;
    }
    for (; j < n; j++) UNROLL for (int64_t k = 0; k < p; k++) c[j] += a[k] * b[k * n + j];
  }
}

void fill_product(int64_t rows, const int64_t *a_starts, const int32_t *a_columns,
                  const int64_t *b_starts, const int32_t *b_columns, int64_t width, int32_t *work,
                  int64_t m, int64_t p, int64_t n, const double *a_blocks, int64_t owned,
                  const double *b_own, const double *b_ghost, const int64_t *c_starts,
                  int32_t *c_columns, double *c_blocks) {
  int32_t *list = work + width + 1;
  for (int64_t i = 0; i < rows; i++) {
    const int64_t count = list_columns(i, a_starts, a_columns, b_starts, b_columns, work, list);
    int32_t *columns = c_columns + c_starts[i], *place = list;
    for (int64_t k = 0, at; k < count; columns[at] = list[k++])
      for (at = k; at && columns[at - 1] > list[k]; at--) columns[at] = columns[at - 1];
    for (int64_t k = 0; k < count; k++) place[columns[k]] = k;
    for (int64_t a = a_starts[i]; a < a_starts[i + 1]; a++)
      for (int64_t b = b_starts[a_columns[a]]; b < b_starts[a_columns[a] + 1]; b++) {
        const double *left = a_blocks + a * m * p, *right = BLOCK(b_own, b_ghost, owned, b, p * n);
        double *sum = c_blocks + (c_starts[i] + place[b_columns[b]]) * m * n;
        if (p == 3 && n == 4) add_block(m, 3, 4, left, right, sum);
        else if (p == 4 && n == 13) add_block(m, 4, 13, left, right, sum);
        else add_block(m, p, n, left, right, sum);
      }
  }
}
