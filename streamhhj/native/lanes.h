/* The kernels treat a batch of small matrices at once, one in each SIMD lane: entry (i, j) of all
 * the matrices of a batch is one vector. The code then reads like that for a single matrix. */
#pragma once
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define CELL_LANES 8
#define PATCH_LANES 16

typedef double cell_f64 __attribute__((vector_size(8 * CELL_LANES), aligned(8), may_alias));
typedef float cell_f32 __attribute__((vector_size(4 * CELL_LANES), aligned(4), may_alias));
typedef float patch_f32 __attribute__((vector_size(4 * PATCH_LANES), aligned(4), may_alias));
typedef int32_t patch_i32 __attribute__((vector_size(4 * PATCH_LANES), aligned(4), may_alias));
typedef int16_t patch_i16 __attribute__((vector_size(2 * PATCH_LANES), aligned(2), may_alias));

/* Both kinds of vector fill a cache line. */
static inline void *vectors(int64_t count) { return aligned_alloc(64, 64 * (count + 1)); }

/* Places of entry (i, j) in a triangle packed by rows: j <= i, and i <= j < n. */
static inline int64_t lower(int64_t i, int64_t j) { return i * (i + 1) / 2 + j; }
static inline int64_t upper(int64_t n, int64_t i, int64_t j) { return i * n - i * (i + 1) / 2 + j; }

/* A facet's block of a vector that is stored as an owned part and a ghost part. */
#define BLOCK(own, ghost, owned, facet, size) \
  ((facet) < (owned) ? (own) + (facet) * (size) : (ghost) + ((facet) - (owned)) * (size))
