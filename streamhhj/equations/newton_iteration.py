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
from streamhhj.solver.jacobians import FactorisedJacobian

KEEP_JACOBIAN = 3e-2  # after a step this small, beside the flow, and a fifth of the one before

DEFAULTS = {"snes_linesearch_type": "basic", "snes_max_it": 30}


class NewtonIteration:
    """For the `terms`, added to a model whose flow without them is `stokes`. All is collective.

    Attributes:
        steps: Newton's steps so far, those of stages that failed included.
    """

    def __init__(self, model: Model, stokes: State, terms: Sequence[NonlinearTerm]) -> None:
        self.model, self.stokes, self._terms = model, stokes, terms
        self.steps = self._krylov_steps = 0
        self._viscous = model.system.operator.uncondensed()
        self._jacobian = FactorisedJacobian(model.space, self._viscous, model.unit)
        self._start = self._previous = stokes.unknowns
        self._share, self._tolerance = 1.0, 0.0
        self._changes: list[float] = []
        self._snes = PETSc.SNES().create(model.cells.comm)

    def destroy(self) -> None:
        """Free PETSc's objects, which refer back to this one."""
        self._snes.destroy()

    def solve(self, start: Array, share: float, tolerance: float) -> Array | None:
        """The (cells, size) unknowns for that share of the terms; None if the steps diverge."""
        self._start, self._share, self._tolerance = start, share, tolerance
        self._changes = []
        snes, jacobian = self._snes, self._jacobian
        jacobian.update(self._blocks(start))
        x, residual = jacobian.matrix.createVecs()
        snes.setFunction(self._residual, residual)
        snes.setJacobian(self._update_jacobian, jacobian.matrix)
        snes.setConvergenceTest(self._test)
        with self.model.system.options.active("newton_", DEFAULTS | jacobian.defaults) as prefix:
            snes.setOptionsPrefix(prefix)
            snes.setFromOptions()
            snes.solve(None, x)
        self.steps += snes.its
        self._krylov_steps += snes.getLinearSolveIterations()
        if snes.reason == PETSc.SNES.ConvergedReason.DIVERGED_LINEAR_SOLVE:
            raise ConvergenceError(
                "The factorisation in Newton's method failed, most likely for lack of memory. "
                "Use fewer cells or a lower degree, or solve in time."
            )
        return self._unknowns(x) if snes.reason > 0 else None

    def state(self, unknowns: Array, share: float) -> State:
        """That of the (cells, size) unknowns which `solve` gave for the share."""
        model, stokes = self.model, self.stokes
        facets = stokes.facets + average(model.cells, model.basis, unknowns - stokes.unknowns)
        report = dataclasses.replace(
            stokes.report,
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

    def _update_jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, *_: PETSc.Mat) -> None:
        changes = self._changes
        if not changes or (len(changes) > 1 and changes[-1] < min(KEEP_JACOBIAN, changes[-2] / 5)):
            return
        self._jacobian.update(self._blocks(self._unknowns(x)))

    def _test(self, snes: PETSc.SNES, step: int, norms: tuple[float, ...]) -> int:
        """Judge by the change of the velocity, which no scaling of the equations affects."""
        reasons = PETSc.SNES.ConvergedReason
        unknowns = self._unknowns(snes.getSolution())
        difference, self._previous = unknowns - self._previous, unknowns
        if step == 0:
            return reasons.ITERATING
        change, size = total(snes.comm.tompi4py(), [np.sum(difference**2), np.sum(unknowns**2)])
        self._changes.append(float(np.sqrt(change / size)) if size else 0.0)
        log.info(f"  step {step}: the velocity changed by {self._changes[-1]:.1e}")
        if self._changes[-1] <= self._tolerance:
            return reasons.CONVERGED_SNORM_RELATIVE
        if not self._changes[-1] < min([0.9, *self._changes[-2:-1]]):
            return reasons.DIVERGED_DTOL
        return reasons.DIVERGED_MAX_IT if step >= snes.max_it else reasons.ITERATING
