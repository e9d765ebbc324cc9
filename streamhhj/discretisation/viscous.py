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
from streamhhj.discretisation.matrices import CellMatrices, packed_size
from streamhhj.discretisation.softening import Softening
from streamhhj.discretisation.straight import StraightCells
from streamhhj.discretisation.stress_forms import Stress

# On thinner cells, the stress in the reference matrices loses the pressure to round-off.
THINNEST_BY_TENSORS = 3e4
# The room for maps to the integrated cells' stress, over that of all cells' matrices. A map is up
# to 2.5 times the size of its cell's matrix, so where most cells are curved, only some are kept.
MAP_SHARE = 0.75


def needs_integration(cells: Cells) -> NDArray[np.bool_]:
    """The cells for which `StraightCells` will not do."""
    return cells.curved | (cells.aspect_ratios > THINNEST_BY_TENSORS)


class Viscous:
    """Builds the viscous matrices, and recovers the stress. Making it is collective.

    If the stress is wanted `repeated`ly, as in time steps, no factor of M is found twice. Otherwise
    the integrated cells keep maps up to the `MAP_SHARE`, until the stress has been wanted once.
    """

    def __init__(
        self, cells: Cells, basis: Basis, softening: Softening | None = None, repeated: bool = False
    ) -> None:
        self.cells, self.basis, self._softening = cells, basis, softening
        self._straight = StraightCells(cells, basis, repeated)
        self._softened = np.zeros(cells.count, bool) if softening is None else softening.chosen
        self._integrated = needs_integration(cells) | self._softened
        self._room = np.inf if repeated else MAP_SHARE * cells.count * packed_size(basis.size)
        # Some integrated cells, with a matrix for each that acts on its unknowns.
        self._pressure_rows: list[tuple[Indices, Array]] = []
        self._stress_maps: list[tuple[Indices, Array]] = []

    def fill(self, matrices: CellMatrices) -> None:
        """Set the matrices of all cells; those of `softening` with their stiffness limited."""
        size = self.basis.size
        self._straight.fill(matrices.packed, skipped=self._integrated)
        self._pressure_rows, self._stress_maps = [], []
        for is_soft in (False, True):
            for system in self._systems(self._integrated & (self._softened == is_soft)):
                if self._softening is not None and is_soft:
                    viscous = self._softening.soften(system)
                else:
                    viscous = (system.bracket.swapaxes(1, 2) @ system.bracket)[:, :, :size]
                matrices.replace(system.chunk.cells, viscous)
                self._pressure_rows.append((system.chunk.cells, viscous[:, size:].copy()))
                self._keep_map(system)

    def stress(self, unknowns: Array) -> Stress:
        """The stress of (cells, size) unknowns. This one is local to the rank."""
        stress, columns = self._straight.stress(unknowns), unknowns[:, :, None]
        for members, rows in self._pressure_rows:
            stress.pressure_rows[members] = (rows @ columns[members])[..., 0]
        if self._room > 0:
            for system in self._systems(self._has_no_map()):
                self._keep_map(system)
        for members, maps in self._stress_maps:
            stress.coefficients[members] = (maps @ columns[members])[..., 0]
        for system in self._systems(self._has_no_map(), columns):
            stress.coefficients[system.chunk.cells] = system.to_basis(system.bracket)[..., 0]
        self._room = np.inf
        return stress

    def _has_no_map(self) -> NDArray[np.bool_]:
        """The integrated cells for which none is kept."""
        remaining = self._integrated.copy()
        for members, _ in self._stress_maps:
            remaining[members] = False
        return remaining

    def _systems(
        self, chosen: NDArray[np.bool_], fields: Array | None = None
    ) -> Iterator[StressSystem]:
        if chosen.any():
            forms = CurvedForms(self._straight.forms)
            yield from stress_systems(forms, np.flatnonzero(chosen), fields)

    def _keep_map(self, system: StressSystem) -> None:
        """Keep the map from these cells' unknowns to their stress, if there is room."""
        if self._room > 0:
            maps = system.to_basis(system.bracket[:, :, : self.basis.size])
            self._stress_maps.append((system.chunk.cells, maps))
            self._room -= maps.size
