/* Block-sparse matrices, for the correction's Galerkin products and its multigrid. */
#pragma once
#include "lanes.h"

/* Rows of dense blocks, in CSR form. */
typedef struct {
  int64_t count;
  int64_t height;
  int64_t width;
  int64_t *starts;  /* (count + 1) */
  int32_t *columns; /* (entries) */
  double *blocks;   /* (entries, height, width) */
} BlockRows;

/* The vectors that such a matrix acts on, as (rows, width). */
typedef struct {
  double *x;
  double *y;
  int64_t from_zero; /* whether a sweep is to ignore what x holds */
} BlockVectors;

/* The blocks on the diagonal of a symmetric matrix. */
typedef struct {
  const double *blocks;   /* (rows, width, width) */
  const double *inverses; /* the same */
} BlockDiagonal;
