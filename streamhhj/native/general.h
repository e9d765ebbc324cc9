/* Operators that are not symmetric, and their patches. See solver/general_matrices.py and
 * solver/general_smoother.py. `void` is float if `single`, and else double.
 *
 * A *broken* vector has a row of `height` entries for each cell, of which the cell's unknowns come
 * first. */
#pragma once
#include "lanes.h"

/* Matrices by columns, each padded to whole vectors. */
typedef struct {
  int64_t single;
  int64_t sides;
  int64_t size;
  int64_t height;
  int64_t coupled;               /* how many of a cell's unknowns reach its neighbours */
  int64_t coupled_height;
  const int32_t *coupled_places; /* (coupled) among the unknowns */
  const int32_t *coupled_ranks;  /* (size) the inverse, or -1 */
  const int32_t *neighbours;     /* (cells, sides), or -1 */
  const int32_t *facing;         /* (cells, sides) the neighbour's side */
  const void *own;               /* (cells, size, height) */
  const void *across;            /* (cells, sides, the neighbour's coupled, coupled_height) */
} GeneralCells;

/* image += A change, where only the first `count` cells change. */
typedef struct {
  int64_t count;
  double *change; /* broken; it is left zero */
  double *image;  /* broken */
} BrokenProduct;

/* Patches, with LU factors in tiles of 4 x 4. The pattern is that of solver/elimination.py. */
typedef struct {
  int64_t count;
  const int64_t *cell_starts;   /* (count + 1) */
  const int32_t *cells;         /* those of each patch */
  const int64_t *column_starts; /* (count + 1) each patch's columns of tiles */
  const int32_t *unknowns;      /* (columns, 4) the patches' unknowns, or -1 for padding */
  const int64_t *tile_starts;   /* (columns + 1) each column's tiles, the diagonal one first */
  const int32_t *tile_rows;     /* (tiles) within the patch */
  void *lower;                  /* (tiles, 4 columns, 4 rows); the diagonal ones are inverted */
  void *upper;                  /* the same, for the transposed places; the diagonal is the unit */
  const int64_t *place_starts;  /* (unknowns + 1) */
  const int32_t *places;        /* the entries of a broken vector that each unknown adds to */
  const double *signs;          /* and with which sign */
  const double *damping;        /* broken: what the factors add to the cells' diagonals */
} GeneralPatches;

typedef struct {
  int64_t backward;
  const double *load; /* (unknowns) */
  double *x;          /* (unknowns) */
  double *change;     /* broken work space, which is zero before and after */
  double *image;      /* broken: A x */
} GeneralVectors;

INLINE double entry_of(int single, const void *values, int64_t i) {
  return single ? ((const float *)values)[i] : ((const double *)values)[i];
}
