"""A Reynolds number that needs nothing from the user.

    Re = rho U D / mu,   U = the mean of |u| over the fluid,   D = 4 volume / area of the walls

D is the hydraulic diameter, so for a pipe or a duct this is the usual definition. With no walls,
the whole boundary takes their place; with no boundary, D is the side of a cube of that volume. A
viscosity that varies counts with its geometric mean.
"""

import numpy as np
from numpy.typing import NDArray

from streamhhj.discretisation.basis import quadrature
from streamhhj.discretisation.surface import Surface
from streamhhj.parallel import total
from streamhhj.solution.fields import CellFields


def reynolds(fields: CellFields, is_wall: NDArray[np.bool_], density: float) -> dict[str, float]:
    """`number`, `speed` (U) and `length` (D). `is_wall` is (cells, sides). Collective."""
    model, cells = fields.model, fields.cells
    points, weights = quadrature(cells.dim, model.basis.degree + cells.geometry_degree - 1)
    motion = 0.0
    for chunk in cells.chunks(4 * len(points)):
        speed = np.linalg.norm(fields.velocity_at(chunk, points), axis=0)
        motion += np.sum(speed * cells.map(chunk, points).measure(weights))

    rule = quadrature(cells.dim - 1, 2 * cells.geometry_degree)
    surface = Surface(cells, model.basis, model.selector.slots, rule)
    areas = surface.integrals(1.0)
    wall_areas = areas[is_wall.flat[surface.slots]]
    sums = np.array([motion, cells.volumes.sum(), wall_areas.sum(), areas.sum()])
    motion, volume, walls, boundary = total(cells.comm, sums).tolist()
    speed = motion / volume
    length = 4 * volume / (walls or boundary) if boundary else volume ** (1 / cells.dim)
    viscosity = model.viscosity if model.material is None else model.material.mean
    return {"number": density * speed * length / viscosity, "speed": speed, "length": length}
