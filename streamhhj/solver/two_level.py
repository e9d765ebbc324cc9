"""The iterative preconditioner of the stream block: smooth, correct, smooth.

The smoother is Chebyshev's iteration on the ridge patches, with the cell matrices in single
precision. The correction comes from the auxiliary space.
"""

from petsc4py import PETSc

from streamhhj.discretisation.matrices import CellMatrices
from streamhhj.discretisation.space import StreamSpace
from streamhhj.solver.auxiliary import Auxiliary
from streamhhj.solver.operator import StreamOperator
from streamhhj.solver.options import Options, view_inside
from streamhhj.solver.patches import Patches


class TwoLevel:
    """A PETSc Python preconditioner."""

    def __init__(self, space: StreamSpace, matrices: CellMatrices, options: Options) -> None:
        self.auxiliary = Auxiliary(space, matrices, options)
        self.patches = Patches(space, matrices)
        self._operator = StreamOperator(space, matrices, self.patches.matrices)
        fine = StreamOperator(space, matrices, self.patches.matrices, cycles=False).as_matrix()
        # A cell has this many ridges, so no eigenvalue of the patches' operator is larger.
        largest = len(space.basis.simplex.ridges)
        steps = 2 if space.basis.degree == 2 else 3
        defaults = {
            "ksp_type": "chebyshev",
            "ksp_max_it": steps,
            "ksp_norm_type": "none",
            "ksp_chebyshev_eigenvalues": f"{largest / (5 * steps)},{largest}",
        }
        self.smoother = options.ksp("smoother_", fine, defaults, self.patches)
        self._residual = fine.createVecLeft()

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self.smoother.setInitialGuessNonzero(False)
        self.smoother.solve(b, x)
        self._operator.mult(None, x, self._residual)
        self._residual.aypx(-1, b)
        self.auxiliary.correct(self._residual.array_r, x.array)
        self.smoother.setInitialGuessNonzero(True)
        self.smoother.solve(b, x)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        title = "Ridge patches before and after a correction from P1 potentials:"
        view_inside(viewer, title, self.smoother, self.auxiliary.ksp)
