"""The method's strain rate E, which stands for eps(u). It depends on the mesh alone.

E lies in the space of the stress, and solves on each cell

    a(E, tau) + symmetry(tau, omega) = -b_hybrid(tau, u, u_hat),    symmetry(E, eta) = 0

for all tau and eta. Without the rotation omega this is the equation of `Viscous`, whose solution G
stands for grad u. So E is the weakly symmetric strain that is nearest to G. On a straight cell it
is G without the skew part of its polynomials up to degree k-2.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from streamhhj.discretisation.basis import Array, Basis, Indices
from streamhhj.discretisation.cells import Cells, Chunk
from streamhhj.discretisation.curved_forms import CurvedForms
from streamhhj.discretisation.integrated import stress_systems
from streamhhj.discretisation.straight import StraightCells
from streamhhj.discretisation.strain_forms import StrainForms, symmetric_part
from streamhhj.discretisation.stress_forms import Stress
from streamhhj.discretisation.viscous import needs_integration


@dataclass(frozen=True)
class StrainMap:
    """From the unknowns of some cells to their strain, in the native frame.

    Attributes:
        forms: The kernels for these cells, which take the `nodes` and the `axes`.
        matrix: (cells, load size, kinds * scalars): the strain of each of a cell's functions.
    """

    members: Indices
    forms: StrainForms
    nodes: Array
    axes: Array
    matrix: Array

    def strain(self, unknowns: Array) -> Array:
        """That of all cells' (cells, size) unknowns: (members, kinds * scalars)."""
        own = unknowns[self.members, None]
        return (own @ self.matrix[:, : unknowns.shape[1]])[:, 0]

    def on_unknowns(self, tensors: Array, size: int) -> Array:
        """A kernel's matrices on the strains as (members, load size, size)."""
        return self.matrix @ (tensors @ self.matrix[:, :size].swapaxes(1, 2))


class Strains:
    """The strain on all of a rank's cells. Making it is collective.

    Attributes:
        straight: All cells, taken as straight; `projector` makes their stress the strain.
        integrated: Whether each cell is one for which that will not do.
        forms: The kernels, by whether they are for curved cells.
    """

    def __init__(self, cells: Cells, basis: Basis, repeated: bool) -> None:
        self.cells, self.basis = cells, basis
        self.straight = StraightCells(cells, basis, repeated)
        self.forms = {curved: StrainForms(cells, basis, curved) for curved in (False, True)}
        self.projector = symmetric_part(self.forms[False], basis)

        self.integrated = needs_integration(cells)
        self._members = np.flatnonzero(self.integrated)
        count, kinds = len(self._members), len(basis.stress_matrices)
        self._gradients = np.zeros((count, len(basis.stress_kind), basis.size))
        self._strains: Array = np.zeros((count, basis.load_size, kinds * basis.scalars))
        self._axes: Array = np.zeros((count, cells.dim**2))
        if cells.comm.allreduce(count > 0, op=MPI.LOR):
            self._integrate()

    def _integrate(self) -> None:
        """Solve for G and E on the integrated cells, for each of their functions."""
        cells, basis, forms = self.cells, self.basis, self.forms[True]
        for system in stress_systems(CurvedForms(self.straight.forms), self._members):
            chunk = system.chunk
            nodes = cells.nodes(chunk, cells.geometry_degree)
            constraint = forms.symmetry.on_cells(nodes, {forms.axes: system.axes.reference})
            constraint = constraint @ system.functions.swapaxes(1, 2)

            gradient, of_rotations = system.bracket, constraint.swapaxes(1, 2)
            rotation = np.linalg.solve(constraint @ of_rotations, constraint @ gradient)
            strain = gradient - of_rotations @ rotation

            rows = np.searchsorted(self._members, chunk.cells)
            self._gradients[rows] = system.to_basis(gradient[:, :, : basis.size])
            self._strains[rows] = strain.swapaxes(1, 2) @ system.functions
            self._axes[rows] = system.axes.reference

    def gradient(self, unknowns: Array) -> Stress:
        """G for (cells, size) unknowns. Its `pressure_rows` are of no use."""
        stress = self.straight.stress(unknowns)
        own = unknowns[self._members, :, None]
        stress.coefficients[self._members] = (self._gradients @ own)[..., 0]
        return stress

    def maps(self, among: Indices) -> Iterator[StrainMap]:
        """The maps of these cells, a few at a time."""
        for is_integrated in (False, True):
            members = among[self.integrated[among] == is_integrated]
            for chunk in self.cells.chunks(self.basis.size**2 // 2, members, native=True):
                if is_integrated:
                    rows = np.searchsorted(self._members, chunk.cells)
                    matrix, axes = self._strains[rows], self._axes[rows]
                else:
                    matrix, axes = self.straight.stress_matrices(chunk.cells, self.projector)
                yield self._in_native_frame(chunk, matrix, axes)

    def _in_native_frame(self, chunk: Chunk, matrix: Array, axes: Array) -> StrainMap:
        """The viscosity is sampled in that frame, because UFL data can be in no other."""
        cells, dim = self.cells, self.cells.dim
        vertices = cells.frame_vertices(chunk.frame)
        polynomials = matrix.reshape(-1, self.basis.scalars)
        turned = (polynomials @ self.basis.scalars_in_frame(vertices)).reshape(matrix.shape)
        to_native = np.rint(np.linalg.inv((vertices[1:] - vertices[0]).T))
        axes = (to_native @ axes.reshape(-1, dim, dim)).reshape(axes.shape)
        return StrainMap(chunk.cells, self.forms[chunk.curved], cells.nodes(chunk), axes, turned)
