"""The viscous term of each cell, with the stress eliminated.

The stress solves M sigma = B u, for the matrices of `forms.a` and `forms.b_hybrid`, so the viscous
matrix is B^T M^-1 B. Lengths are in units of `Cells.length`, and the viscosity is one.
"""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from streamhhj.discretisation.basis import Array, Basis, Indices
from streamhhj.discretisation.cells import Cells
from streamhhj.discretisation.curved_forms import CurvedForms
from streamhhj.discretisation.integrated import integrate
from streamhhj.discretisation.matrices import CellMatrices
from streamhhj.discretisation.softening import Softening
from streamhhj.discretisation.straight import StraightCells
from streamhhj.discretisation.stress_forms import Stress

# On thinner cells, the stress in the reference matrices loses the pressure to round-off.
THINNEST_BY_TENSORS = 3e4


def needs_integration(cells: Cells) -> NDArray[np.bool_]:
    """The cells for which the reference tensors will not do."""
    return cells.curved | (cells.aspect_ratios > THINNEST_BY_TENSORS)


@dataclass(frozen=True)
class _Recovery:
    """For cells that were integrated one by one: the maps from their unknowns to a `Stress`."""

    members: Indices
    coefficients: Array  # (cells, stresses, size)
    pressure_rows: Array  # (cells, pressures - 1, size)


class Viscous:
    """Builds the viscous matrices, and recovers the stress. All methods are collective.

    If the stress is wanted `repeated`ly, as in time steps, no factor of M is found twice.
    """

    def __init__(
        self, cells: Cells, basis: Basis, softening: Softening | None = None, repeated: bool = False
    ) -> None:
        self.cells, self.basis, self._softening = cells, basis, softening
        self._straight = StraightCells(cells, basis, repeated)
        self._recoveries: list[_Recovery] = []

    def fill(self, matrices: CellMatrices) -> None:
        """Set the matrices of all cells; those of `softening` with their stiffness limited."""
        cells, basis, softening = self.cells, self.basis, self._softening
        self._straight.fill(matrices.packed)
        softened = np.zeros(cells.count, dtype=bool) if softening is None else softening.chosen
        integrated = needs_integration(cells)
        if not cells.comm.allreduce(np.any(integrated | softened), op=MPI.LOR):
            return
        forms = CurvedForms(cells, basis)
        self._recoveries = []
        for is_soft, among in ((False, integrated & ~softened), (True, softened)):
            for chunk in cells.chunks(basis.size**2 // 2, np.flatnonzero(among)):
                system = integrate(cells, basis, forms, chunk)
                stress = system.solve(system.bracket[:, :, : basis.size])
                if softening is not None and is_soft:
                    viscous = softening.soften(system)
                else:
                    viscous = system.bracket.swapaxes(1, 2) @ stress
                matrices.replace(chunk.cells, viscous)
                pressure_rows = viscous[:, basis.size :].copy()
                self._recoveries.append(
                    _Recovery(chunk.cells, system.to_basis(stress), pressure_rows)
                )

    def stress(self, unknowns: Array) -> Stress:
        """The stress of (cells, size) unknowns. This one is local to the rank."""
        stress = self._straight.stress(unknowns)
        for recovery in self._recoveries:
            members = recovery.members
            values = unknowns[members, :, None]
            stress.coefficients[members] = (recovery.coefficients @ values)[..., 0]
            stress.pressure_rows[members] = (recovery.pressure_rows @ values)[..., 0]
        return stress
