"""A warning where the symmetric stress makes a `Pressure` boundary act like a wall.

With that stress, fluid crosses such a boundary at right angles. A developed flow does so anyway,
and has du_t/dn = 0. A flow along the boundary is held back, and du_t/dn is all of its gradient.
"""

import numpy as np

from streamhhj.discretisation.geometry import times
from streamhhj.parallel import total
from streamhhj.problem.conditions import Pressure
from streamhhj.progress import log
from streamhhj.solution.fields import CellFields

HELD_BACK = 0.5  # the mean square of du_t/dn, over that of grad u there
SLIGHT = 0.1  # the same, over that of grad u in the whole fluid


def warn_of_flow_along_openings(fields: CellFields, mean_square_gradient: float) -> None:
    """Collective."""
    model = fields.model
    if not model.is_symmetric:
        return
    for boundary in model.boundaries:
        if not isinstance(boundary.condition, Pressure):
            continue
        surface = boundary.surface
        gradient = np.zeros((model.cells.dim, *surface.normal.shape))
        for rows, chunk, points in surface.parts(np.ones(len(surface.slots), dtype=bool)):
            gradient[:, :, rows] = fields.gradient_at(chunk, points)
        across = times(gradient, surface.normal)
        shear = across - surface.normal_part(across) * surface.normal
        densities = 1.0, np.sum(shear**2, axis=0), np.sum(gradient**2, axis=(0, 1))
        sums = [surface.integrals(density).sum() for density in densities]
        area, of_shear, of_gradient = total(model.cells.comm, sums)
        if of_shear > max(HELD_BACK * of_gradient, SLIGHT * area * mean_square_gradient):
            log.warning(
                f"The fluid would flow along boundary '{boundary.name}', but with the symmetric "
                "stress it crosses a pressure boundary at right angles. To let it slide, make "
                "that boundary a traction."
            )
