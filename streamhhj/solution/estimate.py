"""An estimate of the error of grad u that needs no solve: the norm of sigma / mu - grad u.

The method's stress is the velocity's gradient plus a lifting of the velocity's tangential jumps, so
the difference measures those jumps. It does not see the pressure. It is no guaranteed bound.
"""

import functools

import numpy as np
from numpy.typing import NDArray

from streamhhj.discretisation.basis import Array, legendre
from streamhhj.parallel import total
from streamhhj.problem.conditions import Kind
from streamhhj.progress import log
from streamhhj.solution import norms
from streamhhj.solution.fields import CellFields
from streamhhj.solution.outlets import warn_of_flow_along_openings

LARGE = 0.2  # an estimate above this draws a warning
JUMP = 0.1  # of the largest given speed: a larger difference at a vertex is a jump
ROUND_OFF = 1e-11  # of the pressure over the viscosity: a smaller gradient is noise


class Estimate:
    """The estimate for a flow's fields. All methods are collective.

    Attributes:
        by_cell: Each cell's share. Their squares sum to the square of `relative`.
        relative: The estimated L2 error of grad u, over the L2 norm of grad u.
    """

    def __init__(self, fields: CellFields) -> None:
        self._fields, self._cells = fields, fields.cells
        self._errors, self._gradients = norms.gradient_squares(fields).T
        self._least = self._least_gradient()
        errors, gradients = total(self._cells.comm, [self._errors.sum(), self._gradients.sum()])
        scale = max(gradients, self._least) or 1.0
        self._mean_square = scale / total(self._cells.comm, self._cells.volumes.sum())
        self.by_cell: Array = np.sqrt(self._errors / scale)
        self.relative = float(np.sqrt(errors / scale))

    @functools.cached_property
    def off_jumps(self) -> float:
        """`relative` without the cells at a jump of the given velocity, which no mesh resolves."""
        counted = ~self._left_out
        sums = [self._errors[counted].sum(), self._gradients[counted].sum()]
        errors, gradients = total(self._cells.comm, sums)
        return float(np.sqrt(errors / (max(gradients, self._least) or 1.0)))

    def leave_out(self, cells: NDArray[np.bool_]) -> None:
        """Make `off_jumps` leave out these cells, in place of those `at_jumps`."""
        self._left_out = cells
        vars(self).pop("off_jumps", None)

    def warn_if_large(self) -> None:
        """Say where the mesh is too coarse or an opening disturbs the flow, and what to do."""
        warn_of_flow_along_openings(self._fields, float(self._mean_square))
        if self.relative <= LARGE / 2 or self.off_jumps <= LARGE:
            return
        _, place = self._cells.largest(self._errors * ~self._left_out)
        degree = self._fields.basis.degree
        log.warning(
            f"The mesh is too coarse for degree {degree}: the error of grad u is estimated at "
            f"{100 * self.off_jumps:.0f} %, and is largest near {place}. Refine the mesh there, or "
            "raise the degree. The field `error_estimate` shows each cell's share."
        )

    def _least_gradient(self) -> float:
        """The squared norm of grad u below which a flow is uniform, or at rest, to round-off."""
        model, state, cells = self._fields.model, self._fields.state, self._cells
        flux_loads = state.load[:, model.basis.normal[:, 0]]
        pushes = cells.facet_halo.accumulate(cells.facets, flux_loads) + state.boundary.load[:, 0]
        pressure, _ = model.space.forest.integrate(pushes)
        speeds = state.facets[cells.facets, 0] / cells.side_areas
        squares = (ROUND_OFF * pressure / model.cell_viscosities) ** 2
        squares += (model.tolerance**0.5 * speeds / cells.diameter) ** 2 @ np.ones(cells.dim + 1)
        return float(total(cells.comm, cells.volumes @ squares))

    @functools.cached_property
    def _left_out(self) -> NDArray[np.bool_]:
        return self.at_jumps

    @functools.cached_property
    def at_jumps(self) -> NDArray[np.bool_]:
        """The cells at a vertex where the given velocity jumps."""
        model, cells, dim = self._fields.model, self._cells, self._cells.dim
        slots = np.flatnonzero(model.space.kinds[cells.facets.ravel()] == Kind.FIXED)
        moving, expansion = self._fields.state.boundary.expansion_on(slots)
        corner_values = np.zeros((len(slots), dim, dim))  # (facets, vertices, components)
        if len(moving):
            table = legendre(model.basis.degree + 2, np.eye(dim)[:, 1:])[0]
            corner_values[moving] = (expansion @ table).transpose(1, 2, 0)

        vertices, halo = cells.facet_vertices[cells.facets.ravel()[slots]], cells.vertex_halo
        counts = halo.accumulate(vertices).clip(1)
        means = halo.accumulate(vertices, corner_values) / counts[:, None]
        deviations = np.linalg.norm(corner_values - means[vertices], axis=2)
        fastest = max(cells.comm.allgather(abs(corner_values).max(initial=0)))
        jumps = halo.accumulate(vertices[deviations > JUMP / 2 * fastest]) > 0
        return jumps[cells.vertices].any(axis=1)
