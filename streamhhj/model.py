"""The linear problem that every equation comes down to.

    (rate + drag) u - div(stress) + terms(u) + grad p = load,    div u = 0

The stress is mu grad u, or the symmetric 2 mu eps(u). The operator is stored in units of one
viscosity. It depends on the mesh, the kinds of boundary, and the coefficients over that viscosity,
and on nothing else.
"""

import copy
import dataclasses
import functools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from streamhhj.discretisation import slip
from streamhhj.discretisation.basis import Array, Basis, Indices
from streamhhj.discretisation.bodies import find_bodies
from streamhhj.discretisation.boundaries import Boundary, Selector
from streamhhj.discretisation.boundary_data import BoundaryValues
from streamhhj.discretisation.cells import Cells
from streamhhj.discretisation.full_matrices import AnyMatrices, FullMatrices
from streamhhj.discretisation.mass import Mass
from streamhhj.discretisation.matrices import CellMatrices
from streamhhj.discretisation.softening import Softening
from streamhhj.discretisation.space import StreamSpace
from streamhhj.discretisation.symmetric import SymmetricViscous
from streamhhj.discretisation.terms import TermMatrices, Terms
from streamhhj.discretisation.viscosity import Viscosity
from streamhhj.discretisation.viscous import Viscous
from streamhhj.errors import ConvergenceError
from streamhhj.mesh import Domain
from streamhhj.parallel import total
from streamhhj.problem.conditions import Kind, TotalPressure, Traction
from streamhhj.progress import Stopwatch
from streamhhj.solver import thin_cells
from streamhhj.solver.linear import LinearSolver, Report
from streamhhj.solver.options import Options, release

MOST_REPETITIONS = 8  # of a solve with softened cells
SOFTENED_TOLERANCE = 1e-11  # the multipliers magnify a solve's error
SETTLED, UNSETTLED = 1e-13, 1e-5  # changes of the velocity from one repetition to the next


class System:
    """The condensed operator, and its solver. Making it is collective.

    Args:
        name: That of the solver, "direct" or "iterative".
        terms: The user's, over the viscosity.
        limits: From `softening.stiffness_limits`, if any rank has a cell to soften.
        symmetric: The viscous term, if it is not that of mu grad u.
        provisional: Whether `with_viscous` will be called.

    Attributes:
        matrices: The symmetric positive part of the operator.
        operator: All of it; the same object, unless `terms` has more.
        pressure_rows: (cells, pressures - 1, size): the mass and the terms, tested with the bubbles
            that carry the pressure. None if there are neither.
    """

    def __init__(
        self,
        space: StreamSpace,
        boundaries: list[Boundary],
        mass: Mass,
        name: str,
        options: Options,
        terms: TermMatrices | None = None,
        limits: Array | None = None,
        symmetric: SymmetricViscous | None = None,
        provisional: bool = False,
    ) -> None:
        cells, basis = space.cells, space.basis
        self.space, self.mass, self.name, self.options = space, mass, name, options
        self._warned_of_pressure = False
        self.softening = None if limits is None else Softening(cells, basis, limits)
        self.viscous: Viscous | SymmetricViscous = symmetric or Viscous(
            cells, basis, self.softening, repeated=mass.has_rate
        )
        self._slipping = [b for b in boundaries if b.condition.kind == Kind.SLIP]
        for boundary in self._slipping:
            slip.warn_of_kinks(boundary)
        mass_blocks = list(mass.blocks()) if provisional else mass.blocks()
        self._other_terms = (mass_blocks, terms) if provisional else None
        self._assemble(mass_blocks, terms)

    def with_viscous(self, viscous: SymmetricViscous) -> "System":
        """A `provisional` system with another viscous term. This one gives up its solver."""
        assert self._other_terms is not None
        vars(self).pop("solver", None)
        system = copy.copy(self)
        system.viscous = viscous
        system._assemble(*self._other_terms)
        return system

    def _assemble(
        self, mass_blocks: Iterable[tuple[Indices, Array]], terms: TermMatrices | None
    ) -> None:
        """Sum the terms' cell matrices, and condense them."""
        cells, basis = self.space.cells, self.space.basis
        release(cells.comm)
        self.matrices = CellMatrices(cells, basis)
        self.viscous.fill(self.matrices)

        self.pressure_rows: Array | None = None
        for members, blocks in mass_blocks:
            self.matrices.add(members, basis.in_cell_unknowns, blocks)
            self._add_pressure_rows(members, blocks[:, len(basis.in_cell_unknowns) :])
        self._drag = self.mass.means
        if terms is not None:
            for part in terms.blocks:
                self.matrices.add(part.members, part.unknowns, part.positive)
            self._add_pressure_rows(np.arange(cells.count), terms.pressure_rows)
            self._drag = self._drag + terms.drag

        if isinstance(self.viscous, SymmetricViscous):
            self._drag = self._drag / self.viscous.means
        elif self._slipping:  # for the symmetric stress, slip is a natural condition
            slots = np.sort(np.concatenate([boundary.slots for boundary in self._slipping]))
            slip.add_curvature(self.matrices, slots)

        self.matrices.condense()
        self.operator: AnyMatrices = self.matrices
        if terms is not None and not terms.is_positive:
            self.operator = FullMatrices(self.matrices, terms.blocks)

    def _add_pressure_rows(self, members: Indices, pressure_rows: Array) -> None:
        """Add those of a term that acts on the unknowns in the cell."""
        cells, basis = self.space.cells, self.space.basis
        if self.pressure_rows is None:
            self.pressure_rows = np.zeros((cells.count, basis.pressures - 1, basis.size))
        rows = np.ix_(members, np.arange(basis.pressures - 1), basis.in_cell_unknowns)
        self.pressure_rows[rows] += pressure_rows

    @functools.cached_property
    def solver(self) -> LinearSolver:
        """It is set up when first asked for."""
        try:
            return self._make_solver(self.name)
        except ConvergenceError as error:
            return self._direct_solver_after(error, self.name)

    def solve(
        self, load: Array, prescribed: Array, guess: Array | None, tolerance: float
    ) -> tuple[Array, Report]:
        """The facet vector with the `prescribed` values that balances a condensed load."""
        while True:
            solver = self.solver
            try:
                facets, report = solver.solve(load, solver.lift(prescribed, guess), tolerance)
            except ConvergenceError as error:
                self.solver = self._direct_solver_after(error, solver.name)
            else:
                thin_cells.check_round_off(self.matrices, facets)
                if not self._warned_of_pressure and self.softening is None:
                    self._warned_of_pressure = thin_cells.warn_of_pressure(self.space.cells, report)
                return facets, report

    def _make_solver(self, name: str) -> LinearSolver:
        bodies = None
        if name == "iterative" and isinstance(self.viscous, SymmetricViscous):
            bodies = find_bodies(self.space, self.viscous.viscosity)
        return LinearSolver(
            self.space, self.matrices, self._drag, name, self.options, self.operator, bodies
        )

    def _direct_solver_after(self, error: ConvergenceError, failed: str) -> LinearSolver:
        """Stand in for an iterative solver that thin cells have defeated; or raise."""
        thin_cells.allow_direct_solver(self.space, error, failed)
        try:
            return self._make_solver("direct")
        except ConvergenceError as second:
            return self._direct_solver_after(second, "direct")


@dataclass(frozen=True)
class State:
    """A discrete velocity, with the load that it and some pressure balance."""

    facets: Array  # a facet vector
    unknowns: Array  # (cells, size)
    load: Array  # (cells, load size): the force, less any term that is not in the operator
    boundary: BoundaryValues
    report: Report
    driving_force: Array | None = None  # on a periodic mesh, the mean of the force


@dataclass(frozen=True)
class Model:
    """A problem as it stood when it was solved.

    Attributes:
        viscosity: The unit of the stored operator. With the stress mu grad u it is mu.
        material: The viscosity at each point, if the stress is the symmetric one.
        regions: This rank's cells in each region that has fluid.
        convected_density: rho, or zero if there is no convection.
        tolerance: That of each linear solve.
        solver_is_chosen: Whether the user named the solver, so that no other may stand in for it.
    """

    domain: Domain
    selector: Selector
    boundaries: list[Boundary]
    system: System
    viscosity: float
    convected_density: float
    tolerance: float
    stopwatch: Stopwatch
    terms: Terms | None = None
    in_time: bool = False
    density: float = 1.0
    solver_is_chosen: bool = False
    material: Viscosity | None = None
    regions: Mapping[str, Indices] = dataclasses.field(default_factory=dict)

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
    def is_symmetric(self) -> bool:
        """Whether the stress is 2 mu eps(u)."""
        return self.material is not None

    @property
    def cell_viscosities(self) -> Array | float:
        """One for each cell, or one for all."""
        return self.viscosity if self.material is None else self.material.means

    @property
    def unit(self) -> float:
        """The physical operator over the stored one."""
        return self.viscosity / self.cells.length**self.cells.dim

    @functools.cached_property
    def boundary_by_name(self) -> dict[str, Boundary]:
        return {boundary.name: boundary for boundary in self.boundaries}

    @functools.cached_property
    def total_pressure_slots(self) -> Indices:
        """The cells' sides on boundaries of the type `TotalPressure`."""
        parts = [b.slots for b in self.boundaries if isinstance(b.condition, TotalPressure)]
        return np.concatenate([np.zeros(0, dtype=np.intp), *parts])

    @functools.cached_property
    def traction_slots(self) -> Indices:
        """The cells' sides on boundaries of the type `Traction`."""
        parts = [b.slots for b in self.boundaries if isinstance(b.condition, Traction)]
        return np.concatenate([np.zeros(0, dtype=np.intp), *parts])

    def solve(self, load: Array, boundary: BoundaryValues, guess: Array | None = None) -> State:
        """The state for a (cells, load size) load. `guess` is a facet vector. Collective."""
        softening = self.system.softening
        if softening is None:
            return self._solve_once(load, boundary, guess, self.tolerance)

        tolerance = min(self.tolerance, SOFTENED_TOLERANCE)
        state = self._solve_once(load, boundary, guess, tolerance)
        stresses, iterations, change = None, state.report.iterations, np.inf
        normal = self.basis.normal
        for _ in range(MOST_REPETITIONS):
            stresses = softening.next_stresses(state.unknowns, stresses)
            before, last_change = state.unknowns[:, normal], change
            lagged = self.unit * softening.load(stresses)
            state = self._solve_once(load + lagged, boundary, state.facets, tolerance)
            iterations += state.report.iterations
            moments = state.unknowns[:, normal] - before, before
            sizes = [abs(values).max(initial=0) for values in moments]
            difference, size = total(self.cells.comm, sizes, MPI.MAX)
            change = difference / size if size else 0.0
            if change < SETTLED or change > last_change / 2:
                break
        if not change < UNSETTLED:
            raise thin_cells.refusal(self.cells, "the stress in it does not settle")
        report = dataclasses.replace(state.report, iterations=iterations)
        return dataclasses.replace(state, report=report)

    def _solve_once(
        self, load: Array, boundary: BoundaryValues, guess: Array | None, tolerance: float
    ) -> State:
        operator = self.system.operator
        facet_load, bubble_load = operator.condense_load(load)
        facet_load += boundary.load
        facet_load /= self.unit
        bubble_load /= self.unit
        facets, report = self.system.solve(facet_load, boundary.velocity, guess, tolerance)
        return State(facets, operator.recover(facets, bubble_load), load, boundary, report)
