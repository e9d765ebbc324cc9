"""Scalar elliptic problems on Crouzeix-Raviart functions, which have one unknown on each facet."""

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from streamhhj.discretisation.basis import Array
from streamhhj.discretisation.cells import Cells
from streamhhj.errors import ConvergenceError
from streamhhj.solver import factorisation, sparse
from streamhhj.solver.options import POISSON, Options, solve_array

# Incomplete factors smooth along the chains of facets that thin cells couple strongly.
MULTIGRID = POISSON | {
    "ksp_max_it": 150,
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "bjacobi",
    "mg_levels_sub_pc_type": "icc",
}
# On cells this thin, multigrid seldom gains more than a few digits. Up to this many cells, it is
# then not worth a try.
THIN, FEW_DIGITS, FEW_CELLS = 100, 1e-5, 200_000


class FacetPoisson:
    """The problem with the `matrices` (cells, sides, sides), and zeros on the facets `held`.

    Algebraic multigrid solves it. Where that fails, as on very thin cells, it is factorised.
    """

    def __init__(
        self,
        cells: Cells,
        matrices: Array,
        held: NDArray[np.bool_],
        tolerance: float,
        options: Options,
    ) -> None:
        self._cells, self._held, self._options = cells, held, options
        halo, free = cells.facet_halo, ~held[cells.facets]
        coupled = free[:, :, None] & free[:, None]
        factors = np.where(np.eye(cells.dim + 1, dtype=bool), 1 + 1e-15, coupled)
        numbers = halo.numbers[cells.facets]
        self._matrix = sparse.from_cells(halo.comm, halo.owned, numbers, matrices * factors)
        self._matrix.setOption(PETSc.Mat.Option.SPD, True)
        is_hard = cells.largest_aspect_ratio > THIN and tolerance < FEW_DIGITS
        if is_hard and cells.global_count <= FEW_CELLS:
            self._ksp = self._factorised()
        else:
            self._ksp = options.ksp("darcy_", self._matrix, MULTIGRID | {"ksp_rtol": tolerance})

    def solve(self, load: Array) -> Array:
        """The solution on the cells' sides, for a load on them: both (cells, sides)."""
        halo, facets = self._cells.facet_halo, self._cells.facets
        right = (halo.accumulate(facets, load) * ~self._held)[: halo.owned]
        solution = solve_array(self._ksp, right)
        if self._ksp.reason < 0:
            self._ksp = self._factorised()
            solution = solve_array(self._ksp, right)
        if self._ksp.reason < 0:
            raise ConvergenceError(
                'A Poisson solve in the iterative solver failed. Try the solver "direct", '
                "check any darcy_ options, and look for flat cells with `streamhhj inspect`."
            )
        return halo.extended(solution)[facets]

    def _factorised(self) -> PETSc.KSP:
        direct = factorisation.cholesky(self._cells.comm)
        return self._options.ksp("darcy_factor_", self._matrix, direct)
