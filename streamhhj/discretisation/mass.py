"""The mass term (coefficient u, v): Brinkman drag, and the density over the time step."""

import hashlib

import numpy as np
from mpi4py import MPI

from streamhhj.discretisation.basis import Array, Basis, legendre, quadrature
from streamhhj.discretisation.cells import Cells, Map
from streamhhj.discretisation.loads import sample
from streamhhj.discretisation.matrices import CellMatrices
from streamhhj.errors import InputError
from streamhhj.parallel import together
from streamhhj.problem.data import Field


def inertia_rule(cells: Cells, basis: Basis, curved: bool) -> tuple[Array, Array]:
    """The one rule for du/dt and convection, so that a steady flow has no du/dt on curved cells."""
    bend = 2 * cells.geometry_degree if curved else 0
    return quadrature(cells.dim, max(3 * basis.degree - 4, 2 * basis.degree - 2) + bend)


class Mass:
    """The coefficient drag + rate, over the viscosity.

    Attributes:
        means: The coefficient's mean on each cell.
        present: Whether it is above zero anywhere.
    """

    def __init__(
        self, cells: Cells, basis: Basis, drag: Field, rate: float, viscosity: float
    ) -> None:
        self.cells, self.basis, self._rate = cells, basis, rate / viscosity
        self._drag: list[tuple[np.ndarray, Array, Map, Array]] = []
        self.means = np.full(cells.count, self._rate)
        digest = hashlib.sha256(repr(self._rate).encode())
        if drag.timed:
            raise InputError("The drag depends on t. Give one that depends on position alone.")
        if not drag.is_zero:
            variation = 4 if drag.degree is None else min(drag.degree, 8)
            degree = 2 * basis.degree - 2 + variation + 4 * (cells.geometry_degree - 1)
            points, weights = quadrature(cells.dim, degree)
            parts = sample(cells, drag, points)
            with together(cells.comm):
                for part in parts:
                    if part.values.min() < 0:
                        raise InputError(f"The drag falls to {part.values.min():g}. Keep it >= 0.")
                    values = part.values[0] / viscosity
                    self._drag.append(
                        (part.chunk.cells, part.points, part.geometry, values * weights)
                    )
                    self.means[part.chunk.cells] += values @ weights
                    digest.update(values.tobytes())
        self._digest = digest.digest()
        self.present = cells.comm.allreduce(self.means.any(), op=MPI.LOR)

    def same_as(self, other: "Mass") -> bool:
        return self.cells.comm.allreduce(self._digest == other._digest, op=MPI.LAND)

    def add_to(self, matrices: CellMatrices) -> Array | None:
        """Add the term. Returns the rows of the pressure's bubbles, (cells, rows, size)."""
        if not self.present:
            return None
        cells, basis = self.cells, self.basis
        terms, self._drag = self._drag, []
        for chunk in cells.chunks(basis.size) if self._rate else ():
            points, weights = inertia_rule(cells, basis, chunk.curved)
            terms.append((chunk.cells, points, cells.map(chunk, points), self._rate * weights))
        own = basis.in_cell_unknowns
        pressure_rows = np.zeros((cells.count, basis.pressures - 1, basis.size))
        for members, points, geometry, weights in terms:
            metric = np.einsum("ki...,kj...->ij...", geometry.jacobian, geometry.jacobian)
            metric = (
                metric * geometry.measure(weights) * (cells.length**cells.dim / geometry.det**2)
            )
            values = (basis.velocity[basis.in_cell] @ legendre(basis.degree - 1, points)[0]).T
            tests = values.reshape(-1, values.shape[-1]).T  # (functions, points * dim)
            for start in range(0, len(members), 128):
                part = slice(start, start + 128)
                weighted = metric[:, :, part].transpose(2, 3, 0, 1) @ values[:, :, : len(own)]
                mass = tests @ weighted.reshape(len(weighted), -1, len(own))
                matrices.add(members[part], own, mass)
                rows = np.ix_(members[part], np.arange(basis.pressures - 1), own)
                pressure_rows[rows] += mass[:, len(own) :]
        return pressure_rows
