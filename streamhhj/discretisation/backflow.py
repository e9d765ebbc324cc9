"""The speed above which fluid that enters by a `Pressure` boundary pays for its kinetic energy.

At a given static pressure, a jet of any speed may enter. Where vortices leave through the boundary,
such jets start by themselves and can grow without bound. So in a run in time, the part of the
entering fluid's rho u_n^2 / 2 that lies above a limit is taken from the pressure.

The limit is above the peak of any developed profile with the boundary's flux. A flow that is
parallel to the normal has none, whatever its profile.
"""

import numpy as np

from streamhhj.discretisation.basis import Array
from streamhhj.discretisation.boundaries import Boundary
from streamhhj.discretisation.cells import Cells
from streamhhj.parallel import total
from streamhhj.problem.conditions import Pressure, TotalPressure

PEAK_OVER_MEAN = 2.5  # it is 2 in a round pipe, and 2.2 in a triangular one
PARALLEL = 0.02  # the tangential speed over the normal one, as root mean squares
NO_LIMIT = 1e50


def is_static(boundary: Boundary) -> bool:
    """Whether the boundary's value is a static pressure."""
    condition = boundary.condition
    return isinstance(condition, Pressure) and not isinstance(condition, TotalPressure)


def speed_limits(cells: Cells, boundaries: list[Boundary], unknowns: Array) -> tuple[Array, list]:
    """The limit for the flow with (cells, size) unknowns. Collective.

    Returns it for each side of each cell, (cells * sides,); and the boundaries that exceed theirs.
    """
    openings = [boundary for boundary in boundaries if is_static(boundary)]
    outflows, integrals = [], np.zeros((len(openings), 5))
    for row, boundary in zip(integrals, openings, strict=True):
        outflow, tangential = _speeds(boundary, unknowns)
        densities = np.ones_like(outflow), outflow, abs(outflow), outflow**2, tangential**2
        row[:] = boundary.surface.integrals(np.array(densities)).sum(axis=1)
        outflows.append(outflow)
    area, net, gross, normal_square, tangential_square = total(cells.comm, integrals).T

    speeds = np.maximum(PEAK_OVER_MEAN * abs(net), gross) / np.where(area > 0, area, 1)
    speeds[tangential_square <= PARALLEL**2 * normal_square] = NO_LIMIT
    limits = np.full(cells.facets.size, NO_LIMIT)
    for boundary, speed in zip(openings, speeds, strict=True):
        limits[boundary.slots] = speed
    too_fast = [np.sum(-outflow > speed) for outflow, speed in zip(outflows, speeds, strict=True)]
    exceeded = total(cells.comm, too_fast) > 0
    return limits, [boundary for boundary, over in zip(openings, exceeded, strict=True) if over]


def _speeds(boundary: Boundary, unknowns: Array) -> tuple[Array, Array]:
    """u . n, and the facet velocity's magnitude: each (facets, points)."""
    surface = boundary.surface
    basis, cells, members = surface.basis, surface.cells, surface.members
    moments = unknowns[members[:, None], basis.normal[surface.sides]]
    outflow = surface.outward[:, None] * surface.evaluate(moments) / surface.stretch
    along_edges = surface.evaluate(
        unknowns[members[:, None, None], basis.tangential[surface.sides]]
    )
    tangential = np.einsum("iafq,faq->ifq", surface.tangents, along_edges)
    return outflow, np.linalg.norm(tangential, axis=0) / cells.length**cells.dim
