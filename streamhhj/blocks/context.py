"""The preconditioner as PETSc sees it: what happens at each set-up, and round each solve."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from streamhhj.blocks.algebra import anywhere, noise, norm, product, read, write
from streamhhj.blocks.factorisation import BlockFactorisation
from streamhhj.blocks.gauge import Gradient
from streamhhj.blocks.layout import Layout
from streamhhj.blocks.schur import Schur
from streamhhj.blocks.system import BlockSystem
from streamhhj.blocks.weights import WeightedMatrix, row_weights
from streamhhj.discretisation.basis import Array
from streamhhj.problem.settings import positive
from streamhhj.progress import log
from streamhhj.solver.options import Options, release, view_inside

# These methods allow a preconditioner that changes from step to step. Under any other, the blocks
# must be solved almost exactly.
_FLEXIBLE = ("fgmres", "pipefgmres", "gcr", "pipegcr", "fbcgs", "fbcgsr", "richardson")
_ALMOST_EXACT = 1e-9
_ROUND_OFF = 1e-13  # of the terms in a residual


@dataclass(frozen=True)
class _Solve:
    """A solve that is under way."""

    right: Array  # the user's right side
    weights: Array


class BlockPreconditioner:
    """The context of a PETSc Python preconditioner.

    Args:
        layout: The blocks of the system.
        viscosity: What the user says that the matrix has, or None. It is read at each set-up.
        prefix: The options prefix of the outer solver.
        options: Options under that prefix, by their full names. PETSc's database overrides them.
    """

    def __init__(self, layout: Layout, viscosity: Any, prefix: str, options: dict) -> None:
        self._layout, self._viscosity = layout, viscosity
        self._prefix, self._given = prefix, options
        self._points: Array = np.zeros(0)  # those of the mesh for which `_schur` was made
        self._factorisation: BlockFactorisation | None = None
        self._solve: _Solve | None = None

    def setUp(self, pc: PETSc.PC) -> None:
        """PETSc calls this before a solve, if the matrix has changed."""
        layout = self._layout
        self._system = system = BlockSystem(pc.getOperators()[0], layout)
        self._factorisation = None
        release(layout.comm)
        if anywhere(layout.comm, not np.array_equal(self._points, layout.mesh.geometry.x)):
            self._options = Options(self._given, self._prefix)
            self._schur = Schur(layout, self._options)
            self._gradient = Gradient(layout.gauge, layout.stream) if layout.gauge else None
            self._points = layout.mesh.geometry.x.copy()
        self._factorisation = BlockFactorisation(system, self._schur, self._gradient, self._options)
        self._weights = row_weights(system)
        self._compare_viscosity(abs(self._factorisation.viscosity))

    def preSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Weight the rows of the system, keeping the norm of its right side."""
        pc.setUp()  # after a new assembly, PETSc would wait until the matrix is the weighted one
        assert self._factorisation is not None
        comm, right = self._layout.comm, read(b)
        tolerance = self._factorisation.tolerance if ksp.type in _FLEXIBLE else _ALMOST_EXACT
        self._factorisation.set_tolerance(tolerance)
        weights = self._weights
        if size := norm(comm, weights * right):
            weights = weights * (norm(comm, right) / size)
        self._solve = _Solve(right, weights)
        write(b, weights * right)
        pc.setOperators(
            WeightedMatrix(self._system.matrix, weights).as_matrix(), pc.getOperators()[1]
        )

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        assert self._factorisation is not None
        residual, free = read(b), ~self._layout.fixed
        if self._solve is not None:
            residual[free] /= self._solve.weights[free]
        write(x, self._factorisation.solve(residual))

    def postSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Give the user's system back, and warn if x does not solve it."""
        assert self._solve is not None
        solve, self._solve = self._solve, None
        weighted, preconditioning = pc.getOperators()
        pc.setOperators(self._system.matrix, preconditioning)
        weighted.destroy()
        write(b, solve.right)
        solution = read(x)
        self._system.set_fixed(solution, solve.right)
        write(x, solution)
        self._check_solution(ksp, solve, solution)
        self._options.warn_of_unread()

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        title = "streamhhj's block factorisation, with the rows weighted"
        if self._factorisation is None:
            view_inside(viewer, f"{title}; not set up yet")
            return
        solvers = [*self._factorisation.solvers.values(), *self._schur.further_solvers]
        view_inside(viewer, f"{title}; viscosity {self._factorisation.viscosity:.2g}", *solvers)

    def _compare_viscosity(self, measured: float) -> None:
        """The measure is the matrix's viscosity only if the blocks' solvers met their tolerance."""
        assert self._factorisation is not None
        if self._viscosity is None:
            return
        viscosity = positive("viscosity", self._viscosity)
        solvers = [self._factorisation.solvers[name] for name in ("stress", "stream")]
        converged = all(ksp.reason == PETSc.KSP.ConvergedReason.CONVERGED_RTOL for ksp in solvers)
        if converged and not 2 / 3 < measured / viscosity < 3 / 2:
            log.warning(
                f"The matrix behaves as if its viscosity were {measured:.2g}, not {viscosity:.2g}. "
                "The solution will be that of the matrix. Check that forms.a has the viscosity, "
                "and that each stress has been through forms.physical_stress."
            )

    def _check_solution(self, ksp: PETSc.KSP, solve: _Solve, solution: Array) -> None:
        comm, weights = self._layout.comm, solve.weights
        size = norm(comm, weights * solve.right)
        residual = norm(comm, weights * (solve.right - product(self._system.matrix, solution)))
        allowed = 10 * max(ksp.rtol * size, ksp.atol)
        if residual > allowed:
            # With random signs the terms of a row do not cancel, so this is about their size.
            terms = product(self._system.matrix, solution * noise(comm, len(solution)))
            allowed += _ROUND_OFF * norm(comm, weights * terms)
        if ksp.reason < 0 or not residual <= allowed:
            log.warning(
                f"The solver with the prefix '{self._prefix}' did not converge: after {ksp.its} "
                f"step(s) of {ksp.type} the residual is {residual:.1e}, from {size:.1e}. Check "
                "its options and the load. Terms beyond those of Stokes flow slow it down."
            )
