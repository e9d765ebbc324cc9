"""Sparse factorisation of the stream block, as its preconditioner."""

import numpy as np
from petsc4py import PETSc

from streamhhj.discretisation.basis import Array
from streamhhj.discretisation.full_matrices import AnyMatrices
from streamhhj.discretisation.matrices import CellMatrices
from streamhhj.discretisation.space import StreamSpace
from streamhhj.errors import ConvergenceError
from streamhhj.solver import factorisation, sparse
from streamhhj.solver.options import Options, view_inside

# In 3D the gradients are a kernel. This shift of the edges' diagonal lets it be factorised all the
# same, and the Krylov method around it takes out the difference.
KERNEL_SHIFT = 1e-11


def kernel_shift(space: StreamSpace) -> Array:
    """The relative shift for each free unknown."""
    shift = np.zeros(space.size)
    space.split(shift)[1][:] = KERNEL_SHIFT * (space.cells.dim == 3)
    return shift[space.free]


class Factorisation:
    """A PETSc Python preconditioner: Cholesky's factors, or for `FullMatrices` those of LU."""

    def __init__(self, space: StreamSpace, matrices: AnyMatrices, options: Options) -> None:
        basis, comm = space.basis, space.comm
        self._free = np.flatnonzero(space.free)
        local = sparse.cell_gather(space, with_bubbles=False)
        gather = sparse.from_rows(comm, len(self._free), local.indptr, local.indices, local.data)
        blocks = sparse.block_diagonal(comm, matrices.dense(np.arange(basis.bubbles, basis.size)))
        matrix = sparse.project(blocks, gather)
        sparse.shift_diagonal(matrix, kernel_shift(space))
        if isinstance(matrices, CellMatrices):
            matrix.setOption(PETSc.Mat.Option.SPD, True)
            defaults = factorisation.cholesky(comm)
        else:
            defaults = factorisation.lu(comm)
        self.ksp = options.ksp("factor_", matrix, defaults)
        if self.ksp.pc.getFailedReason():
            raise ConvergenceError(
                "The factorisation failed, for lack of memory or because of nearly flat "
                'cells. Try the solver "iterative", or check the mesh with `streamhhj inspect`.'
            )
        self._x, self._b = matrix.createVecs()

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._b.array[:] = b.array_r[self._free]
        self.ksp.solve(self._b, self._x)
        x.zeroEntries()
        x.array[self._free] = self._x.array_r

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        view_inside(viewer, "Factorisation on the free unknowns:", self.ksp)
