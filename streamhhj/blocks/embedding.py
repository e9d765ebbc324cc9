"""The map E, from the hybrid system's unknowns to a user's DOLFINx stream space."""

from dataclasses import dataclass

import numpy as np
from dolfinx import fem, la

from streamhhj.discretisation.basis import Array, Basis, Indices
from streamhhj.discretisation.cells import Cells
from streamhhj.solution.potentials import interpolated_potentials


@dataclass(frozen=True)
class _Group:
    """Cells whose vertices are ordered alike, both by position and by their global numbers."""

    cells: Indices
    matrix: Array  # (a cell's unknowns and then its ridges, its functions in the user's space)


class Embedding:
    """E and its transpose. All methods are collective.

    E takes the cells' unknowns and psi on the ridges. Each cell gives values to all its functions
    in the space, and cells that share a function agree on it.
    """

    def __init__(self, cells: Cells, basis: Basis, space: fem.FunctionSpace) -> None:
        self._cells, self._size = cells, basis.size
        self._dofs = space.dofmap.list[: cells.count]
        self._vector = la.vector(space.dofmap.index_map)
        self._owned = space.dofmap.index_map.size_local
        self._sharing = self._sum(np.ones(self._dofs.shape))

        orientations = np.zeros(cells.count, dtype=np.uint32)
        if space.element.needs_dof_transformations:
            cells.mesh.topology.create_entity_permutations()
            orientations = cells.mesh.topology.get_cell_permutation_info()[: cells.count]
        element = space.ufl_element().basix_element
        self._groups = []
        for frame in np.unique(cells.frames):
            in_frame = cells.frames == frame
            reference = interpolated_potentials(cells, basis.degree, element, frame)
            for orientation in np.unique(orientations[in_frame]):
                matrix = reference.copy()
                space.element.Tt_inv_apply(matrix.reshape(-1), np.full(len(matrix), orientation), 1)
                members = np.flatnonzero(in_frame & (orientations == orientation))
                self._groups.append(_Group(members, matrix))

    def apply(self, unknowns: Array, on_ridges: Array) -> Array:
        """The owned entries of psi, from (cells, size) unknowns and psi on all local ridges."""
        values = np.hstack([unknowns, on_ridges[self._cells.ridges]])
        local = np.empty(self._dofs.shape)
        for group in self._groups:
            local[group.cells] = values[group.cells] @ group.matrix
        return self._sum(local) / self._sharing

    def transpose(self, load: Array) -> tuple[Array, Array]:
        """The loads on the cells' unknowns and on all local ridges, from the owned entries."""
        cells = self._cells
        self._vector.array[: self._owned] = load / self._sharing
        self._vector.scatter_forward()
        local = self._vector.array[self._dofs]
        values = np.empty((cells.count, self._size + cells.ridges.shape[1]))
        for group in self._groups:
            values[group.cells] = local[group.cells] @ group.matrix.T
        on_ridges = cells.ridge_halo.accumulate(cells.ridges, values[:, self._size :])
        return values[:, : self._size], on_ridges

    def _sum(self, local: Array) -> Array:
        """Add (cells, functions) into the owned unknowns."""
        entries = self._vector.array
        entries[:] = np.bincount(self._dofs.ravel(), local.ravel(), len(entries))
        self._vector.scatter_reverse(la.InsertMode.add)
        return entries[: self._owned].copy()
