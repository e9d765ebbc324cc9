"""The linear problem that every equation comes down to.

    (rate + drag) u - mu Laplace(u) + grad p = load,   div u = 0

The operator depends on the mesh, the kinds of boundary and (rate + drag) / mu, and on nothing else.
"""

import functools
from dataclasses import dataclass

import numpy as np

from streamhhj.discretisation import slip
from streamhhj.discretisation.basis import Array, Basis
from streamhhj.discretisation.boundaries import Boundary, Selector
from streamhhj.discretisation.boundary_data import BoundaryValues
from streamhhj.discretisation.cells import Cells
from streamhhj.discretisation.mass import Mass
from streamhhj.discretisation.matrices import CellMatrices
from streamhhj.discretisation.space import StreamSpace
from streamhhj.discretisation.viscous import Viscous
from streamhhj.mesh import Domain
from streamhhj.problem.conditions import Kind
from streamhhj.progress import Stopwatch
from streamhhj.solver.linear import LinearSolver, Report
from streamhhj.solver.options import Options, release


class System:
    """The condensed operator for unit viscosity, and its solver."""

    def __init__(
        self,
        space: StreamSpace,
        boundaries: list[Boundary],
        mass: Mass,
        name: str,
        options: Options,
    ) -> None:
        self.space, self.mass, self.name, self.options = space, mass, name, options
        release(space.comm)
        self.viscous = Viscous(space.cells, space.basis)
        self.matrices = CellMatrices(space.cells, space.basis)
        self.viscous.fill(self.matrices.packed)
        self.pressure_mass = mass.add_to(self.matrices)
        if slipping := [b for b in boundaries if b.condition.kind == Kind.SLIP]:
            slip.add_curvature(self.matrices, np.sort(np.concatenate([b.slots for b in slipping])))
        for boundary in slipping:
            slip.warn_of_kinks(boundary)
        self.matrices.condense()

    @functools.cached_property
    def solver(self) -> LinearSolver:
        return LinearSolver(self.space, self.matrices, self.mass.means, self.name, self.options)


@dataclass(frozen=True)
class State:
    """A discrete velocity, with the load that it and some pressure balance."""

    facets: Array  # a facet vector
    unknowns: Array  # (cells, size)
    load: Array  # (cells, load size): the force less any inertia that is not in the operator
    boundary: BoundaryValues
    report: Report


@dataclass(frozen=True)
class Model:
    """A problem as it stood when it was solved."""

    domain: Domain
    selector: Selector
    boundaries: list[Boundary]
    system: System
    viscosity: float
    convected_density: float
    tolerance: float
    stopwatch: Stopwatch

    @property
    def space(self) -> StreamSpace:
        return self.system.space

    @property
    def cells(self) -> Cells:
        return self.space.cells

    @property
    def basis(self) -> Basis:
        return self.space.basis

    @property
    def unit(self) -> float:
        """The physical operator over the stored one."""
        return self.viscosity / self.cells.length**self.cells.dim

    def solve(self, load: Array, boundary: BoundaryValues, guess: Array | None = None) -> State:
        matrices, solver = self.system.matrices, self.system.solver
        facet_load, bubble_load = matrices.condense_load(load[:, : self.basis.size] / self.unit)
        facet_load += boundary.load / self.unit
        start = solver.lift(boundary.velocity, guess)
        facets, report = solver.solve(facet_load, start, self.tolerance)
        return State(facets, matrices.recover(facets, bubble_load), load, boundary, report)
