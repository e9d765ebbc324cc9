/* Products and Gauss-Seidel sweeps with a symmetric matrix U^T + D + U of square blocks.
 *
 * Only D and the strict upper triangle U are stored. A row of U serves twice while it is in cache:
 * as a row, and as a column of U^T. */
#include "blocks.h"

#define WIDEST 13
#define UNROLL_ROWS _Pragma("GCC unroll 13")

/* Run `call` with the blocks' width n known at compile time. The multigrid has no other widths. */
#define FOR_WIDTH(value, call) \
  case value: {                \
    const int n = value;       \
    call;                      \
  } break;
#define WITH_WIDTH(width, call) \
  switch (width) { FOR_WIDTH(1, call) FOR_WIDTH(3, call) FOR_WIDTH(4, call) FOR_WIDTH(13, call) }

/* sum += sign * (row i of a) x. `ahead` blocks further on are prefetched. */
INLINE void gather(int n, const BlockRows *a, int64_t i, const double *x, double sign, int ahead,
                   double *sum) {
  four wide[WIDEST];
  double rest[WIDEST];
  UNROLL_ROWS for (int r = 0; r < n; r++) wide[r] = (four){0}, rest[r] = 0;
  for (int64_t k = a->starts[i]; k < a->starts[i + 1]; k++) {
    const double *block = a->blocks + k * n * n, *other = x + (int64_t)a->columns[k] * n;
    if (n == 4) __builtin_prefetch(block + 16 * ahead), __builtin_prefetch(block + 16 * ahead + 8);
    UNROLL_ROWS for (int r = 0; r < n; r++) {
      int c = 0;
      UNROLL for (; c + 4 <= n; c += 4)
        wide[r] += *(const four *)(block + r * n + c) * *(const four *)(other + c);
      UNROLL for (; c < n; c++) rest[r] += block[r * n + c] * other[c];
    }
  }
  UNROLL_ROWS for (int r = 0; r < n; r++)
    sum[r] += sign * ((wide[r][0] + wide[r][1]) + (wide[r][2] + wide[r][3]) + rest[r]);
}

/* y += sign * (row i of a)^T own. */
INLINE void scatter(int n, const BlockRows *a, int64_t i, const double *own, double sign,
                    double *y) {
  double factors[WIDEST];
  UNROLL_ROWS for (int r = 0; r < n; r++) factors[r] = sign * own[r];
  const int32_t *columns = a->columns;
  const double *blocks = a->blocks;
  for (int64_t k = a->starts[i], end = a->starts[i + 1]; k < end; k++) {
    const double *block = blocks + k * n * n;
    double *other = y + (int64_t)columns[k] * n;
    if (n == 4) __builtin_prefetch(block + 512), __builtin_prefetch(block + 520);
    int c = 0;
    UNROLL for (; c + 4 <= n; c += 4) {
      four sum = *(four *)(other + c);
      UNROLL_ROWS for (int r = 0; r < n; r++)
        sum += factors[r] * *(const four *)(block + r * n + c);
      *(four *)(other + c) = sum;
    }
    UNROLL for (; c < n; c++) {
      double sum = other[c];
      UNROLL_ROWS for (int r = 0; r < n; r++) sum += factors[r] * block[r * n + c];
      other[c] = sum;
    }
  }
}

/* y = block x */
INLINE void apply_block(int n, const double *block, const double *x, double *restrict y) {
  for (int r = 0; r < n; r++) {
    double sum = 0;
    UNROLL for (int c = 0; c < n; c++) sum += block[r * n + c] * x[c];
    y[r] = sum;
  }
}

INLINE void multiply(int n, const BlockRows *upper, const double *diagonal, const double *x,
                     double *y) {
  memset(y, 0, upper->count * n * sizeof(double));
  for (int64_t i = 0; i < upper->count; i++) {
    double sum[WIDEST];
    apply_block(n, diagonal + i * n * n, x + i * n, sum);
    gather(n, upper, i, x, 1, 32, sum);
    UNROLL for (int r = 0; r < n; r++) y[i * n + r] += sum[r];
    scatter(n, upper, i, x + i * n, 1, y);
  }
}

/* The forward sweep leaves b - U^T x in `load`, which is what the backward one needs. */
INLINE void relax(int n, const BlockRows *upper, const double *inverses, int from_zero,
                  double *x, double *load) {
  double sum[WIDEST];
  for (int64_t i = 0; i < upper->count; i++) {
    memcpy(sum, load + i * n, n * sizeof(double));
    if (!from_zero) gather(n, upper, i, x, -1, 32, sum);
    apply_block(n, inverses + i * n * n, sum, x + i * n);
    scatter(n, upper, i, x + i * n, -1, load);
  }
  for (int64_t i = upper->count - 1; i >= 0; i--) {
    memcpy(sum, load + i * n, n * sizeof(double));
    gather(n, upper, i, x, -1, -64, sum);
    apply_block(n, inverses + i * n * n, sum, x + i * n);
  }
}

/* y = A x */
int multiply_symmetric(const BlockRows *upper, const BlockDiagonal *d, const BlockVectors *v) {
  WITH_WIDTH(upper->width, multiply(n, upper, d->blocks, v->x, v->y));
  return 0;
}

/* One sweep each way for A x = y. Overwrites y. */
int relax_symmetric(const BlockRows *upper, const BlockDiagonal *d, const BlockVectors *v) {
  WITH_WIDTH(upper->width, relax(n, upper, d->inverses, v->from_zero, v->x, v->y));
  return 0;
}

/* y += A x, for any matrix of square blocks. */
int multiply_add(const BlockRows *a, const BlockVectors *v) {
  for (int64_t i = 0; i < a->count; i++)
    if (a->starts[i] < a->starts[i + 1])
      WITH_WIDTH(a->width, gather(n, a, i, v->x, 1, 32, v->y + i * n));
  return 0;
}
