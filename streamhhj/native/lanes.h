/* The kernels treat a batch of small matrices at once, one in each SIMD lane: entry (i, j) of all
 * the matrices of a batch is one vector. The code then reads like that for a single matrix. */
#pragma once
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

/* lanes.py chooses VECTOR_BYTES, the width of the processor's registers. */
#define CELL_LANES (VECTOR_BYTES / 8)
#define PATCH_LANES (VECTOR_BYTES / 4)

typedef double four __attribute__((vector_size(32), aligned(8), may_alias));
typedef double cell_f64 __attribute__((vector_size(8 * CELL_LANES), aligned(8), may_alias));
typedef float patch_f32 __attribute__((vector_size(4 * PATCH_LANES), aligned(4), may_alias));
typedef int32_t patch_i32 __attribute__((vector_size(4 * PATCH_LANES), aligned(4), may_alias));
typedef int16_t patch_i16 __attribute__((vector_size(2 * PATCH_LANES), aligned(2), may_alias));

/* Room for `count` vectors of type cell_f64 or patch_f32, in whole cache lines. */
static inline void *vectors(int64_t count) {
  return aligned_alloc(64, 64 * (count * VECTOR_BYTES / 64 + 2));
}

/* Places of entry (i, j) in a triangle packed by rows: j <= i, and i <= j < n. */
static inline int64_t lower(int64_t i, int64_t j) { return i * (i + 1) / 2 + j; }
static inline int64_t upper(int64_t n, int64_t i, int64_t j) { return i * n - i * (i + 1) / 2 + j; }

/* A facet's block of a vector that is stored as an owned part and a ghost part. */
#define BLOCK(own, ghost, owned, facet, size) \
  ((facet) < (owned) ? (own) + (facet) * (size) : (ghost) + ((facet) - (owned)) * (size))

/* One lane of a vector in memory. Subscripting the vector itself would rewrite all of it. */
#define LANE(vector, lane) (((__typeof__((vector)[0] + 0) *)&(vector))[lane])

/* Copy the rows of a (lanes, width) array to vectors, and back. */
static inline void to_lanes(int64_t lanes, int64_t width, const double *rows, cell_f64 *values) {
  for (int l = 0; l < lanes; l++)
    for (int64_t j = 0; j < width; j++) LANE(values[j], l) = rows[l * width + j];
}

static inline void from_lanes(int64_t lanes, int64_t width, cell_f64 *values, double *rows) {
  for (int l = 0; l < lanes; l++)
    for (int64_t j = 0; j < width; j++) rows[l * width + j] = LANE(values[j], l);
}

static inline void prefetch(const double *values, int64_t count) {
  for (int64_t i = 0; i < count + 7; i += 8) __builtin_prefetch(values + i, 0, 2);
}

/* Run `call` with `size` known at compile time, if it is that of a facet at degree 2, 3 or 4. */
#define FOR_SIZE(n, call) \
  case n: {               \
    const int size = n;   \
    call;                 \
  } break;
#define SPECIALISED(call)                                                                     \
  switch (size) {                                                                             \
    FOR_SIZE(3, call) FOR_SIZE(5, call) FOR_SIZE(7, call) FOR_SIZE(12, call) FOR_SIZE(22, call) \
    default: call;                                                                            \
  }
#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 12")
