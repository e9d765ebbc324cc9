"""Flow in time, by second-order backward differences with extrapolated convection.

    rho (3 u' - 4 u + u_) / (2 dt) + rho (2 c(u) - c(u_)) + A u' + grad p = f

for the new, present and previous velocities u', u and u_. So each step solves with one symmetric
operator. A backward Euler step of 2 dt / 3 has the same one, and gives the u_ that starts the run.
A viscosity that changes is that of the new time, and of the new shear rate.
"""

import dataclasses
import math
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from mpi4py import MPI

from streamhhj.discretisation.basis import Array
from streamhhj.discretisation.boundary_data import BoundaryData
from streamhhj.discretisation.convection import Convection
from streamhhj.discretisation.loads import ForceLoad, interpolate
from streamhhj.discretisation.matrices import average, on_cells
from streamhhj.equations import checkpoint
from streamhhj.equations.drive import Drive
from streamhhj.equations.rheology import Rheology
from streamhhj.equations.setup import Setup
from streamhhj.equations.stability import Watchdog
from streamhhj.equations.statement import Statement
from streamhhj.errors import InputError
from streamhhj.flow import Flow
from streamhhj.model import Model, State
from streamhhj.parallel import total
from streamhhj.problem.data import Field
from streamhhj.problem.settings import positive
from streamhhj.progress import Stopwatch, log
from streamhhj.solver.darcy import Darcy
from streamhhj.solver.linear import Report

MOST_STEPS = 1e8  # days of work on the smallest mesh: more is taken for a slip of the hand


@dataclasses.dataclass(frozen=True)
class _Level:
    """What a step needs of an earlier time."""

    facets: Array
    unknowns: Array
    convection: Array | float


class Evolution:
    """A run in time, from `Stokes.evolve`. Iterating takes the steps, and yields each `Flow`.

    Attributes:
        time: The time reached.
        index: The steps taken.
        steps: The steps that reach the end. The step is shortened so that they are whole.
    """

    def __init__(
        self,
        setup: Setup,
        statement: Statement,
        stopwatch: Stopwatch,
        initial: Field,
        step: float,
        end: float,
    ) -> None:
        self._setup, self._statement, self._stopwatch = setup, statement, stopwatch
        self._initial, self._density = initial, statement.density
        self._asked, self._end = positive("time step", step), positive("end time", end)
        self._step = 0.0
        self._levels: tuple[_Level, _Level] | None = None  # the present and the previous
        self._model: Model
        self._boundary: BoundaryData
        self._rheology: Rheology | None
        self._plan(0.0, 0)
        with stopwatch.stage("assemble"):
            self._force = ForceLoad(setup.cells, setup.basis, statement.force)
            self._drive = Drive(self._model, statement)
            self._convection = Convection(
                self._model.space, self._model.boundaries, limit_backflow=True
            )

    def __iter__(self) -> Iterator[Flow]:
        while self.index < self.steps:
            self._advance()
            yield self._flow

    @property
    def flow(self) -> Flow:
        """The present flow. At t = 0 its pressure and stress are first-order estimates."""
        self._history()
        return self._flow

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint, atomically."""
        now, before = self._history()
        saved = checkpoint.Saved(
            self.time, self.index, self._step, self._step_load, now.unknowns, before.unknowns
        )
        checkpoint.save(Path(path), self._model.cells, self._model.basis, saved)

    def restore(self, path: str | os.PathLike[str]) -> None:
        """Go on from a checkpoint of this mesh and degree. The step and the end may differ."""
        saved = checkpoint.load(Path(path), self._model.cells, self._model.basis)
        if saved.time > self._end * (1 + 1e-12):
            raise InputError(
                f"The checkpoint {path} is at t = {saved.time:g}, past the end. Raise the end."
            )
        self._plan(saved.time, saved.index)

        # With another step, the previous velocity and the operator's mass term are others too.
        now = saved.now
        before = now + (saved.before - now) * (self._step / saved.step)
        saved_rate = 1.5 * self._density / saved.step
        load = saved.load + (self._rate - saved_rate) * self._convection.mass(now)

        self._step_load = load
        if self._rheology is not None:
            self._rheology.adopt(now, self.time)
            self._model, load = self._rheology.model, load + self._rheology.correction

        report = Report(self._model.system.name, 0, 0.0)
        state = State(self._facets(now), now, load, self._boundary.at(self.time), report)
        convected = now if self.index == 0 else before  # as at the start of a run
        convection = self._convect(convected, max(self.time - self._step, 0))
        self._accept(state, _Level(self._facets(before), before, convection))

    def _plan(self, time: float, index: int) -> None:
        """Divide the rest of the run into steps, from step number `index` at `time`."""
        self.time, self.index = time, index
        left = (self._end - time) / self._asked
        if left > MOST_STEPS:
            raise InputError(
                f"The time step {self._asked:g} would take {left:.2g} steps to reach t = "
                f"{self._end:g}, and a run may have {MOST_STEPS:.0e}. Give a larger step or an "
                "earlier end."
            )
        count = max(math.ceil(left - 1e-6), 0)
        step = (self._end - time) / count if count else self._asked
        self.steps = index + count
        if not math.isclose(step, self._asked, rel_tol=1e-9):
            log.warning(f"The time step is shortened to {step:.6g}, so that it divides the run.")
        is_new = not math.isclose(step, self._step, rel_tol=1e-9)
        if is_new:
            self._step, self._rate = step, 1.5 * self._density / step
        if is_new or not self._statement.viscosity_is_steady:
            self._prepare(time)
        self._watchdog = Watchdog(self._model, self._step)

    def _prepare(self, time: float) -> None:
        """Set up the operator of a step that ends at this time."""
        setup, statement = self._setup, self._statement
        self._model, self._boundary = setup.model(statement, self._stopwatch, self._rate, time)
        self._rheology = setup.rheology(statement, self._model)
        terms = self._model.terms
        self._terms_digest = None if terms is None else terms.digest()
        if self._rheology is None:
            with self._stopwatch.stage("assemble"):
                _ = self._model.system.solver

    def _follow_changes(self, time: float) -> None:
        """Take up what has changed for the step that ends at this time, or refuse it."""
        model, statement = self._model, self._statement
        if self._setup.mesh_has_moved():
            raise InputError(
                "The mesh has moved during a run in time, which is not supported. Keep it fixed, "
                "or start a new run with `evolve`."
            )
        if model.terms is None and statement.viscosity_is_steady:
            return
        changed = model.terms is not None and model.terms.digest() != self._terms_digest
        if self._rheology is None and not statement.viscosity_is_steady:
            viscosity, material = statement.material(model.cells, model.basis, time)
            digests = [each and each.digest() for each in (material, model.material)]
            changed |= viscosity != model.viscosity or digests[0] != digests[1]
        if model.cells.comm.allreduce(changed, op=MPI.LOR):
            self._prepare(time)

    def _advance(self) -> None:
        time = self._end - (self.steps - self.index - 1) * self._step
        self._follow_changes(time)
        now, before = self._history()
        with self._stopwatch.stage("solve"):
            momentum = self._convection.mass(self._rate / 3 * (4 * now.unknowns - before.unknowns))
            convection = 2 * now.convection - before.convection
            load = self._load(time) + momentum - convection
            facets = 2 * now.facets - before.facets
            state = self._solve(load, time, facets, 2 * now.unknowns - before.unknowns)
            if self._model.convected_density:
                self._watchdog.model = self._model
                self._watchdog.check(state.unknowns, now.unknowns, before.unknowns, time)
            self.time, self.index = time, self.index + 1
            self._accept(state, now)
        if self.index == self.steps:
            self._flow.estimate.warn_if_large()

    def _solve(self, load: Array, time: float, facets: Array, unknowns: Array) -> State:
        """The flow at a step's end, from a guess of its facet vector and its unknowns."""
        boundary = self._boundary.at(time)

        def solve(model: Model, whole_load: Array, before: State | None) -> State:
            guess = None if before is None else before.facets
            return self._drive.linear(model, whole_load, boundary, guess, time)

        guess = State(facets, unknowns, load, boundary, Report(self._model.system.name, 0, 0.0))
        if self._rheology is None:
            state = solve(self._model, load, guess)
        else:
            state = self._rheology.solve(solve, load, time, guess)
            self._model = self._rheology.model
        self._step_load = load + self._drive.load
        return state

    def _accept(self, state: State, before: _Level) -> None:
        convection = self._convect(state.unknowns, self.time)
        self._levels = _Level(state.facets, state.unknowns, convection), before
        self._flow = Flow(self._model, state, self.time)

    def _history(self) -> tuple[_Level, _Level]:
        if self._levels is None:
            with self._model.stopwatch.stage("solve"):
                self._start()
        assert self._levels is not None
        return self._levels

    def _start(self) -> None:
        model, bubbles = self._model, self._model.basis.bubbles
        facets, unknowns = self._project()
        time, convection = 2 * self._step / 3, self._convect(unknowns, 0.0)
        load = self._load(time) + self._rate * self._convection.mass(unknowns) - convection
        euler = self._solve(load, time, facets, unknowns)
        moments = model.basis.normal_moments
        facets[:, moments:] = euler.facets[:, moments:]
        unknowns[:, bubbles:] = on_cells(model.cells, facets)
        before = _Level(
            2.5 * facets - 1.5 * euler.facets, 2.5 * unknowns - 1.5 * euler.unknowns, convection
        )
        state = State(
            facets, unknowns, load, self._boundary.at(0.0), euler.report, euler.driving_force
        )
        self._accept(state, before)
        self._flow = Flow(self._model, state, 0.0, dynamics=euler)

    def _project(self) -> tuple[Array, Array]:
        """The initial velocity, plus the potential flow that makes it fit the boundary's fluxes."""
        model = self._model
        cells, basis, space = model.cells, model.basis, model.space
        unknowns = np.zeros((cells.count, basis.size))
        if not self._initial.is_zero:
            unknowns = interpolate(cells, basis, self._initial, 0.0)
        facets, prescribed = self._facets(unknowns), self._boundary.at(0.0).velocity
        excess = np.sum(cells.outward * facets[cells.facets, 0], axis=1)
        change = np.where(space.passable, 0, prescribed[:, 0] - facets[:, 0])
        mismatch, size = total(cells.comm, [excess @ excess + change @ change, np.sum(facets**2)])
        if mismatch > 1e-24 * size:
            facets[:, 0] += Darcy(space, None, model.system.options).flow(change, -excess)
        facets[~space.passable] = prescribed[~space.passable]
        facets[:, 0] = space.forest.balanced(facets[:, 0])
        unknowns[:, basis.bubbles :] = on_cells(cells, facets)
        return facets, unknowns

    def _load(self, time: float) -> Array:
        """That of the force and of the user's linear terms: (cells, load size)."""
        terms = self._model.terms
        return self._force.at(time) + (0.0 if terms is None else terms.load())

    def _convect(self, unknowns: Array, time: float) -> Array | float:
        density = self._model.convected_density
        return (
            density * self._convection.load(unknowns, self._boundary.at(time)) if density else 0.0
        )

    def _facets(self, unknowns: Array) -> Array:
        return average(self._model.cells, self._model.basis, unknowns)
