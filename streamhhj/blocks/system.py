"""A user's assembled matrix, seen block by block, whether it is a nest or one matrix."""

from collections.abc import Mapping, Sequence

import numpy as np
from petsc4py import PETSc

from streamhhj.blocks.algebra import anywhere, noise, product, pruned, read
from streamhhj.blocks.layout import Block, Layout
from streamhhj.discretisation.basis import Array, Indices
from streamhhj.errors import InputError


class BlockSystem:
    """The matrix on a layout. Making it is collective, and refuses a matrix that does not fit.

    Attributes:
        diagonal: Its diagonal on this rank's rows, with ones for any zeros on the fixed rows.
        sign: That of the stress block.
    """

    def __init__(self, matrix: PETSc.Mat, layout: Layout) -> None:
        layout.check_matrix(matrix)
        self.matrix, self.layout = matrix, layout
        self._is_nest = matrix.getType() == PETSc.Mat.Type.NEST
        self.diagonal = read(matrix.getDiagonal())
        self._check_fixed_rows()
        # DOLFINx leaves those zeros in a block that has no integral.
        self.diagonal[layout.fixed & (self.diagonal == 0)] = 1
        self.sign = self._sign_of_stress_block()

    def times(self, rows: Sequence[Block], columns: Mapping[Block, Array]) -> list[Array]:
        """For each of `rows`, the sum of its blocks times the vectors of some fields.

        The fixed entries of those vectors count as zero.
        """
        free = {block: values * ~block.fixed for block, values in columns.items()}
        if not self._is_nest:
            x = np.zeros(self.layout.size)
            for block, values in free.items():
                x[block.rows] = values
            image = product(self.matrix, x)
            return [image[block.rows] for block in rows]
        sums: list[Array] = [np.zeros(len(block.rows)) for block in rows]
        for row, result in zip(rows, sums, strict=True):
            for column, values in free.items():
                if part := self.matrix.getNestSubMatrix(row.number, column.number):
                    result += product(part, values)
        return sums

    def set_fixed(self, x: Array, right: Array) -> None:
        """Solve, in x, the rows of the Dirichlet conditions. Nothing couples them to the others."""
        fixed = self.layout.fixed
        x[fixed] = right[fixed] / self.diagonal[fixed]

    def submatrix(self, rows: Block, columns: Block) -> PETSc.Mat:
        """One block: a nest's own, and otherwise a copy."""
        if self._is_nest:
            return self.matrix.getNestSubMatrix(rows.number, columns.number)
        index_sets = [
            PETSc.IS().createGeneral(self.holder(block)[1], comm=self.matrix.comm)
            for block in (rows, columns)
        ]
        return pruned(self.matrix.createSubMatrix(*index_sets))

    def holder(self, block: Block) -> tuple[PETSc.Mat, Indices]:
        """The matrix that stores a diagonal block, and in it the global row of each unknown."""
        matrix, rows = self.matrix, block.rows
        if self._is_nest:
            matrix, rows = self.submatrix(block, block), np.arange(len(rows))
        return matrix, (matrix.owner_range[0] + rows).astype(PETSc.IntType)

    def _check_fixed_rows(self) -> None:
        comm, fixed = self.layout.comm, self.layout.fixed
        image = product(self.matrix, fixed * noise(comm, self.layout.size))
        if anywhere(comm, not np.isfinite(image).all()):
            raise InputError("The matrix is not finite. Check the viscosity and the mesh.")
        if anywhere(comm, image[~fixed].any()):
            raise InputError(
                "The matrix couples the unknowns that bcs fixes to the others. Assemble it with "
                "the same bcs, and with its blocks in the order of the spaces."
            )

    def _sign_of_stress_block(self) -> float:
        stress = self.layout.stress
        diagonal = self.diagonal[stress.rows[~stress.fixed]]
        for sign in (1.0, -1.0):
            if not anywhere(self.layout.comm, (sign * diagonal <= 0).any()):
                return sign
        raise InputError(
            "The stress block of the matrix is not definite. Assemble forms.a there, with the "
            "blocks in the order of the spaces, and give every condition of the matrix in bcs."
        )
