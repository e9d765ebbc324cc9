"""The solver of the stress block M, a mass matrix.

Most unknowns of the stress belong to one cell. With those first, and those of the facets second,

    M = [I    C]
        [C^T  F],

and I is block diagonal. It is inverted cell by cell, and conjugate gradients solve with
F - C^T I^-1 C. That matrix is several times smaller than M, and far better conditioned.
"""

from typing import Any

import numpy as np
from dolfinx import la
from petsc4py import PETSc

from streamhhj.blocks.algebra import typical
from streamhhj.blocks.system import BlockSystem
from streamhhj.discretisation.basis import Array, Indices
from streamhhj.native import kernels
from streamhhj.solver.options import Options, solve_array

_DEFAULTS: dict[str, Any] = {
    "ksp_type": "cg",
    "ksp_norm_type": "natural",
    "ksp_max_it": 500,
    "pc_type": "sor",
}


class StressMass:
    """Solves with the stress block of a system. Making it is collective.

    Attributes:
        ksp: The solver on the facets.
    """

    def __init__(self, system: BlockSystem, options: Options) -> None:
        block = system.layout.stress
        diagonal = system.diagonal[block.rows[~block.fixed]]
        self._scale = system.sign / typical(system.layout.comm, diagonal)  # to entries of size one
        dofmap, topology = block.space.dofmap, block.space.mesh.topology
        dofs = dofmap.list[: topology.index_map(topology.dim).size_local]
        inside = dofmap.dof_layout.entity_dofs(topology.dim, 0)
        self._interior = dofs[:, inside]  # (cells, interior unknowns), all owned
        self._outer = np.delete(dofs, inside, axis=1)  # (cells, facet unknowns), ghosts too
        self._on_facets = np.delete(np.arange(len(block.rows)), self._interior.ravel())  # owned
        self._vector = la.vector(dofmap.index_map)

        matrix, numbers = system.holder(block)
        numbers = self._with_ghosts(numbers).astype(PETSc.IntType)
        columns = numbers[np.hstack([self._interior, self._outer])]
        rows = _cell_blocks(matrix, columns[:, : len(inside)], columns)
        coupling = rows[:, :, len(inside) :]
        self._inverse = system.sign * _inverses(system.sign * rows[:, :, : len(inside)])  # I^-1
        self._extension = self._inverse @ coupling  # I^-1 C

        facets = PETSc.IS().createGeneral(numbers[self._on_facets], comm=matrix.comm)
        condensed = matrix.createSubMatrix(facets, facets)
        self._subtract(condensed, coupling.swapaxes(1, 2) @ self._extension)
        condensed.scale(self._scale)
        ones_if_fixed = condensed.getDiagonal()
        ones_if_fixed.array[block.fixed[self._on_facets]] = 1
        condensed.setDiagonal(ones_if_fixed)
        self.ksp = options.ksp("stress_", condensed, _DEFAULTS)

    def solve(self, load: Array) -> Array:
        """M^-1 load, on the owned unknowns."""
        interior_load = load[self._interior]
        passed_on = (interior_load[:, None] @ self._extension)[:, 0]
        entries = self._vector.array
        entries[:] = np.bincount(self._outer.ravel(), passed_on.ravel(), len(entries))
        self._vector.scatter_reverse(la.InsertMode.add)
        facet_load = load[self._on_facets] - entries[self._on_facets]

        sigma = np.zeros_like(load)
        sigma[self._on_facets] = self._scale * solve_array(self.ksp, facet_load)
        outer = self._with_ghosts(sigma)[self._outer]
        interior = self._inverse @ interior_load[..., None] - self._extension @ outer[..., None]
        sigma[self._interior] = interior[..., 0]
        return sigma

    def _subtract(self, condensed: PETSc.Mat, matrices: Array) -> None:
        """Take (cells, facet unknowns, facet unknowns) from the matrix on the facets."""
        numbers = np.zeros(self._vector.index_map.size_local)
        numbers[self._on_facets] = np.arange(*condensed.owner_range)
        places = self._with_ghosts(numbers).astype(PETSc.IntType)[self._outer]
        condensed.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        for of_cell, matrix in zip(places, matrices, strict=True):
            condensed.setValues(of_cell, of_cell, -matrix, PETSc.InsertMode.ADD)
        condensed.assemble()

    def _with_ghosts(self, owned: Array | Indices) -> Array:
        self._vector.array[: len(owned)] = owned
        self._vector.scatter_forward()
        return self._vector.array.copy()


def _cell_blocks(matrix: PETSc.Mat, rows: Indices, columns: Indices) -> Array:
    """The entries for each cell's owned `rows` and its `columns`, which are global numbers."""
    blocks = np.empty((*rows.shape, columns.shape[1]))
    first, end = matrix.owner_range
    own_part = matrix.getDiagonalBlock()  # several times quicker to read than a parallel matrix
    for block, of_rows, of_columns in zip(blocks, rows, columns, strict=True):
        if first <= of_columns.min() and of_columns.max() < end:
            own_part.getValues(of_rows - first, of_columns - first, block)
        else:
            matrix.getValues(of_rows, of_columns, block)
    return blocks


def _inverses(matrices: Array) -> Array:
    """Of positive definite (cells, n, n)."""
    count, size, _ = matrices.shape
    factors = np.zeros((count, size, size))
    kernels().invert_factors(count, size, size, np.ascontiguousarray(matrices), factors)
    return factors.swapaxes(1, 2) @ factors
