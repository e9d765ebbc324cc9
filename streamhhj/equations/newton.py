"""Steady flow with inertia: Newton's method, with continuation in the Reynolds number.

The unknown is the change d from the Stokes flow u0, within the divergence-free space, and solves
A d + s rho c(u0 + d) = 0. The share s rises to one in stages, which are cut when Newton's steps do
not shrink. Upwinding couples the bubbles of neighbouring cells, so they are not condensed here.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc
from scipy import sparse as sp

from streamhhj.discretisation.basis import Array
from streamhhj.discretisation.boundary_data import BoundaryValues
from streamhhj.discretisation.convection import Convection, SteadyConvection
from streamhhj.discretisation.matrices import average
from streamhhj.discretisation.neighbours import Neighbours
from streamhhj.discretisation.nonlinear import NonlinearTerm
from streamhhj.errors import ConvergenceError
from streamhhj.model import Model, State
from streamhhj.parallel import total
from streamhhj.progress import log
from streamhhj.solution.fields import CellFields
from streamhhj.solver import factorisation, sparse
from streamhhj.solver.direct import kernel_shift

SMALLEST_STAGE = 1e-4
MOST_STAGES = 60
STAGE_TOLERANCE = 2e-2  # for a flow that only starts the next stage
KEEP_JACOBIAN = 3e-2  # after a step this small, beside the flow, and a fifth of the one before

DEFAULTS = {
    "snes_linesearch_type": "basic",
    "snes_max_it": 30,
    "mat_mumps_icntl_14": 60,
    "mat_mumps_cntl_1": 1e-4,
}


def solve_steady(
    model: Model,
    load: Array,
    boundary: BoundaryValues,
    initial: CellFields | None,
    terms: Sequence[NonlinearTerm] = (),
) -> State:
    """The flow for a (cells, load size) load, with the model's convection and further `terms`."""
    if model.convected_density:
        convection = Convection(model.space, model.boundaries)
        terms = [SteadyConvection(convection, model.convected_density, boundary), *terms]
    stokes = model.solve(load, boundary)
    newton = _Newton(model, stokes, terms)
    try:
        state = _continue(newton)
    finally:
        newton.snes.destroy()
    if model.system.softening is None:
        return state
    # The softened cells still bear the Stokes flow's stress.
    convection = state.load - stokes.load
    settled = model.solve(load + convection, state.boundary, state.facets)
    return dataclasses.replace(settled, report=state.report)


def _continue(newton: "_Newton") -> State:
    x: Array = np.zeros(newton.size)
    slope: Array = np.zeros(newton.size)
    reached, stage = 0.0, 1.0
    for _ in range(MOST_STAGES):
        share = min(reached + stage, 1.0)
        log.info(f"Newton's method at {100 * share:.3g} % of the Reynolds number")
        before = newton.steps
        found = newton.solve(x + (share - reached) * slope, share)
        if found is not None and share == 1:
            return newton.state(found)
        if found is None:
            stage = (share - reached) / 3
            if stage < SMALLEST_STAGE * max(reached, 1e-2):
                break
        else:
            stage = (share - reached) * (2.5 if newton.steps - before <= 4 else 1.5)
            x, slope, reached = found, (found - x) / (share - reached) * (reached > 0), share
    raise ConvergenceError(
        f"Newton's method found no steady flow beyond {100 * reached:.3g} % of the Reynolds "
        "number. There may be none: solve in time, or refine the mesh."
    )


class _Newton:
    def __init__(self, model: Model, stokes: State, terms: Sequence[NonlinearTerm]) -> None:
        self.model, self.stokes, self.steps = model, stokes, 0
        space, comm = model.space, model.cells.comm
        self._terms, self._neighbours = terms, Neighbours(model.cells)
        self._viscous = model.system.operator.uncondensed()
        self._shift = np.append(
            kernel_shift(space), np.zeros(model.basis.bubbles * model.cells.count)
        )
        self.size = len(self._shift)
        rows = sparse.cell_gather(space, with_bubbles=True)
        self._gather = sparse.from_rows(comm, self.size, rows.indptr, rows.indices, rows.data)
        self._x, self._local = self._gather.createVecs()
        self._tolerance = 0.0
        self._changes: list[float] = []
        self._previous = stokes.unknowns

        self._share = 1.0
        self._matrix, self._is_current = self._assemble(self._x), True
        self.snes = PETSc.SNES().create(comm)
        self.snes.setFunction(self._residual, self._x.duplicate())
        self.snes.setJacobian(self._jacobian, self._matrix)
        self.snes.setConvergenceTest(self._test)

    def solve(self, start: Array, share: float) -> Array | None:
        model = self.model
        self._share = share
        self._tolerance = model.tolerance if share == 1 else STAGE_TOLERANCE
        self._changes = []
        self._x.array[:] = start
        defaults = DEFAULTS | factorisation.lu(model.cells.comm)
        with model.system.options.active("newton_", defaults) as prefix:
            self.snes.setOptionsPrefix(prefix)
            self.snes.setFromOptions()
            self.snes.solve(None, self._x)
        self.steps += self.snes.its
        if self.snes.reason == PETSc.SNES.ConvergedReason.DIVERGED_LINEAR_SOLVE:
            raise ConvergenceError(
                "The factorisation in Newton's method failed, most likely for lack of memory. "
                "Use fewer cells or a lower degree, or solve in time."
            )
        return self._x.array.copy() if self.snes.reason > 0 else None

    def state(self, x: Array) -> State:
        model, stokes = self.model, self.stokes
        self._x.array[:] = x
        change = self._change(self._x)
        facets = stokes.facets + average(model.cells, model.basis, change)
        unknowns = stokes.unknowns + change
        load = stokes.load - self._load(unknowns)
        residual = max(self._changes[-1], stokes.report.residual)
        report = dataclasses.replace(stokes.report, residual=residual, newton_steps=self.steps)
        return State(facets, unknowns, load, stokes.boundary, report)

    def _load(self, unknowns: Array) -> Array:
        load = np.zeros_like(self.stokes.load)
        for term in self._terms:
            load += term.load(unknowns, self._share)
        return load

    def _change(self, x: PETSc.Vec) -> Array:
        self._gather.mult(x, self._local)
        return self._local.array.reshape(-1, self.model.basis.size).copy()

    def _residual(self, snes: PETSc.SNES, x: PETSc.Vec, residual: PETSc.Vec) -> None:
        change = self._change(x)
        load = self._load(self.stokes.unknowns + change) / self.model.unit
        local = np.einsum("cij,cj->ci", self._viscous, change)
        self._local.array[:] = (local + load[:, : self.model.basis.size]).ravel()
        self._gather.multTranspose(self._local, residual)

    def _jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, matrix: PETSc.Mat, _: PETSc.Mat) -> None:
        changes, is_current, self._is_current = self._changes, self._is_current, False
        if is_current or (len(changes) > 1 and changes[-1] < min(KEEP_JACOBIAN, changes[-2] / 5)):
            return
        fresh = self._assemble(x)
        fresh.copy(matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        fresh.destroy()

    def _assemble(self, x: PETSc.Vec) -> PETSc.Mat:
        cells, basis = self.model.cells, self.model.basis
        size, numbers = basis.size, self._neighbours.halo.numbers
        unknowns = self.stokes.unknowns + self._change(x)
        diagonal = self._viscous.copy()
        parts = [(diagonal, np.arange(cells.count), numbers[: cells.count], np.arange(size))]
        here, side = np.nonzero(self._neighbours.cells >= 0)
        there = numbers[self._neighbours.cells[here, side]]
        for term in self._terms:
            blocks = term.jacobian(unknowns, self._share)
            diagonal[:, blocks.unknowns[:, None], blocks.unknowns] += blocks.own / self.model.unit
            if blocks.across is not None:
                across = blocks.across[here, side] / self.model.unit
                parts.append((across, here, there, blocks.unknowns))
        entries = []
        for values, row_cells, column_cells, within in parts:
            rows, columns = (
                (c[:, None] * size + within).astype(PETSc.IntType)
                for c in (row_cells, column_cells)
            )
            entries.append(
                [a.ravel() for a in np.broadcast_arrays(values, rows[:, :, None], columns[:, None])]
            )
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        local = sp.csr_array(
            (values, (rows, columns)), shape=(cells.count * size, cells.global_count * size)
        )
        broken = sparse.from_rows(
            cells.comm, local.shape[0], local.indptr, local.indices, local.data
        )
        matrix = sparse.project(broken, self._gather)
        sparse.shift_diagonal(matrix, self._shift)
        return matrix

    def _test(self, snes: PETSc.SNES, step: int, norms: tuple[float, ...]) -> int:
        """Judge by the change of the velocity, which no scaling of the equations affects."""
        reasons = PETSc.SNES.ConvergedReason
        unknowns = self.stokes.unknowns + self._change(snes.getSolution())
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
