"""Newton's method for one stage of the continuation, by PETSc's SNES.

SNES's unknown is the change from the stage's first flow, in the divergence-free space.
"""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np
from petsc4py import PETSc

from streamhhj.discretisation.basis import Array
from streamhhj.discretisation.matrices import average
from streamhhj.discretisation.nonlinear import JacobianBlocks, NonlinearTerm
from streamhhj.errors import ConvergenceError
from streamhhj.model import Model, State
from streamhhj.parallel import total
from streamhhj.progress import log
from streamhhj.solver import capacity
from streamhhj.solver.jacobians import FactorisedJacobian, IterativeJacobian

# The Jacobian is kept after a step this small, beside the flow, and a fifth of the one before.
KEEP_JACOBIAN = {"direct": 3e-2, "iterative": 3e-3}
KEEP_CORRECTION = 0.15  # how far the flow may move before the preconditioner's is built anew
LARGEST_STEP = 0.9
MOST_KRYLOV_FAILURES = 4  # a few may come from a flow that has gone astray

DEFAULTS = {"snes_linesearch_type": "basic", "snes_max_it": 30}


@dataclasses.dataclass
class Constraint:
    """Loads whose work on the flow is held at that on the Stokes flow, by adding multiples of them.

    Attributes:
        loads: (loads, cells, load size).
        multiples: (loads,): those that Newton's method has found.
    """

    loads: Array
    multiples: Array


class NewtonIteration:
    """For the `terms`, added to a model whose flow without them is `stokes`. All is collective.

    Attributes:
        steps: Newton's steps so far, those of stages that failed included.
        is_defeated: Whether the iterative solver has failed too often to go on.
    """

    def __init__(
        self,
        model: Model,
        stokes: State,
        terms: Sequence[NonlinearTerm],
        constraint: Constraint | None = None,
    ) -> None:
        self.model, self.stokes, self._terms = model, stokes, terms
        self._constraint = constraint
        self.steps = self._krylov_steps = self._krylov_failures = 0
        self._viscous = model.system.operator.uncondensed()
        self._start = self._previous = stokes.unknowns
        self._share, self._tolerance = 1.0, 0.0
        self._changes: list[float] = []
        self._drift = 0.0  # the sum of the changes since the correction was built
        self._jacobian: FactorisedJacobian | IterativeJacobian
        wants_entries = model.system.options.get("newton_pc_type") is not None
        self._use("direct" if wants_entries else model.system.solver.name)

    def _use(self, name: str) -> None:
        """Solve the steps with the solver of that name from now on."""
        model, cells = self.model, self.model.cells
        if name != model.system.name:
            capacity.check(cells.comm, name, *self._size, nonlinear=True)
        if name == "direct":
            self._jacobian = FactorisedJacobian(model.space, self._viscous, model.unit)
        else:
            space, options = model.system.solver.space, model.system.options
            self._jacobian = IterativeJacobian(space, self._viscous, model.unit, options)
        self._name, self._snes = name, PETSc.SNES().create(cells.comm)

    @property
    def _size(self) -> tuple[int, int, int]:
        return self.model.cells.dim, self.model.basis.degree, self.model.cells.global_count

    @property
    def is_defeated(self) -> bool:
        return self._name == "iterative" and self._krylov_failures >= MOST_KRYLOV_FAILURES

    def destroy(self) -> None:
        """Free PETSc's objects, which refer back to this one."""
        self._snes.destroy()

    def solve(self, start: Array, share: float, tolerance: float) -> Array | None:
        """The (cells, size) unknowns for that share of the terms; None if the steps diverge."""
        self._start, self._share, self._tolerance = start, share, tolerance
        self._changes, self._drift = [], 0.0
        snes, jacobian = self._snes, self._jacobian
        jacobian.update(self._blocks(start), rebuild=True)
        x, residual = jacobian.matrix.createVecs()
        snes.setFunction(self._residual, residual)
        snes.setJacobian(self._update_jacobian, jacobian.matrix)
        snes.setConvergenceTest(self._test)
        if (constraint := self._constraint) is not None:
            multiples = constraint.multiples
            snes.setLineSearchPreCheck(self._constrain)
        with self.model.system.options.active("newton_", DEFAULTS | jacobian.defaults) as prefix:
            snes.setOptionsPrefix(prefix)
            jacobian.prepare(snes.ksp)
            snes.setFromOptions()
            snes.solve(None, x)
        self.steps += snes.its
        self._krylov_steps += snes.getLinearSolveIterations()
        found = self._unknowns(x) if snes.reason > 0 else None
        if found is None and constraint is not None:
            constraint.multiples = multiples
        if snes.reason == PETSc.SNES.ConvergedReason.DIVERGED_LINEAR_SOLVE:
            self._after_linear_failure()
        return found

    def _after_linear_failure(self) -> None:
        """Count it. In the end the direct solver takes over, if the user allows and it fits."""
        if self._name == "direct":
            raise ConvergenceError(
                "The factorisation in Newton's method failed, most likely for lack of memory. "
                'Use the solver "iterative", fewer cells or a lower degree, or solve in time.'
            )
        log.info(
            f"  step {self._snes.its + 1}: no convergence in {self._snes.ksp.its} Krylov steps"
        )
        self.steps += 1
        self._krylov_steps += self._snes.ksp.its
        self._krylov_failures += 1
        may_switch = self._krylov_failures > 1 and not self.model.solver_is_chosen
        if may_switch and capacity.fits(
            self.model.cells.comm, "direct", *self._size, nonlinear=True
        ):
            log.warning("The direct solver takes over Newton's steps: the iterative one stalls.")
            self.destroy()
            self._use("direct")

    def state(self, unknowns: Array, share: float) -> State:
        """That of the (cells, size) unknowns which `solve` gave for the share."""
        model, stokes = self.model, self.stokes
        facets = stokes.facets + average(model.cells, model.basis, unknowns - stokes.unknowns)
        report = dataclasses.replace(
            stokes.report,
            name=self._name,
            iterations=self._krylov_steps,
            residual=max([stokes.report.residual, *self._changes[-1:]]),
            newton_steps=self.steps,
        )
        load = stokes.load - self._load(unknowns, share)
        return State(facets, unknowns, load, stokes.boundary, report)

    def _unknowns(self, x: PETSc.Vec) -> Array:
        return self._start + self._jacobian.spread(x)

    def _load(self, unknowns: Array, share: float) -> Array:
        load = np.zeros_like(self.stokes.load)
        for term in self._terms if share else ():
            load += term.load(unknowns, share)
        if self._constraint is not None:
            load -= np.tensordot(self._constraint.multiples, self._constraint.loads, 1)
        return load

    def _blocks(self, unknowns: Array) -> Iterator[JacobianBlocks]:
        """The terms' derivatives, one at a time: each is large."""
        for term in self._terms:
            yield term.jacobian(unknowns, self._share)

    def _residual(self, snes: PETSc.SNES, x: PETSc.Vec, residual: PETSc.Vec) -> None:
        unknowns = self._unknowns(x)
        load = self._load(unknowns, self._share)[:, : self.model.basis.size] / self.model.unit
        load += np.einsum("cij,cj->ci", self._viscous, unknowns - self.stokes.unknowns)
        self._jacobian.collect(load, residual)

    def _constrain(self, x: PETSc.Vec, step: PETSc.Vec) -> bool:
        """Add to the step, which is taken from x, the loads' responses that keep their work."""
        assert self._constraint is not None
        jacobian, ksp = self._jacobian, self._snes.ksp
        loads = self._constraint.loads[:, :, : self.model.basis.size]

        def work(unknowns: Array) -> Array:
            return total(self.model.cells.comm, np.tensordot(loads, unknowns, 2))

        right_side, responses = x.duplicate(), [x.duplicate() for _ in loads]
        for load, response in zip(loads, responses, strict=True):
            jacobian.collect(load / self.model.unit, right_side)
            ksp.solve(right_side, response)
            self._krylov_steps += ksp.its
        mobility = np.column_stack([work(jacobian.spread(each)) for each in responses])
        excess = work(self._unknowns(x) - jacobian.spread(step) - self.stokes.unknowns)
        change = -np.linalg.solve(mobility, excess)
        step.maxpy(-change, responses)
        self._constraint.multiples = self._constraint.multiples + change
        return True

    def _update_jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, *_: PETSc.Mat) -> None:
        changes, small = self._changes, KEEP_JACOBIAN[self._name]
        if not changes:
            return  # `solve` has made it
        self._drift += changes[-1]
        converges_fast = len(changes) == 1 or changes[-1] < changes[-2] / 5
        if changes[-1] < small and converges_fast:
            return
        rebuild = self._drift > KEEP_CORRECTION
        self._jacobian.update(self._blocks(self._unknowns(x)), rebuild)
        if rebuild:
            self._drift = 0.0

    def _test(self, snes: PETSc.SNES, step: int, norms: tuple[float, ...]) -> int:
        """Judge by the change of the velocity, which no scaling of the equations affects."""
        reasons = PETSc.SNES.ConvergedReason
        unknowns = self._unknowns(snes.getSolution())
        difference, self._previous = unknowns - self._previous, unknowns
        if step == 0:
            log.info(f"  step 0: residual {norms[2]:.1e}")
            return reasons.ITERATING
        squares = total(self.model.cells.comm, [np.sum(difference**2), np.sum(unknowns**2)])
        change = float(np.sqrt(squares[0] / squares[1])) if squares[1] else 0.0
        limit = min([LARGEST_STEP, *self._changes[-1:]])
        self._changes.append(change)
        effort = f" in {snes.ksp.its} Krylov steps" if self._name == "iterative" else ""
        log.info(
            f"  step {step}: residual {norms[2]:.1e}, velocity changed by {change:.1e}{effort}"
        )
        if change <= self._tolerance:
            return reasons.CONVERGED_SNORM_RELATIVE
        if not change < limit:
            return reasons.DIVERGED_DTOL
        return reasons.DIVERGED_MAX_IT if step >= snes.max_it else reasons.ITERATING
