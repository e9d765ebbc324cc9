/* y += A x for a symmetric matrix with four unknowns a vertex, of which the fourth is rarely used.
 *
 * Two block-sparse matrices hold the upper triangle, with the diagonal halved. One has the 3 by 3
 * blocks, with one spare number at its end; the other has the fourth rows and columns, as 2 by 4. */
#include "lanes.h"

void multiply_blocks(int64_t vertices, const int32_t *starts, const int32_t *columns,
                     const double *blocks, const int32_t *rim_starts, const int32_t *rim_columns,
                     const double *rims, const double *source, double *target) {
  const four *x = (const four *)source, three = {1, 1, 1, 0}, last = {0, 0, 0, 1};
  four *y = (four *)target;
  for (int64_t i = 0; i < vertices; i++) {
    const four own = x[i];
    four s0 = {0}, s1 = {0}, s2 = {0}, s3 = {0}, direct = {0};
    for (int64_t k = starts[i]; k < starts[i + 1]; k++) {
      const double *a = blocks + 9 * k;
      const four r0 = *(const four *)a, r1 = *(const four *)(a + 3), r2 = *(const four *)(a + 6);
      const four other = x[columns[k]];
      __builtin_prefetch(a + 512);
      s0 += r0 * other, s1 += r1 * other, s2 += r2 * other;
      y[columns[k]] += (r0 * own[0] + r1 * own[1] + r2 * own[2]) * three;
    }
    for (int64_t k = rim_starts[i]; k < rim_starts[i + 1]; k++) {
      const four row = ((const four *)rims)[2 * k], column = ((const four *)rims)[2 * k + 1];
      const four other = x[rim_columns[k]], dot = column * own;
      s3 += row * other, direct += column * other[3];
      y[rim_columns[k]] += row * own[3] + last * (dot[0] + dot[1] + dot[2]);
    }
    y[i] += direct + (four){s0[0] + s0[1] + s0[2], s1[0] + s1[1] + s1[2], s2[0] + s2[1] + s2[2],
                            s3[0] + s3[1] + s3[2] + s3[3]};
  }
}
