"""The iterative preconditioner of the stream block: smooth, correct, smooth.

With a forward Gauss-Seidel sweep S over the patches, and the auxiliary space's correction C,

    x = S b,    x += C (b - A x),    x += S^T (b - A x).

That is symmetric, and positive definite for any positive semidefinite C.
"""

from petsc4py import PETSc

from streamhhj import native
from streamhhj.discretisation.bodies import Bodies
from streamhhj.discretisation.matrices import CellMatrices
from streamhhj.discretisation.space import StreamSpace
from streamhhj.solver.auxiliary import Auxiliary
from streamhhj.solver.inclusions import Inclusions
from streamhhj.solver.operator import StreamOperator
from streamhhj.solver.options import Options, view_inside
from streamhhj.solver.smoother import GaussSeidel

SHARE = 0.7  # of each correction if there are two: far from the bodies they are alike


class TwoLevel:
    """A PETSc Python preconditioner.

    The option `smoother_ksp_max_it` is the number of sweeps before and after the correction. Given
    any other option of the smoother, PETSc's solver `smoother` takes their place, with a sweep each
    way as its preconditioner.
    """

    def __init__(
        self,
        space: StreamSpace,
        matrices: CellMatrices,
        options: Options,
        bodies: Bodies | None = None,
    ) -> None:
        native.prepare(space.comm, "rings", "colouring", "blocks", "products", "moments")
        self.auxiliary = Auxiliary(space, matrices, options)
        self._inclusions = None if bodies is None else Inclusions(space, matrices, bodies, options)
        self.sweeps = GaussSeidel(space, matrices)
        self._operator = StreamOperator(space, matrices, matrices.packed).as_matrix()
        self._residual = self._operator.createVecLeft()

        prefix = options.prefix + "smoother_"
        given = {key.removeprefix(prefix) for key in options.user if key.startswith(prefix)}
        self._plain = given <= {"ksp_max_it"}
        chebyshev = any(key.startswith("ksp_chebyshev") for key in given)
        defaults = {
            "ksp_type": "chebyshev" if chebyshev else "richardson",
            "ksp_max_it": 1,
            "ksp_norm_type": "none",
            "ksp_chebyshev_eigenvalues": "0.2,1.05",  # a sweep each way has none above 1
        }
        self.smoother = options.ksp(
            "smoother_", self._operator, defaults, self.sweeps, set_up=not self._plain
        )

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        if self._plain:
            self.sweeps.forward(b.array_r, x.array_w, self._residual.array_w, self.smoother.max_it)
            self._correct(x)
            self.sweeps.backward(b.array_r, x.array, self.smoother.max_it)
            return
        self.smoother.setInitialGuessNonzero(False)
        self.smoother.solve(b, x)
        self._operator.mult(x, self._residual)
        self._residual.aypx(-1, b)
        self._correct(x)
        self.smoother.setInitialGuessNonzero(True)
        self.smoother.solve(b, x)

    def _correct(self, x: PETSc.Vec) -> None:
        residual = self._residual.array_r
        if self._inclusions is not None:
            residual = SHARE * residual
            self._inclusions.correct(residual, x.array)
        self.auxiliary.correct(residual, x.array)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        title = "Ridge patches before and after a correction from P1 potentials:"
        view_inside(viewer, title, self.smoother, self.auxiliary.ksp)
