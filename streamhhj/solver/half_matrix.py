"""A symmetric matrix of blocks as a PETSc matrix with products and block Gauss-Seidel sweeps.

Each rank stores the upper triangle among its own rows: half the memory traffic. It sweeps over
those rows alone, with the other ranks' values held. That may diverge unless the diagonal is raised
where ranks meet, so the matrix is split as

    A = (A_own + E) + (A_other - E),    E_i = D_i / 2 * sum over other ranks' j of |A_ij|,

where D_i is a diagonal block, and |A_ij| the norm of D_i^-1/2 A_ij D_j^-1/2. The sweeps are on the
first part. Since 2 E >= A_other, they always converge.
"""

import numpy as np
from petsc4py import PETSc

from streamhhj.discretisation.basis import Array, Indices
from streamhhj.discretisation.halo import Halo
from streamhhj.native.structs import Struct, call
from streamhhj.solver.block_matrix import BlockMatrix, block_rows

WIDTHS = (1, 3, 4, 13)  # of the blocks that the kernels are compiled for


def half_matrix(matrix: BlockMatrix) -> PETSc.Mat:
    """For a positive definite `matrix` whose columns are sorted and distinct. Collective."""
    if matrix.blocks.shape[1] not in WIDTHS:
        raise ValueError(f"The blocks' width must be one of {WIDTHS}.")
    size = matrix.blocks.shape[1] * matrix.row_layout.owned
    sizes, comm = ((size, None), (size, None)), matrix.row_layout.comm
    result = PETSc.Mat().createPython(sizes, HalfMatrix(matrix), comm=comm)
    result.setOption(PETSc.Mat.Option.SPD, True)
    result.setUp()
    return result


class HalfMatrix:
    """The context of a PETSc Python matrix."""

    def __init__(self, matrix: BlockMatrix) -> None:
        layout, self._width = matrix.row_layout, matrix.blocks.shape[1]
        columns, ghosts = layout.localise(matrix.columns)
        rows = matrix.rows - layout.first
        self._halo = Halo(layout.comm, layout.owned, ghosts, layout.owners(ghosts))

        def block_rows_of(entries: Indices, blocks: Array) -> Struct:
            return block_rows(np.searchsorted(entries, matrix.starts), columns[entries], blocks)

        is_own, is_diagonal = columns < layout.owned, columns == rows
        upper = np.flatnonzero(is_own & (columns > rows))
        self._upper = block_rows_of(upper, matrix.blocks.take(upper, axis=0))

        diagonal = matrix.blocks[is_diagonal]
        roots = self._halo.extended(_inverse_roots(diagonal))
        scaled = roots[rows[~is_own]] @ matrix.blocks[~is_own]
        scaled = scaled @ roots[columns[~is_own]].swapaxes(1, 2)
        share = np.bincount(rows[~is_own], _norm_bounds(scaled), layout.owned)[:, None, None] / 2
        inverses = roots[: layout.owned].swapaxes(1, 2) @ roots[: layout.owned] / (1 + share)
        self._diagonal = Struct("BlockDiagonal", blocks=diagonal * (1 + share), inverses=inverses)

        # The second part, negated: E - A_other.
        rest = np.flatnonzero(~is_own | (is_diagonal & (share.ravel() > 0)[rows]))
        factors = np.where(is_own[rest, None, None], share[rows[rest]], -1)
        self._rest = block_rows_of(rest, factors * matrix.blocks[rest])

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """y = A x"""
        call("multiply_symmetric", self._upper, self._diagonal, _vectors(x.array_r, y.array_w))
        self._add_rest(-x.array_r, y.array)

    def SOR(
        self,
        matrix: PETSc.Mat,
        b: PETSc.Vec,
        omega: float,
        kind: int,
        shift: float,
        count: int,
        local_count: int,
        x: PETSc.Vec,
    ) -> None:
        """Improve x by `count` sweeps each way. They are always symmetric, and not over-relaxed."""
        from_zero = bool(kind & PETSc.Mat.SORType.ZERO_INITIAL_GUESS)
        for _ in range(count * local_count):
            load = b.array_r.copy()
            if not from_zero:
                self._add_rest(x.array_r, load)
            call("relax_symmetric", self._upper, self._diagonal, _vectors(x.array, load, from_zero))
            from_zero = False

    def _add_rest(self, x: Array, y: Array) -> None:
        """y += (E - A_other) x"""
        if self._halo.comm.size > 1:
            extended = self._halo.extended(x.reshape(-1, self._width))
            call("multiply_add", self._rest, _vectors(extended, y))


def _vectors(x: Array, y: Array, from_zero: bool = False) -> Struct:
    return Struct("BlockVectors", x=x, y=y, from_zero=from_zero)


def _norm_bounds(blocks: Array) -> Array:
    """Close upper bounds of the blocks' spectral norms: their singular values' 4-norms."""
    return np.sqrt(np.linalg.norm(blocks @ blocks.swapaxes(1, 2), axis=(1, 2)))


def _inverse_roots(blocks: Array) -> Array:
    """R with R^T R = D^-1, for each block D. What round-off has made of its kernel is left out."""
    scales = 1 / np.sqrt(abs(np.einsum("kii->ki", blocks)))
    values, vectors = np.linalg.eigh(scales[:, :, None] * blocks * scales[:, None])
    weights = (values > 1e-14) / np.sqrt(values.clip(1e-14))
    return weights[:, :, None] * vectors.swapaxes(1, 2) * scales[:, None]
