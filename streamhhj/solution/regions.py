"""The volume of a region, and the flow's means over it."""

from typing import Any

import numpy as np

from streamhhj.discretisation.basis import Indices, quadrature
from streamhhj.parallel import total
from streamhhj.solution.fields import CellFields


def measure_region(fields: CellFields, dynamics: CellFields, members: Indices) -> dict[str, Any]:
    """`volume`, `mean_velocity` and `mean_pressure`, with `dynamics`' pressure. Collective."""
    cells = fields.cells
    _ = dynamics.pressure
    points, weights = quadrature(cells.dim, fields.basis.degree + cells.dim * cells.geometry_degree)
    integrals = np.zeros(cells.dim + 2)
    for chunk in cells.chunks(len(points), members):
        pressure = dynamics.pressure_at(chunk, points)
        integrands = np.array(
            [np.ones_like(pressure), pressure, *fields.velocity_at(chunk, points)]
        )
        integrals += np.sum(integrands * cells.map(chunk, points).measure(weights), axis=(1, 2))
    volume, pressure, *velocity = total(cells.comm, integrals).tolist()
    return {
        "volume": volume,
        "mean_velocity": [component / volume for component in velocity],
        "mean_pressure": pressure / volume,
    }
