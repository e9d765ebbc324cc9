"""The correction from P1 potentials, for `GeneralMatrices`.

The potentials' piecewise constant velocities overstate what a smooth flow dissipates, by viscosity
and by upwinding, but not what it transports. So the correction's boost is undone on the skew part
of their Galerkin matrix.

Without its dissipation, that matrix is far from diagonally dominant. The multigrid has the levels
of the symmetric one, but is smoothed by GMRES, which cannot diverge.
"""

import numpy as np
from petsc4py import PETSc

from streamhhj.discretisation.space import StreamSpace
from streamhhj.solver import factorisation
from streamhhj.solver.auxiliary import BOOST, Correction
from streamhhj.solver.block_matrix import BlockMatrix
from streamhhj.solver.general_matrices import GeneralMatrices
from streamhhj.solver.linear_moments import low_unknowns
from streamhhj.solver.low_order import ROUND_OFF_SHIFT, Energy, LowOrder, averages
from streamhhj.solver.multigrid import as_levels, coarsen
from streamhhj.solver.options import Options, release

SMALLEST_MULTIGRID = 2500  # vertices, in 3D; fewer are quicker to factorise

CYCLES = {
    "ksp_type": "fgmres",
    "ksp_max_it": 4,
    "ksp_rtol": 3e-2,
    "mg_levels_ksp_type": "gmres",
    "mg_levels_ksp_max_it": 5,
    "mg_levels_pc_type": "pbjacobi",
}


class GeneralAuxiliary(Correction):
    """Call `update` before `correct`. All methods are collective."""

    def __init__(self, space: StreamSpace, options: Options) -> None:
        self._options, self._average = options, averages(space, options)
        super().__init__(space, LowOrder(space, self._average))

    def update(self, matrices: GeneralMatrices) -> None:
        """Set up for these matrices."""
        self.ksp = None  # to free its memory first
        release(self.space.comm)
        self.set_up(
            self._energy(matrices, skew=BOOST),
            self._solver,
            self._options,
            cycle_energy=lambda: self._energy(matrices, skew=0.0),
        )

    def _energy(self, matrices: GeneralMatrices, skew: float) -> Energy:
        """The symmetric part of the matrices on the low unknowns, plus `skew` times the rest."""
        cells, basis = self.space.cells, self.space.basis
        low = low_unknowns(basis) - (basis.size - matrices.size)
        direct, transposed = (1 + skew) / 2, (1 - skew) / 2
        facets = cells.facet_halo.numbers[cells.facets]
        own = matrices.own[: cells.count, low, low[:, None]].astype(float)
        own[:, range(len(low)), range(len(low))] *= 1 + ROUND_OFF_SHIFT
        parts = [(facets, facets, direct * own + transposed * own.swapaxes(1, 2))]

        reaching = np.flatnonzero(np.isin(low, matrices.coupled))
        if len(reaching):
            ranks = np.searchsorted(matrices.coupled, low[reaching])
            cell, side = np.nonzero(matrices.neighbours[: cells.count] >= 0)
            theirs = matrices.halo.extended(facets)[matrices.neighbours[cell, side]]
            entries = matrices.across[: cells.count, :, ranks, ranks[:, None]]
            across = np.zeros((len(cell), len(low), len(low)))
            across[:, reaching[:, None], reaching] = entries[cell, side]
            parts.append((facets[cell], theirs, direct * across))
            parts.append((theirs, facets[cell], transposed * across.swapaxes(1, 2)))
        rows, columns, dense = map(np.concatenate, zip(*parts, strict=True))
        del parts
        return Energy(self.space, self._average, rows, columns, dense)

    def _solver(self, matrix: BlockMatrix) -> PETSc.KSP:
        cells, options = self.space.cells, self._options
        if cells.dim == 2 or matrix.row_layout.bounds[-1] < SMALLEST_MULTIGRID:
            return options.ksp("nonsymmetric_", matrix.to_petsc(), factorisation.lu(cells.comm))
        operators, interpolations, coarsest = coarsen(cells, matrix, options, _in_blocks)
        operators.append(coarsest.to_petsc())
        defaults = CYCLES | factorisation.lu(cells.comm, prefix="mg_coarse_")
        prepare = as_levels(operators, interpolations)
        return options.ksp("nonsymmetric_", operators[0], defaults, prepare=prepare)


def _in_blocks(matrix: BlockMatrix) -> PETSc.Mat:
    """As a BAIJ matrix. The columns must be sorted and distinct."""
    layout, width = matrix.row_layout, matrix.blocks.shape[1]
    size = width * layout.owned, None
    pattern = matrix.starts.astype(PETSc.IntType), matrix.columns.astype(PETSc.IntType)
    csr = *pattern, matrix.blocks
    return PETSc.Mat().createBAIJ((size, size), width, csr=csr, comm=layout.comm)
