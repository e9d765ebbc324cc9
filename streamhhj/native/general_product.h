/* Products with cell matrices that may couple neighbours. Columns whose factor is zero are not
 * read, so a patch's change costs only its own columns. */
#pragma once
#include "general.h"

#define STRIP_BYTES (VECTOR_BYTES < 32 ? VECTOR_BYTES : 32) /* wider ones would be mostly padding */
#define MOST_STRIPS 7                                       /* whose sums are held in registers */

/* Sum `strips` strips of the chosen columns, from `row` down. */
#define SUM_STRIPS(strips)                                                        \
  case strips: {                                                                  \
    strip totals[strips] = {0};                                                   \
    for (int64_t j = 0; j < count; j++) {                                         \
      const strip *column = (const strip *)(matrix + chosen[j] * height + row);   \
      UNROLL for (int s = 0; s < strips; s++) totals[s] += factors[j] * column[s]; \
    }                                                                             \
    UNROLL for (int s = 0; s < strips; s++) ((strip *)(sums + row))[s] = totals[s]; \
  } break;

/* Define push_`real`: image += (the cell's columns) change, for matrices of that type. */
#define DEFINE_PUSH(real)                                                                       \
  static void sum_##real(const real *matrix, int64_t height, int64_t count,                     \
                         const int64_t *chosen, const real *factors, real *sums) {              \
    typedef real strip __attribute__((vector_size(STRIP_BYTES), aligned(4), may_alias));        \
    const int64_t lanes = STRIP_BYTES / sizeof(real);                                           \
    for (int64_t row = 0; row < height; row += MOST_STRIPS * lanes) {                           \
      const int64_t left = (height - row) / lanes;                                              \
      switch (left < MOST_STRIPS ? left : MOST_STRIPS) {                                        \
        SUM_STRIPS(1) SUM_STRIPS(2) SUM_STRIPS(3) SUM_STRIPS(4)                                 \
        SUM_STRIPS(5) SUM_STRIPS(6) SUM_STRIPS(7)                                               \
      }                                                                                         \
    }                                                                                           \
  }                                                                                             \
                                                                                                \
  static void push_##real(const GeneralCells *a, int64_t cell, const double *change,            \
                          double *image) {                                                      \
    int64_t chosen[a->size], count = 0;                                                         \
    real factors[a->size], sums[a->height];                                                     \
    for (int64_t j = 0; j < a->size; j++) {                                                     \
      chosen[count] = j, factors[count] = change[j];                                            \
      count += change[j] != 0;                                                                  \
    }                                                                                           \
    const real *own = (const real *)a->own + cell * a->size * a->height;                        \
    sum_##real(own, a->height, count, chosen, factors, sums);                                   \
    double *restrict target = image + cell * a->height;                                         \
    for (int64_t i = 0; i < a->height; i += 4)                                                  \
      *(four *)(target + i) += (four){sums[i], sums[i + 1], sums[i + 2], sums[i + 3]};          \
                                                                                                \
    count = 0;                                                                                  \
    for (int64_t j = 0; j < a->coupled; j++) {                                                  \
      chosen[count] = j, factors[count] = change[a->coupled_places[j]];                         \
      count += change[a->coupled_places[j]] != 0;                                               \
    }                                                                                           \
    for (int64_t slot = cell * a->sides; count && slot < (cell + 1) * a->sides; slot++) {       \
      const int64_t other = a->neighbours[slot], block = other * a->sides + a->facing[slot];    \
      if (other < 0) continue;                                                                  \
      const real *across = (const real *)a->across + block * a->coupled * a->coupled_height;    \
      sum_##real(across, a->coupled_height, count, chosen, factors, sums);                      \
      target = image + other * a->height;                                                       \
      for (int64_t i = 0; i < a->coupled; i++) target[a->coupled_places[i]] += sums[i];         \
    }                                                                                           \
  }
DEFINE_PUSH(float)
DEFINE_PUSH(double)

/* image += (the cell's columns) change, after which the cell's change is zero. Both are broken. */
INLINE void push_cell(const GeneralCells *a, int64_t cell, double *change, double *image) {
  (a->single ? push_float : push_double)(a, cell, change + cell * a->height, image);
  memset(change + cell * a->height, 0, a->size * sizeof(double));
}
