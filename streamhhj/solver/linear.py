"""The condensed Stokes problem, solved by corrections within the divergence-free space.

Each pass forms the true residual on the facets, and solves the gauged system for a correction. A
correction is a curl plus cycles, so the velocity stays divergence-free however early it stops.
"""

import functools
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from streamhhj.discretisation.basis import Array
from streamhhj.discretisation.matrices import CellMatrices
from streamhhj.discretisation.space import StreamSpace
from streamhhj.errors import ConvergenceError
from streamhhj.parallel import total
from streamhhj.progress import log
from streamhhj.solver.darcy import Darcy
from streamhhj.solver.direct import Cholesky
from streamhhj.solver.gauge import Gauge
from streamhhj.solver.operator import StreamOperator
from streamhhj.solver.options import Options, solve_array
from streamhhj.solver.two_level import TwoLevel

PASSES = 8
DIRECT_GOAL = 1e-12
# The most that one pass asks for. In 3D, round-off in the kernel would soon take over.
DEEPEST = {2: 1e-12, 3: 1e-9}
ROUND_OFF = 1e-13  # of the diagonal's norm: a residual below this is noise


@dataclass(frozen=True)
class Report:
    name: str
    iterations: int
    residual: float
    newton_steps: int | None = None


class LinearSolver:
    """`name` is "direct" or "iterative". `drag` is the mass coefficient over the viscosity."""

    def __init__(
        self, space: StreamSpace, matrices: CellMatrices, drag: Array, name: str, options: Options
    ) -> None:
        self.space, self.matrices, self.name, self.options = space, matrices, name, options
        self._drag = drag
        if name == "iterative" and space.cells.dim == 3 and space.cycles.count:
            self.space = space = space.with_cycles(self._darcy.cycles())
        self.preconditioner = (Cholesky if name == "direct" else TwoLevel)(space, matrices, options)
        operator = StreamOperator(space, matrices, matrices.packed).as_matrix()
        defaults = {"ksp_type": "cg", "ksp_norm_type": "natural", "ksp_max_it": 1000}
        if name == "direct" and space.cells.dim == 2:
            defaults = {"ksp_type": "preonly"}  # the factors are exact; further passes refine
        self.stream = options.ksp("stream_", operator, defaults, self.preconditioner)
        self.stream.setMonitor(_show_progress)
        self.ksp = self.stream
        if space.cells.dim == 3:
            self._gauge = gauge = Gauge(space, self.stream, options)
            self.ksp = options.ksp("", gauge.system, {"ksp_type": "preonly"}, gauge)
        elif options.get("ksp_view"):
            self.stream.view()

    @functools.cached_property
    def _darcy(self) -> Darcy:
        return Darcy(self.space, self._drag, self.options)

    def lift(self, prescribed: Array, guess: Array | None = None) -> Array:
        """A divergence-free facet vector with the prescribed values, close to a guess."""
        space = self.space
        values = np.zeros_like(prescribed) if guess is None else guess.copy()
        change = np.where(space.passable, 0, prescribed[:, 0] - values[:, 0])
        if self.name == "iterative" and self._dot(change, change) > 1e-24 * self._dot(
            values, values
        ):
            values[:, 0] += self._darcy.flow(change)
        free = space.free_blocks.copy()
        free[:, 0] = space.passable
        values = np.where(free, values, prescribed)
        values[:, 0] = space.forest.balanced(values[:, 0])
        return values

    def solve(self, load: Array, values: Array, tolerance: float) -> tuple[Array, Report]:
        """Correct `values`, a lift, until they balance the load. Both are facet vectors."""
        space, matrices = self.space, self.matrices
        tolerance = float(self.options.get("stream_ksp_rtol", tolerance))
        goal = min(tolerance, DIRECT_GOAL) if self.name == "direct" else tolerance
        load = load.copy()
        load[:, 0] = space.forest.integrate(load[:, 0])[1]
        iterations, residual = 0, np.inf
        for attempt in range(PASSES + 1):
            image = matrices.multiply(values)
            right = space.restrict(load - image)
            size = float(np.sqrt(total(space.comm, right @ right)))
            if size == 0:
                return values, Report(self.name, iterations, 0.0)
            right /= size
            energy = np.sqrt(abs(self._dot(values, image)))
            noise = ROUND_OFF * np.sqrt(self._dot(values, matrices.diagonal * values))
            if attempt:
                before, residual = residual, size * self._norm(right)
                if not goal * energy + noise / 100 < residual < before / 2 or attempt == PASSES:
                    break
            # The first pass knows only a guess of the energy, and perhaps a far too large one.
            relative = max(
                goal * energy / residual / 2 if attempt else goal, DEEPEST[space.cells.dim]
            )
            self.stream.setTolerances(rtol=relative, atol=(goal * energy / 2 + noise / 1000) / size)
            padded = np.zeros(self.ksp.getOperators()[0].local_size[0])
            padded[: space.size] = right
            correction = solve_array(self.ksp, padded)[: space.size]
            iterations += self.stream.its
            if self.stream.reason < 0:
                self._fail(iterations)
            values = values + size * space.expand(correction)
        if not residual <= tolerance * energy + noise:
            self._fail(iterations, f"the true residual stays at {residual / energy:.1e}")
        values[:, 0] = space.forest.balanced(values[:, 0])
        return values, Report(
            self.name,
            iterations,
            float(residual / (energy + noise / tolerance)) if residual else 0.0,
        )

    def _norm(self, right: Array) -> float:
        """The norm of a residual that the preconditioner induces."""
        x, b = self.stream.getOperators()[0].createVecs()
        b.array[:] = right
        self.stream.pc.apply(b, x)
        result = np.sqrt(abs(b.dot(x)))
        x.destroy(), b.destroy()
        return result

    def _dot(self, a: Array, b: Array) -> float:
        owned = self.space.cells.facet_halo.owned
        return float(total(self.space.comm, np.vdot(a[:owned], b[:owned])))

    def _fail(self, iterations: int, reason: str | None = None) -> None:
        names = {
            code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()
        }
        other = "iterative" if self.name == "direct" else "direct"
        raise ConvergenceError(
            f"The {self.name} solver did not converge in {iterations} steps: "
            f'{reason or names[self.stream.reason]}. Try the solver "{other}" or a larger '
            "tolerance, check any PETSc options, and look for flat cells with `streamhhj inspect`."
        )


def _show_progress(ksp: PETSc.KSP, step: int, residual: float) -> None:
    if step and step % 10 == 0 and ksp.getOperators()[0].size[0] > 1e6:
        log.info(f"  step {step}: residual {residual:.1e}")
