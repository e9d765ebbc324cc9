/* The order of the patches of one ridge, and of the facets within each. Topology alone. */
#include "lanes.h"

#define OPEN_BATCHES 64

/* Put each patch's facets in order round its ridge, in place: a facet shares cells with the two
 * beside it alone, the last and the first being beside each other. The patches' facets and cells
 * are compressed rows, and `cell_facets` is (cells, sides). A patch has fewer than 64 facets. */
void order_rings(int64_t patches, const int32_t *facet_starts, int32_t *facets,
                 const int32_t *cell_starts, const int32_t *cells, int64_t sides,
                 const int32_t *cell_facets) {
  for (int64_t patch = 0; patch < patches; patch++) {
    const int64_t valence = facet_starts[patch + 1] - facet_starts[patch];
    int32_t *ring = facets + facet_starts[patch], given[64];
    uint64_t beside[64], left = (UINT64_C(1) << valence) - 1, next = 0;
    for (int64_t p = 0; p < valence; p++) given[p] = ring[p], beside[p] = 0;
    for (int64_t k = cell_starts[patch]; k < cell_starts[patch + 1]; k++) {
      uint64_t pair = 0;
      for (int64_t side = 0; side < sides; side++)
        for (int64_t p = 0; p < valence; p++)
          pair |= (uint64_t)(given[p] == cell_facets[cells[k] * sides + side]) << p;
      for (uint64_t rest = pair; rest; rest &= rest - 1) beside[__builtin_ctzll(rest)] |= pair;
    }
    for (int64_t place = 0; place < valence; place++) {
      /* On the boundary the ring is open, and the walk must begin at one of its ends. */
      for (int64_t p = 0; p < valence && !next; p++)
        if (__builtin_popcountll(beside[p]) < 3) next = left & UINT64_C(1) << p;
      const int chosen = __builtin_ctzll(next ? next : left);
      ring[place] = given[chosen];
      left &= ~(UINT64_C(1) << chosen);
      next = beside[chosen] & left;
    }
  }
}

typedef struct {
  int64_t number, count;
  int32_t members[PATCH_LANES];
} Batch;

static inline uint64_t lowest_clear_bit(uint64_t bits) { return ~bits & (bits + 1); }

static void close_batch(Batch *batch, int slot, const int32_t *cell_starts, const int32_t *cells,
                        uint64_t *taken) {
  for (int64_t m = 0; m < batch->count; m++)
    for (int64_t k = cell_starts[batch->members[m]]; k < cell_starts[batch->members[m] + 1]; k++)
      taken[cells[k]] &= ~(UINT64_C(1) << slot);
  batch->count = 0;
}

/* Colour the patches `members`, in turn, so that those of one colour share no cell and are at most
 * PATCH_LANES. Each joins the oldest batch that it can, so a batch's patches lie close together.
 * `work` (cells) must be zero, and is left so. Fills `colours` (count); returns their number. */
int64_t colour_batches(int64_t count, const int32_t *members, const int32_t *cell_starts,
                       const int32_t *cells, int64_t *work, int32_t *colours) {
  uint64_t *taken = (uint64_t *)work, open = 0; /* one bit for each open batch */
  Batch batches[OPEN_BATCHES] = {0};
  int64_t total = 0;
  for (int64_t i = 0; i < count; i++) {
    const int32_t *first = cells + cell_starts[members[i]];
    const int32_t *end = cells + cell_starts[members[i] + 1];
    uint64_t possible = open;
    for (const int32_t *cell = first; cell < end; cell++) possible &= ~taken[*cell];
    const int is_new = !possible;
    /* With no slot left for a new batch, the oldest gives way. */
    if (is_new) possible = ~open ? lowest_clear_bit(open) : open;
    int slot = __builtin_ctzll(possible);
    for (; possible; possible &= possible - 1)
      if (batches[__builtin_ctzll(possible)].number < batches[slot].number)
        slot = __builtin_ctzll(possible);
    Batch *batch = batches + slot;
    if (is_new) {
      close_batch(batch, slot, cell_starts, cells, taken);
      batch->number = total++;
      open |= UINT64_C(1) << slot;
    }
    colours[i] = batch->number;
    batch->members[batch->count++] = members[i];
    for (const int32_t *cell = first; cell < end; cell++) taken[*cell] |= UINT64_C(1) << slot;
    if (batch->count == PATCH_LANES) {
      close_batch(batch, slot, cell_starts, cells, taken);
      open &= ~(UINT64_C(1) << slot);
    }
  }
  for (int slot = 0; slot < OPEN_BATCHES; slot++)
    close_batch(batches + slot, slot, cell_starts, cells, taken);
  return total;
}
