/* Sweeps over one rank's part of the cells' dual graph. A cell's `parent` is the side that leads
 * towards the root of its tree, or -1; `outward` is the sign of each side's flux out of the cell. */
#include "lanes.h"

/* Breadth-first search from the `count` cells in `queue`, through cells whose component is
 * negative. Returns how many cells the queue then holds. */
int64_t flood(int64_t count, int32_t *queue, int64_t sides, const int32_t *neighbours,
              int64_t label, int32_t *component, int32_t *parent) {
  for (int64_t i = 0; i < count; i++) component[queue[i]] = label;
  for (int64_t i = 0; i < count; i++)
    for (int64_t side = 0; side < sides; side++) {
      const int32_t cell = neighbours[queue[i] * sides + side];
      if (cell < 0 || component[cell] >= 0) continue;
      component[cell] = label, queue[count++] = cell;
      for (int64_t back = 0; back < sides; back++)
        if (neighbours[cell * sides + back] == queue[i]) parent[cell] = back;
    }
  return count;
}

/* From the leaves up: change the flux to each cell's parent so that the cell's fluxes balance. */
void balance(int64_t count, const int32_t *order, int64_t sides, const int32_t *facets,
             const double *outward, const int32_t *parent, double *flux) {
  for (int64_t i = count - 1; i >= 0; i--) {
    const int64_t at = order[i] * sides, up = parent[order[i]];
    double others = 0;
    if (up < 0) continue;
    for (int64_t side = 0; side < sides; side++)
      if (side != up) others += outward[at + side] * flux[facets[at + side]];
    flux[facets[at + up]] = -outward[at + up] * others;
  }
}

/* From the root down: give each cell the value that cancels the load on its parent facet. */
void integrate(int64_t count, const int32_t *order, int64_t sides, const int32_t *facets,
               const double *outward, const int32_t *parent, double *load, double *potential) {
  for (int64_t i = 0; i < count; i++) {
    const int64_t at = order[i] * sides, up = parent[order[i]];
    const double value = up < 0 ? 0 : outward[at + up] * load[facets[at + up]];
    potential[order[i]] = value;
    for (int64_t side = 0; side < sides; side++)
      load[facets[at + side]] -= outward[at + side] * value;
  }
}

/* Strike out each facet that is the last one left at a ridge, for as long as there is one. `left`
 * counts a ridge's facets on all ranks, and is negative at ridges that do not count. */
int64_t peel(int64_t facet_count, int64_t ridge_count, int64_t corners, const int32_t *ridges,
             int32_t *left, int32_t *alive) {
  int32_t *here = calloc(3 * ridge_count + 1, sizeof(int32_t));
  int32_t *last = here + ridge_count, *stack = last + ridge_count;
  int64_t top = 0, struck = 0;
  for (int64_t f = 0; f < facet_count; f++)
    for (int64_t c = 0; c < corners && alive[f]; c++)
      here[ridges[f * corners + c]]++, last[ridges[f * corners + c]] ^= f;
  for (int64_t r = 0; r < ridge_count; r++)
    if (left[r] == 1) stack[top++] = r;
  while (top) {
    const int32_t ridge = stack[--top], f = last[ridge];
    if (here[ridge] != 1) continue;
    alive[f] = 0, struck++;
    for (int64_t c = 0; c < corners; c++) {
      const int32_t r = ridges[f * corners + c];
      here[r]--, last[r] ^= f;
      if (--left[r] == 1) stack[top++] = r;
    }
  }
  free(here);
  return struck;
}
