"""The linear systems of Newton's steps: the Stokes operator plus the nonlinear terms' derivatives.

Upwinding couples the bubbles of neighbouring cells, so they are not condensed here.
"""

import weakref
from collections.abc import Iterable

import numpy as np
from petsc4py import PETSc
from scipy import sparse as sp

from streamhhj.discretisation.basis import Array, Indices
from streamhhj.discretisation.neighbours import Neighbours
from streamhhj.discretisation.nonlinear import JacobianBlocks
from streamhhj.discretisation.space import StreamSpace
from streamhhj.solver import factorisation, sparse
from streamhhj.solver.direct import kernel_shift
from streamhhj.solver.general import GeneralTwoLevel
from streamhhj.solver.options import Borrowed, Options

MUMPS = {"mat_mumps_cntl_1": 1e-4}
INEXACT = {"ksp_type": "fgmres", "ksp_rtol": 1e-2, "ksp_gmres_restart": 60, "ksp_max_it": 180}


class FactorisedJacobian:
    """An assembled matrix on the free unknowns, for LU. All methods are collective.

    Args:
        viscous: (cells, size, size): the cells' matrices of the stored linear operator.
        unit: The physical operator over the stored one.

    Attributes:
        matrix: There from the first `update` on.
        defaults: The options of its Krylov solver.
    """

    def __init__(self, space: StreamSpace, viscous: Array, unit: float) -> None:
        self._cells, self._viscous, self._unit = space.cells, viscous, unit
        self._neighbours = Neighbours(space.cells)
        bubbles = np.zeros(space.basis.bubbles * space.cells.count)
        self._shift = np.append(kernel_shift(space), bubbles)
        rows = sparse.cell_gather(space, with_bubbles=True)
        csr = rows.indptr, rows.indices, rows.data
        self._gather = sparse.from_rows(space.comm, len(self._shift), *csr)
        self._on_cells = self._gather.createVecLeft()
        self.matrix: PETSc.Mat = None
        self.defaults = MUMPS | factorisation.lu(space.comm)

    def spread(self, x: PETSc.Vec) -> Array:
        """The (cells, size) unknowns of a vector."""
        self._gather.mult(x, self._on_cells)
        return self._on_cells.array.reshape(self._viscous.shape[:2]).copy()

    def collect(self, load: Array, vector: PETSc.Vec) -> None:
        """Set the vector to the right side for a (cells, size) load."""
        self._on_cells.array[:] = load.ravel()
        self._gather.multTranspose(self._on_cells, vector)

    def prepare(self, ksp: PETSc.KSP) -> None:
        """Set what options cannot: here, nothing."""

    def update(self, terms: Iterable[JacobianBlocks], rebuild: bool) -> None:
        """Take these derivatives in place of the last. The factors always follow them."""
        fresh = sparse.project(self._broken_matrix(terms), self._gather)
        sparse.shift_diagonal(fresh, self._shift)
        if self.matrix is None:
            self.matrix = fresh
        else:
            fresh.copy(self.matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            fresh.destroy()

    def _broken_matrix(self, terms: Iterable[JacobianBlocks]) -> PETSc.Mat:
        """The matrix in which each cell has unknowns of its own."""
        cells, size = self._cells, self._viscous.shape[1]
        numbers = self._neighbours.halo.numbers
        diagonal = self._viscous.copy()
        parts: list[tuple[Array, Indices, Indices, Indices]]
        parts = [(diagonal, np.arange(cells.count), numbers[: cells.count], np.arange(size))]
        here, side = np.nonzero(self._neighbours.cells >= 0)
        there = numbers[self._neighbours.cells[here, side]]
        for blocks in terms:
            diagonal[:, blocks.unknowns[:, None], blocks.unknowns] += blocks.own / self._unit
            if blocks.across is not None:
                parts.append((blocks.across[here, side] / self._unit, here, there, blocks.unknowns))
        entries = []
        for values, row_cells, column_cells, within in parts:
            rows = (row_cells[:, None] * size + within).astype(PETSc.IntType)
            columns = (column_cells[:, None] * size + within).astype(PETSc.IntType)
            triplets = np.broadcast_arrays(values, rows[:, :, None], columns[:, None])
            entries.append([array.ravel() for array in triplets])
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        shape = cells.count * size, cells.global_count * size
        local = sp.csr_array((values, (rows, columns)), shape=shape)
        return sparse.from_rows(cells.comm, shape[0], local.indptr, local.indices, local.data)


class IterativeJacobian:
    """The same as a matrix-free operator on whole vectors, for FGMRES with `GeneralTwoLevel`.

    Each equation is divided by the root of the linear operator's diagonal, so that the residual's
    norm does not favour small cells.
    """

    def __init__(self, space: StreamSpace, viscous: Array, unit: float, options: Options) -> None:
        self._viscous, self._unit = viscous, unit
        self._two_level = GeneralTwoLevel(space, viscous, options)
        self._vectors = vectors = self._two_level.vectors
        diagonal = vectors.diagonal(abs(np.einsum("cii->ci", viscous)))
        self._roots = np.sqrt(np.where(diagonal > 0, diagonal, 1))
        sizes = (vectors.size, None), (vectors.size, None)
        self.matrix = PETSc.Mat().createPython(sizes, _Product(self), comm=space.comm).setUp()
        self.defaults = INEXACT

    def spread(self, x: PETSc.Vec) -> Array:
        unknowns = np.empty(self._viscous.shape[:2])
        self._vectors.spread(x.array_r, unknowns)
        return unknowns

    def collect(self, load: Array, vector: PETSc.Vec) -> None:
        vector.array_w[:] = self._vectors.collect(load, has_pressure=True) / self._roots

    def prepare(self, ksp: PETSc.KSP) -> None:
        """Give the solver its preconditioner."""
        ksp.pc.setType(PETSc.PC.Type.PYTHON)
        ksp.pc.setPythonContext(Borrowed(self))

    def update(self, terms: Iterable[JacobianBlocks], rebuild: bool) -> None:
        """Take these derivatives in place of the last, and `rebuild` the correction or not."""
        self._two_level.update(terms, self._unit, rebuild)

    def multiply(self, x: Array) -> Array:
        return self._two_level.multiply(x) / self._roots

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        x.array_w[:] = self._two_level.precondition(self._roots * b.array_r)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        self._two_level.view(pc, viewer)


class _Product:
    """The context of a PETSc Python matrix, which does not keep the Jacobian alive."""

    def __init__(self, jacobian: IterativeJacobian) -> None:
        self._jacobian = weakref.proxy(jacobian)

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._jacobian.multiply(x.array_r)
