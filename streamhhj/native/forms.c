/* The loop that runs a kernel of FFCx over many cells or facets. */
#include "lanes.h"

/* The signature of `tabulate_tensor` in ufcx.h. */
typedef void (*tabulate_tensor)(double *tensor, const double *coefficients, const double *constants,
                                const double *nodes, const int *sides, const uint8_t *permutations,
                                void *data);

/* Integrate over `count` entities, each in one cell or (an interior facet) between two.
 *
 * `cells` and `sides` are (count, cells_each). A cell is a row of `nodes` and of `coefficients`.
 * Neighbours see their facet alike, so no quadrature rule is permuted. `tensors` must be zero. */
void run_form(int64_t address, int64_t count, int64_t cells_each, const int32_t *cells,
              const int32_t *sides, int64_t node_width, const double *nodes,
              int64_t coefficient_width, const double *coefficients, int64_t tensor_size,
              double *tensors) {
  const tabulate_tensor kernel = (tabulate_tensor)address;
  const uint8_t permutations[2] = {0, 0};
  double x[2 * node_width], w[2 * coefficient_width + 1];
  for (int64_t entity = 0; entity < count; entity++) {
    for (int64_t i = 0; i < cells_each; i++) {
      const int64_t cell = cells[entity * cells_each + i];
      memcpy(x + i * node_width, nodes + cell * node_width, node_width * sizeof(double));
      memcpy(w + i * coefficient_width, coefficients + cell * coefficient_width,
             coefficient_width * sizeof(double));
    }
    kernel(tensors + entity * tensor_size, w, NULL, x, sides + entity * cells_each, permutations,
           NULL);
  }
}
