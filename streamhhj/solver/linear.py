"""The condensed problem, solved by corrections within the divergence-free space.

Each pass forms the true residual on the facets, and solves for a correction. A correction is a curl
plus cycles, so the velocity stays divergence-free however early the solver stops.

In 3D the gradients are a kernel of the operator. The residual is orthogonal to them, so a Krylov
method converges all the same, and the velocity needs no gauge.
"""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from streamhhj.discretisation.basis import Array
from streamhhj.discretisation.bodies import Bodies
from streamhhj.discretisation.full_matrices import AnyMatrices, FullMatrices
from streamhhj.discretisation.matrices import CellMatrices
from streamhhj.discretisation.softening import THIN
from streamhhj.discretisation.space import StreamSpace
from streamhhj.errors import ConvergenceError
from streamhhj.parallel import total
from streamhhj.progress import log
from streamhhj.solver.auxiliary import needs_smooth_cycles
from streamhhj.solver.darcy import Darcy
from streamhhj.solver.direct import Factorisation
from streamhhj.solver.general import GeneralTwoLevel
from streamhhj.solver.operator import StreamOperator
from streamhhj.solver.options import Options, solve_array
from streamhhj.solver.two_level import TwoLevel

PASSES = 8
DIRECT_GOAL = 1e-12
# The most that one pass asks for. In 3D, round-off in the kernel would soon take over.
DEEPEST = {2: 1e-12, 3: 1e-9}
ROUND_OFF = 1e-13  # of the diagonal's norm: a residual below this is noise
THIN_ROUND_OFF = 1e-5  # of the energy: thin cells can leave this much in their neighbours
POLISHES = 2
THIN_PRESSURE = 3e-4  # the relative error that is allowed in the pressure of a thin cell

CONJUGATE_GRADIENTS = {"ksp_type": "cg", "ksp_norm_type": "natural", "ksp_max_it": 1000}
GMRES = {
    "ksp_type": "fgmres",
    "ksp_gmres_restart": 200,
    "ksp_gmres_cgs_refinement_type": "refine_ifneeded",
    "ksp_max_it": 2000,
}


@dataclass(frozen=True)
class Report:
    """The `solver` entry of the summary."""

    name: str
    iterations: int
    residual: float
    newton_steps: int | None = None


class LinearSolver:
    """A solver of the condensed problem. All methods are collective.

    Args:
        matrices: The operator's symmetric positive part, which also measures the energy.
        drag: Each cell's mass coefficient over the viscosity.
        name: "direct" or "iterative".
        operator: The whole operator, if it is more than `matrices`.
        bodies: The stiff parts of the fluid, if its viscosity jumps.

    Attributes:
        stream: The Krylov solver, on stream vectors.
    """

    def __init__(
        self,
        space: StreamSpace,
        matrices: CellMatrices,
        drag: Array,
        name: str,
        options: Options,
        operator: AnyMatrices | None = None,
        bodies: Bodies | None = None,
    ) -> None:
        self.space, self.matrices, self.name, self.options = space, matrices, name, options
        if bodies is not None:  # so that the lift and the cycles flow round them
            drag = drag + bodies.excess / space.cells.length**2
        self._drag, self._operator = drag, operator or matrices
        self._has_thin_cells = space.cells.largest_aspect_ratio > THIN
        if name == "iterative" and needs_smooth_cycles(space):
            self.space = space = space.with_cycles(self._darcy.cycles())
        self.preconditioner: Factorisation | TwoLevel | GeneralTwoLevel
        if name == "direct":
            self.preconditioner = Factorisation(space, self._operator, options)
        elif isinstance(self._operator, FullMatrices):
            self.preconditioner = GeneralTwoLevel.condensed(space, self._operator, options)
        else:
            self.preconditioner = TwoLevel(space, matrices, options, bodies)
        defaults: dict[str, Any]
        if self._operator is matrices:
            matrix = StreamOperator(space, matrices, matrices.packed).as_matrix()
            defaults = CONJUGATE_GRADIENTS
        else:
            matrix, defaults = _GeneralOperator(space, self._operator).as_matrix(), GMRES
        if name == "direct" and space.cells.dim == 2:
            defaults = {"ksp_type": "preonly"}  # the factors are exact; further passes refine
        elif name == "direct" and self._has_thin_cells:
            defaults = GMRES | {"ksp_max_it": 200}  # round-off can make the factors indefinite
        self.stream = options.ksp("stream_", matrix, defaults, self.preconditioner)
        self.stream.setMonitor(_show_progress)
        if options.get("ksp_view"):
            self.stream.view()

    @functools.cached_property
    def _darcy(self) -> Darcy:
        return Darcy(self.space, self._drag, self.options)

    def lift(self, prescribed: Array, guess: Array | None = None) -> Array:
        """A divergence-free facet vector with the prescribed values, close to a guess."""
        space = self.space
        values = np.zeros_like(prescribed) if guess is None else guess.copy()
        flux_change = np.where(space.passable, 0, prescribed[:, 0] - values[:, 0])
        fluxes_changed = self._dot(flux_change, flux_change) > 1e-24 * self._dot(values, values)
        if self.name == "iterative" and fluxes_changed:
            values[:, 0] += self._darcy.flow(flux_change)  # a rough lift would cost steps
        free = space.free_blocks.copy()
        free[:, 0] = space.passable
        values = np.where(free, values, prescribed)
        values[:, 0] = space.forest.balanced(values[:, 0])
        return values

    def solve(self, load: Array, values: Array, tolerance: float) -> tuple[Array, Report]:
        """Correct `values`, a lift, until they balance the load. Both are facet vectors.

        Raises `ConvergenceError` unless the residual's norm falls below `tolerance` times the
        solution's energy norm, or to round-off.
        """
        space = self.space
        tolerance = float(self.options.get("stream_ksp_rtol", tolerance))
        goal = min(tolerance, DIRECT_GOAL) if self.name == "direct" else tolerance
        if isinstance(self.preconditioner, GeneralTwoLevel):
            goal /= 10  # where skew terms rule, its norm understates the error
        if self._has_thin_cells:
            # An error of unit energy can hold a pressure of (aspect ratio)^1.5.
            goal = min(goal, THIN_PRESSURE / space.cells.largest_aspect_ratio**1.5)
        load = load.copy()
        _, load[:, 0] = space.forest.integrate(load[:, 0])  # a pressure moves nothing
        iterations, residual = 0, np.inf
        for attempt in range(PASSES + 1):
            image = self._operator.multiply(values)
            right_side = space.restrict(load - image)
            scale = float(np.sqrt(total(space.comm, right_side @ right_side)))
            if scale == 0:
                return values, Report(self.name, iterations, 0.0)
            energy, noise = self._energy_and_noise(values, image)
            if not np.isfinite(scale + energy + noise):
                raise self._failure(iterations, "its numbers are not finite")
            right_side /= scale

            # The first pass knows only a guess of the energy, and perhaps a far too large one.
            reduction = goal
            if attempt:
                previous, residual = residual, scale * self._norm(right_side)
                converged = residual <= goal * energy + noise / 100
                stalled = not residual < previous / 2
                if converged or stalled or attempt == PASSES:
                    break
                reduction = goal * energy / residual / 2
            enough = (goal * energy / 2 + noise / 1000) / scale
            correction = self._correction(right_side, reduction, enough)
            iterations += self.stream.its
            if self.stream.reason < 0:
                raise self._failure(iterations, _reason_name(self.stream))
            values = values + scale * space.expand(correction)

        allowed = tolerance * energy + noise
        if self._has_thin_cells:
            allowed += THIN_ROUND_OFF * energy
        if not residual <= allowed:
            raise self._failure(iterations, f"the true residual stays at {residual / energy:.1e}")
        # A tree may lead through thin cells, where the round-off that it carries is a large stress.
        if not self._has_thin_cells:
            values[:, 0] = space.forest.balanced(values[:, 0])
        elif self.name == "direct":
            values = self._polished(load, values)
        relative = float(residual / (energy + noise / tolerance)) if residual else 0.0
        return values, Report(self.name, iterations, relative)

    def _polished(self, load: Array, values: Array) -> Array:
        """Refine by the factors alone.

        An error in a thin cell can be lost in the energy norm, and yet spoil the cell's pressure.
        """
        for _ in range(POLISHES):
            right_side = self.space.restrict(load - self._operator.multiply(values))
            values = values + self.space.expand(self._precondition(right_side))
        return values

    def _correction(self, right_side: Array, reduction: float, enough: float) -> Array:
        """One Krylov solve, until the residual falls by `reduction` or its norm to `enough`."""
        if self.stream.type == PETSc.KSP.Type.FGMRES:
            enough /= self._norm(right_side)  # GMRES measures it in the Euclidean norm
        deepest = DEEPEST[self.space.cells.dim]
        self.stream.setTolerances(rtol=max(reduction, deepest), atol=enough)
        return solve_array(self.stream, right_side)

    def _energy_and_noise(self, values: Array, image: Array) -> tuple[float, float]:
        """The energy norm of `values`, whose product is `image`; and a residual's round-off."""
        if self._operator is not self.matrices:
            image = self.matrices.multiply(values)
        energy = np.sqrt(abs(self._dot(values, image)))
        noise = ROUND_OFF * np.sqrt(abs(self._dot(values, self.matrices.diagonal * values)))
        return energy, noise

    def _norm(self, right_side: Array) -> float:
        """The norm of a residual that the preconditioner induces."""
        square = total(self.space.comm, right_side @ self._precondition(right_side))
        return float(np.sqrt(abs(square)))

    def _precondition(self, right_side: Array) -> Array:
        """The preconditioner's image of a stream vector."""
        x, b = self.stream.getOperators()[0].createVecs()
        b.array[:] = right_side
        self.stream.pc.apply(b, x)
        result = x.array.copy()
        x.destroy()
        b.destroy()
        return result

    def _dot(self, a: Array, b: Array) -> float:
        """The Euclidean product of two facet vectors."""
        owned = self.space.cells.facet_halo.owned
        return float(total(self.space.comm, np.vdot(a[:owned], b[:owned])))

    def _failure(self, iterations: int, reason: str) -> ConvergenceError:
        other = "iterative" if self.name == "direct" else "direct"
        return ConvergenceError(
            f"The {self.name} solver did not converge in {iterations} steps: {reason}. "
            f'Try the solver "{other}" or a larger tolerance, check any PETSc options, and look '
            "for flat cells with `streamhhj inspect`."
        )


class _GeneralOperator:
    """The context of a PETSc Python matrix that applies any cell matrices to stream vectors."""

    def __init__(self, space: StreamSpace, matrices: AnyMatrices) -> None:
        self._space, self._matrices = space, matrices

    def as_matrix(self) -> PETSc.Mat:
        sizes = (self._space.size, None), (self._space.size, None)
        return PETSc.Mat().createPython(sizes, self, comm=self._space.comm).setUp()

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        image = self._matrices.multiply(self._space.expand(x.array_r))
        y.array_w[:] = self._space.restrict(image)


def _reason_name(ksp: PETSc.KSP) -> str:
    reasons = vars(PETSc.KSP.ConvergedReason)
    return next(name for name, code in reasons.items() if name.isupper() and code == ksp.reason)


def _show_progress(ksp: PETSc.KSP, step: int, residual: float) -> None:
    if step and step % 10 == 0 and ksp.getOperators()[0].size[0] > 1e6:
        log.info(f"  step {step}: residual {residual:.1e}")
