"""The viscous term of each cell, with the stress eliminated.

The stress solves M sigma = B u, for the matrices of `forms.a` and `forms.b_hybrid`, so the viscous
matrix is B^T M^-1 B. Lengths are in units of `Cells.length`, and the viscosity is one.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from streamhhj.discretisation.basis import Array, Basis, Indices
from streamhhj.discretisation.cells import Cells
from streamhhj.discretisation.curved_forms import CurvedForms
from streamhhj.discretisation.integrated import StressSystem, stress_systems
from streamhhj.discretisation.matrices import CellMatrices
from streamhhj.discretisation.softening import Softening
from streamhhj.discretisation.straight import StraightCells
from streamhhj.discretisation.stress_forms import Stress

# On thinner cells, the stress in the reference matrices loses the pressure to round-off.
THINNEST_BY_TENSORS = 3e4


def needs_integration(cells: Cells) -> NDArray[np.bool_]:
    """The cells for which the reference tensors will not do."""
    return cells.curved | (cells.aspect_ratios > THINNEST_BY_TENSORS)


class Viscous:
    """Builds the viscous matrices, and recovers the stress. Making it is collective.

    If the stress is wanted `repeated`ly, as in time steps, no factor of M is found twice. Otherwise
    none is kept until the stress has been wanted once: they are larger than the matrices.
    """

    def __init__(
        self, cells: Cells, basis: Basis, softening: Softening | None = None, repeated: bool = False
    ) -> None:
        self.cells, self.basis, self._softening = cells, basis, softening
        self._straight = StraightCells(cells, basis, repeated)
        self._softened = np.zeros(cells.count, bool) if softening is None else softening.chosen
        self._integrated = needs_integration(cells) | self._softened
        self._keeps_maps = repeated
        # Some integrated cells, with a matrix for each that acts on its unknowns.
        self._pressure_rows: list[tuple[Indices, Array]] = []
        self._stress_maps: list[tuple[Indices, Array]] = []

    def fill(self, matrices: CellMatrices) -> None:
        """Set the matrices of all cells; those of `softening` with their stiffness limited."""
        size = self.basis.size
        self._straight.fill(matrices.packed)
        self._pressure_rows, self._stress_maps = [], []
        for system in self._systems():
            members = system.chunk.cells
            if self._softening is not None and self._softened[members[0]]:
                viscous = self._softening.soften(system)
            else:
                viscous = (system.bracket.swapaxes(1, 2) @ system.bracket)[:, :, :size]
            matrices.replace(members, viscous)
            self._pressure_rows.append((members, viscous[:, size:].copy()))
            if self._keeps_maps:
                self._keep_map(system)

    def stress(self, unknowns: Array) -> Stress:
        """The stress of (cells, size) unknowns."""
        stress, columns = self._straight.stress(unknowns), unknowns[:, :, None]
        for members, rows in self._pressure_rows:
            stress.pressure_rows[members] = (rows @ columns[members])[..., 0]
        for system in () if self._stress_maps else self._systems():
            members = system.chunk.cells
            if self._keeps_maps:
                self._keep_map(system)
            else:
                own = system.bracket[:, :, : self.basis.size] @ columns[members]
                stress.coefficients[members] = system.to_basis(own)[..., 0]
        for members, maps in self._stress_maps:
            stress.coefficients[members] = (maps @ columns[members])[..., 0]
        self._keeps_maps = True
        return stress

    def _systems(self) -> Iterator[StressSystem]:
        """Those of the integrated cells. The cells of each are all softened, or none is."""
        if self._integrated.any():
            forms = CurvedForms(self._straight.forms)
            for among in (self._integrated & ~self._softened, self._softened):
                yield from stress_systems(forms, np.flatnonzero(among))

    def _keep_map(self, system: StressSystem) -> None:
        stresses = system.to_basis(system.bracket[:, :, : self.basis.size])
        self._stress_maps.append((system.chunk.cells, stresses))
