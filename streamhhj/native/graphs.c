/* Sweeps over one rank's part of the cells' dual graph. A cell's `parent` is the side that leads
 * towards the root of its tree, or -1; `outward` is the sign of each side's flux out of the cell. */
#include "lanes.h"

/* Pick well-spread seeds. Each cell of `order` that no earlier seed covers becomes one, and covers
 * the `reach` cells nearest to it. Returns the number of `seeds`. */
int64_t spread_seeds(int64_t count, const int32_t *order, int64_t sides, const int32_t *neighbours,
                     const int32_t *reach, int32_t *seeds) {
  int32_t *covered_by = calloc(2 * count + 1, sizeof(int32_t)), *queue = covered_by + count;
  int64_t found = 0;
  for (int64_t i = 0; i < count; i++) {
    const int32_t seed = order[i];
    if (covered_by[seed]) continue;
    seeds[found++] = seed;
    queue[0] = seed, covered_by[seed] = found;
    for (int64_t head = 0, tail = 1; head < tail && tail < reach[seed]; head++)
      for (int64_t side = 0; side < sides; side++) {
        const int32_t cell = neighbours[queue[head] * sides + side];
        if (cell >= 0 && covered_by[cell] != found) queue[tail++] = cell, covered_by[cell] = found;
      }
  }
  free(covered_by);
  return found;
}

/* From the leaves up: change the flux to each cell's parent so that `source` leaves the cell. */
void balance(int64_t count, const int32_t *order, int64_t sides, const int32_t *facets,
             const double *outward, const int32_t *parent, double *flux, const double *source) {
  for (int64_t i = count - 1; i >= 0; i--) {
    const int64_t at = order[i] * sides, up = parent[order[i]];
    double missing = source[order[i]];
    if (up < 0) continue;
    for (int64_t side = 0; side < sides; side++)
      if (side != up) missing -= outward[at + side] * flux[facets[at + side]];
    flux[facets[at + up]] = outward[at + up] * missing;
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
