"""The uniform force that gives a periodic flow a prescribed mean velocity.

A linear problem adds multiples of its responses to unit forces, which are kept with the operator.
With steady inertia the force is an unknown of Newton's method: one force may have several flows.
"""

import dataclasses
from weakref import WeakKeyDictionary

import numpy as np

from streamhhj.discretisation.basis import Array, quadrature
from streamhhj.discretisation.boundary_data import BoundaryValues
from streamhhj.discretisation.loads import ForceLoad, sample
from streamhhj.discretisation.percolation import NEGLIGIBLE, open_directions
from streamhhj.equations.newton import solve_steady
from streamhhj.equations.newton_iteration import Constraint
from streamhhj.equations.statement import Statement
from streamhhj.errors import InputError
from streamhhj.mesh import entities
from streamhhj.model import Model, State, System
from streamhhj.parallel import together, total
from streamhhj.problem.data import Field
from streamhhj.solution.fields import CellFields


class Drive:
    """Solves a model, with the statement's mean velocity if it has one. All is collective.

    On a periodic mesh it gives each state its `driving_force`.
    """

    def __init__(self, model: Model, statement: Statement) -> None:
        self._cells, self._statement = model.cells, statement
        self._rule = quadrature(model.cells.dim, model.basis.degree + 3)
        self._directions: Array = np.zeros((0, model.cells.dim))
        self._mean_force: Array | None = None
        if statement.mean_velocity is not None:
            if not len(model.cells.translations):
                raise InputError(
                    "A mean_velocity needs a periodic mesh. Make the mesh periodic, or give an "
                    "inlet a flow rate."
                )
            assert model.domain.enclosure is not None
            self._volume = model.domain.enclosure.volume
            self._directions = open_directions(model.space.forest)
        self._unit_loads = np.array([_uniform_load(model, each) for each in self._directions])
        self._force = np.zeros(len(self._directions))  # the last that was found, along those
        self._responses: WeakKeyDictionary[System, list[State]] = WeakKeyDictionary()

    @property
    def load(self) -> Array | float:
        """That of the force which was found last: (cells, load size)."""
        return np.tensordot(self._force, self._unit_loads, 1) if len(self._force) else 0.0

    def linear(
        self, model: Model, load: Array, boundary: BoundaryValues, guess: Array | None, time: float
    ) -> State:
        """As `Model.solve`, for the data at this time."""
        target = self._target(time)
        state = model.solve(load + self.load if len(target) else load, boundary, guess)
        if len(target):
            responses = self._responses_of(model, boundary)
            mobility = np.array([self._mean(response) for response in responses]).T
            change = np.linalg.solve(mobility, target - self._mean(state))
            self._force = self._force + change
            for weight, response in zip(change, responses, strict=True):
                state = _added(state, weight, response)
        return self._with_force(state, time)

    def steady(
        self, model: Model, load: Array, boundary: BoundaryValues, initial: CellFields | None
    ) -> State:
        """As `solve_steady`."""
        constraint = None
        if len(self._target(0.0)):
            self.linear(model, load, boundary, None, 0.0)
            constraint = Constraint(self._unit_loads, np.zeros_like(self._force))
        state = solve_steady(model, load + self.load, boundary, initial, constraint=constraint)
        if constraint is not None:
            self._force = self._force + constraint.multiples
        return self._with_force(state, 0.0)

    def _target(self, time: float) -> Array:
        """The wanted mean velocity along the open directions; empty if none is wanted."""
        field, cells = self._statement.mean_velocity, self._cells
        if field is None:
            return np.zeros(0)
        parts = sample(cells, field, np.eye(cells.dim) / 2, time, np.arange(min(cells.count, 1)))
        with together(cells.comm):
            own = [part.values[:, 0].T for part in parts]
        values = np.vstack([each for some in cells.comm.allgather(own) for each in some])
        if np.ptp(values, axis=0).any():
            raise InputError("The mean_velocity is one vector: leave x, y and z out.")
        along = self._directions @ values[0]
        across = values[0] - along @ self._directions
        if np.linalg.norm(across) > NEGLIGIBLE * np.linalg.norm(values[0]):
            raise InputError(
                f"The mean_velocity has the part {entities.position(across.round(12))}, but no "
                "path leads through the periodic sides in that direction. Leave that part out, or "
                "make the mesh periodic that way."
            )
        return along

    def _responses_of(self, model: Model, boundary: BoundaryValues) -> list[State]:
        """The flows of the unit forces, with all boundary values zero, for the stored operator."""
        if model.system not in self._responses:
            zero = np.zeros_like(boundary.load)
            at_rest = dataclasses.replace(boundary, velocity=zero, load=zero)
            unit = dataclasses.replace(model, viscosity=1.0)
            self._responses[model.system] = [unit.solve(load, at_rest) for load in self._unit_loads]
        return [
            dataclasses.replace(
                each, facets=each.facets / model.viscosity, unknowns=each.unknowns / model.viscosity
            )
            for each in self._responses[model.system]
        ]

    def _mean(self, state: State) -> Array:
        """The mean velocity along the open directions: the unit forces' work over the volume."""
        loads = self._unit_loads[:, :, : state.unknowns.shape[1]]
        return total(self._cells.comm, np.tensordot(loads, state.unknowns, 2)) / self._volume

    def _with_force(self, state: State, time: float) -> State:
        """The state with its `driving_force`, if the mesh is periodic."""
        cells, given = self._cells, self._statement.force
        if not len(cells.translations):
            return state
        if self._mean_force is None or not given.steady:
            points, weights = self._rule
            integral = np.zeros(cells.dim)
            parts = () if given.is_zero else sample(cells, given, points, time)
            with together(cells.comm):
                for part in parts:
                    integral += np.sum(part.values * part.geometry.measure(weights), axis=(1, 2))
            self._mean_force = total(cells.comm, integral) / total(cells.comm, cells.volumes.sum())
        found = self._force @ self._directions
        return dataclasses.replace(state, driving_force=self._mean_force + found)


def _uniform_load(model: Model, force: Array) -> Array:
    field = Field("driving force", force, model.cells.dim, model.cells.mesh)
    return ForceLoad(model.cells, model.basis, field).at(0.0)


def _added(state: State, weight: float, response: State) -> State:
    """`state` plus a multiple of a response. A state that took no steps reports the response's."""
    return dataclasses.replace(
        state,
        facets=state.facets + weight * response.facets,
        unknowns=state.unknowns + weight * response.unknowns,
        load=state.load + weight * response.load,
        report=state.report if state.report.iterations else response.report,
    )
