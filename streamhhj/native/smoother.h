/* The arguments of the smoother's kernels. solver/panels.py explains the algorithm.
 *
 * A facet has `size` unknowns, of which the first is its flux. The flux is not an unknown of any
 * patch: it is the signed sum of psi over the facet's ridges. */
#pragma once
#include "lanes.h"

/* The assembled matrix on the facets that one sweep touches, and the order of that sweep. `void`
 * is float or double. The `idle` facets come first: they are in no patch, and have no panel. */
typedef struct {
  int64_t size;
  int64_t facets;
  int64_t idle;
  const int32_t *places;       /* (facets) rows in the `Vectors` */
  const int64_t *block_starts; /* (facets + 1) the blocks of each panel; the diagonal one is last */
  int32_t *neighbours;         /* (blocks) the other facet of each block */
  void *blocks;                /* (blocks + padding, the panel's unknowns, the neighbour's) */
  int64_t steps;
  const int64_t *visit_starts; /* (steps + 1) */
  const int32_t *visits;       /* the facets of each step's patches, patch by patch */
  const int64_t *finished;     /* (steps + 1) step s and later ones visit no facet below it */
  void *x;                     /* (facets, size padded to 32 bytes) work space */
  void *load;                  /* the same */
} Panels;

/* Cells' facet matrices, to add to the panels. */
typedef struct {
  int64_t count;
  int64_t sides;
  int64_t lanes;
  int64_t stride;
  const double *matrices; /* (batches, stride, lanes); each ends with the packed upper triangle */
  const int32_t *members; /* (count) cells of `matrices` */
  const int32_t *facets;  /* (count, sides) as the panels number them; -1 if all is prescribed */
  const uint8_t *free;    /* (the panels' facets, size) */
} CellList;

/* What a sweep reads and updates. The first `owned` facets' rows lie apart from the ghosts'. */
typedef struct {
  int64_t backward;
  int64_t owned;
  double *load;             /* (owned, size); a forward sweep leaves the residual */
  double *ghost_load;       /* (ghosts, size) */
  double *x;                /* (owned, size) */
  double *ghost_x;          /* (ghosts, size) */
  const double *ridge_load; /* (ridges) the load on psi, beside that on the fluxes */
  double *psi;              /* (ridges) */
} Vectors;

/* Patches of one ridge. A step is a batch of them, with equally many facets; see rings.c. */
typedef struct {
  const int32_t *valences;      /* (steps) the facets of each patch */
  const int32_t *ridges;        /* (steps, PATCH_LANES) */
  const float *signs;           /* (visits) of psi in the facet's flux; 0 if psi is prescribed */
  const int64_t *row_starts;    /* (steps + 1) */
  float *scales;                /* (rows, 2, PATCH_LANES) the scaling, and the inverse pivot */
  const int64_t *factor_starts; /* (steps + 1) */
  int16_t *factors;             /* (entries, PATCH_LANES) */
} Rings;

/* Patches of any shape, one to a step; see tiles.c. An unknown's *position* is its row in its
 * patch's matrix. */
typedef struct {
  int64_t dim;
  const int32_t *facet_positions;  /* (visits) of the first unknown after the flux */
  const int32_t *corner_positions; /* (visits, dim) of the facet's ridges, or -1 */
  const int64_t *ridge_starts;     /* (steps + 1) */
  const int32_t *ridges;           /* the free ridges of each patch */
  const int32_t *ridge_positions;  /* and their positions */
  const int64_t *column_starts;    /* (steps + 1) each patch's columns of tiles */
  const int64_t *tile_starts;      /* (columns + 1) each column's tiles, the diagonal one first */
  const int32_t *tile_rows;        /* (tiles) within the patch, increasing down a column */
  float *factors;                  /* (tiles, 4 columns, 4 rows) */
} Tiles;

static inline int64_t longest_run(int64_t count, const int64_t *starts) {
  int64_t longest = 0;
  for (int64_t i = 0; i < count; i++)
    if (starts[i + 1] - starts[i] > longest) longest = starts[i + 1] - starts[i];
  return longest;
}
