"""The viscous term for the symmetric stress: (2 mu E(u), E(v)), with the strain E of `strain`.

On a straight cell with one viscosity, that is a multiple of what `StraightCells` forms from
reference tensors. On the others FFCx integrates `forms.viscous`.
"""

from collections.abc import Iterable, Iterator

import numpy as np
from mpi4py import MPI

from streamhhj.discretisation.basis import Array, Indices
from streamhhj.discretisation.matrices import CellMatrices
from streamhhj.discretisation.strain import Strains
from streamhhj.discretisation.stress_forms import Stress
from streamhhj.discretisation.viscosity import Viscosity


class SymmetricViscous:
    """As `Viscous`, for a `viscosity` in units of `reference`.

    Attributes:
        means: The viscosity of each cell, in those units.
    """

    def __init__(self, strains: Strains, viscosity: Viscosity, reference: float) -> None:
        self.strains, self.viscosity, self.reference = strains, viscosity, reference
        self.means = viscosity.means / reference
        self._pressure_rows: list[tuple[Indices, Array]] = []

    def fill(self, matrices: CellMatrices) -> None:
        """Set the matrices of all cells. Collective."""
        strains = self.strains
        strains.straight.fill(matrices.packed, strains.projector)
        matrices.scale(2 * self.means)
        self._replace(matrices, self._blocks())

    def stress(self, unknowns: Array) -> Stress:
        """G, which stands for grad u, and this term's `pressure_rows`. Local to the rank."""
        strains = self.strains
        stress = strains.gradient(unknowns)
        of_strain = strains.straight.stress(unknowns, strains.projector)
        stress.pressure_rows[:] = 2 * self.means[:, None] * of_strain.pressure_rows
        for members, rows in self._pressure_rows:
            stress.pressure_rows[members] = (rows @ unknowns[members, :, None])[..., 0]
        return stress

    def _replace(self, matrices: CellMatrices, parts: Iterable[tuple[Indices, Array]]) -> None:
        """Give some cells the matrices (cells, load size, size)."""
        self._pressure_rows = []
        for members, blocks in parts:
            matrices.replace(members, blocks)
            self._pressure_rows.append((members, blocks[:, matrices.basis.size :].copy()))

    def _blocks(self) -> Iterator[tuple[Indices, Array]]:
        """The cells that FFCx integrates, and their matrices: (cells, load size, size)."""
        strains, cells = self.strains, self.strains.cells
        chosen = strains.integrated | self.viscosity.varies
        for curved in cells.shapes:
            if cells.comm.allreduce(np.any(chosen & (cells.curved == curved)), op=MPI.LOR):
                _ = strains.forms[curved].matrix
        for part in strains.maps(np.flatnonzero(chosen)):
            values = self.viscosity.values[part.members] / self.reference
            given = {part.forms.axes: part.axes, part.forms.viscosity: values}
            tensors = part.forms.matrix.on_cells(part.nodes, given)
            yield part.members, part.on_unknowns(tensors, strains.basis.size)
