"""The Poisson problems of the gauge.

The discrete gradient D takes the gauge space into the stream space. Gradients have no curl, so
D^T B = 0. And G is the matrix of (phi, grad lambda), so L = D^T G is the gauge space's Laplacian.
"""

from dolfinx import fem
from dolfinx.fem.petsc import interpolation_matrix
from petsc4py import PETSc

from streamhhj.blocks.algebra import anywhere, dot, noise, norm, product, pruned
from streamhhj.blocks.gradient import ZERO, discrete_gradient
from streamhhj.blocks.layout import Block
from streamhhj.blocks.system import BlockSystem
from streamhhj.discretisation.basis import Array
from streamhhj.errors import InputError
from streamhhj.solver import sparse
from streamhhj.solver.options import POISSON, Options, solve_array

_NEGLIGIBLE = 0.1  # times the solver's tolerance: a load's work on gradients that needs no solve

# Above degree one: a Gauss-Seidel sweep each way, round algebraic multigrid for the P1 functions.
_TWO_LEVELS = {
    "pc_type": "mg",
    "pc_mg_galerkin": "both",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
    "mg_coarse_pc_type": "gamg",
}


class Gradient:
    """The maps between spaces that the gauge needs. They do not depend on the matrix.

    Attributes:
        matrix, transpose: D and D^T, on the free unknowns of the gauge space.
        from_linear: The interpolation of P1 into the gauge space, or None if that is P1.
    """

    def __init__(self, gauge: Block, stream: Block) -> None:
        self.gauge, self.stream = gauge, stream
        self.matrix = discrete_gradient(gauge.space, stream.space, ~gauge.fixed)
        self.transpose = PETSc.Mat().createTranspose(self.matrix)

        self.from_linear = None
        if gauge.space.ufl_element().degree > 1:
            linear = fem.functionspace(gauge.space.mesh, ("Lagrange", 1))
            matrix = interpolation_matrix(linear, gauge.space)
            matrix.assemble()
            self.from_linear = pruned(matrix, ZERO)


class Poisson:
    """Solves with L, for a system whose gauge terms have any sign and scale.

    Attributes:
        ksp: The solver of L, scaled to be positive.
    """

    def __init__(self, system: BlockSystem, gradient: Gradient, options: Options) -> None:
        self._comm, self._gradient = system.layout.comm, gradient
        self._above, self._below = _gauge_scales(system, gradient)
        coupling = system.submatrix(gradient.stream, gradient.gauge)
        laplacian = gradient.matrix.transposeMatMult(coupling)
        laplacian.scale(1 / self._above)
        sparse.shift_diagonal(laplacian, 0.0)
        laplacian.setOption(PETSc.Mat.Option.SPD, True)
        if gradient.from_linear is None:
            self.ksp = options.ksp("gauge_", laplacian, POISSON)
        else:
            defaults = POISSON | _TWO_LEVELS
            self.ksp = options.ksp("gauge_", laplacian, defaults, prepare=self._set_levels)

    def multiplier(self, load: Array) -> Array:
        """The lambda for which a load on the stream space, less G lambda, has no gradient part."""
        work = product(self._gradient.transpose, load)
        if norm(self._comm, work) <= _NEGLIGIBLE * self.ksp.rtol * norm(self._comm, load):
            return 0 * work
        return solve_array(self.ksp, work / self._above) * ~self._gradient.gauge.fixed

    def correction(self, residual: Array) -> Array:
        """The gradient that, added to psi, removes a residual of the last equation."""
        return product(self._gradient.matrix, solve_array(self.ksp, residual / self._below))

    def _set_levels(self, pc: PETSc.PC) -> None:
        pc.setType(PETSc.PC.Type.MG)
        pc.setMGLevels(2)
        pc.setMGInterpolation(1, self._gradient.from_linear)


def _gauge_scales(system: BlockSystem, gradient: Gradient) -> tuple[float, float]:
    """The Rayleigh quotients of D^T G and of G^T D, each with the matrix's own block for G."""
    comm, gauge, stream = system.layout.comm, gradient.gauge, gradient.stream
    if not anywhere(comm, not gauge.fixed.all()):
        return 1.0, 1.0
    potential = noise(comm, len(gauge.rows)) * ~gauge.fixed
    psi = product(gradient.matrix, potential)
    above = dot(comm, psi, *system.times([stream], {gauge: potential}))
    below = dot(comm, potential, *system.times([gauge], {stream: psi}))
    if above == 0 or below == 0:
        raise InputError(
            "The matrix does not couple the stream function and the gauge both ways. "
            "Assemble forms.gauge(phi, multiplier) and its transpose."
        )
    size = dot(comm, potential, potential)
    return above / size, below / size
