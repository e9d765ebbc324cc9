"""The problems that users state."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import dolfinx
import numpy as np
from mpi4py import MPI

from streamhhj.discretisation import slip
from streamhhj.discretisation.basis import reference_basis
from streamhhj.discretisation.boundaries import Boundary, Selector
from streamhhj.discretisation.boundary_data import BoundaryData
from streamhhj.discretisation.cells import Cells
from streamhhj.discretisation.loads import force_load
from streamhhj.discretisation.mass import Mass
from streamhhj.discretisation.space import StreamSpace
from streamhhj.equations.evolution import Evolution
from streamhhj.equations.newton import solve_steady
from streamhhj.errors import InputError
from streamhhj.flow import Flow
from streamhhj.mesh import Domain
from streamhhj.model import Model, System
from streamhhj.native import kernels
from streamhhj.parallel import on_root, together
from streamhhj.problem.conditions import Condition
from streamhhj.problem.data import Field
from streamhhj.problem.settings import Solver, checked_degree, positive
from streamhhj.progress import Stopwatch, log
from streamhhj.solution.forces import checked_point
from streamhhj.solution.probes import locate
from streamhhj.solver import capacity
from streamhhj.solver.options import Options


class Stokes:
    """rho du/dt - mu Laplace(u) + drag u + grad p = f and div u = 0.

    Data may be numbers, functions f(x) or f(x, t) of points x (3, n), formulas, UFL expressions,
    `Constant`s or `Function`s; vectors also lists of those. Every argument but `domain` and
    `degree` is an attribute that may be changed between solves. The operator and its preconditioner
    are kept for as long as the kinds of boundary and drag / viscosity are. All methods are
    collective.

    Args:
        domain: A `Domain`, a DOLFINx mesh, or a pair of a mesh and its facets' `MeshTags`.
        viscosity: The dynamic viscosity mu.
        degree: The degree k of the stream function; the velocity has k - 1 and the pressure k - 2.
        force: The force for each volume, f.
        boundaries: Conditions by name, tag or tuple of those. With none, all is a wall.
        drag: Brinkman's coefficient, at least zero.
        density: rho.
        solver: A `Solver`, or its name.
    """

    _convected: ClassVar[bool] = False

    def __init__(
        self,
        domain: Domain | dolfinx.mesh.Mesh | tuple[dolfinx.mesh.Mesh, dolfinx.mesh.MeshTags],
        *,
        viscosity: Any,
        degree: int = 3,
        force: Any = None,
        boundaries: Mapping[Any, Condition] | None = None,
        drag: Any = None,
        density: Any = 1.0,
        solver: Solver | str = "auto",
    ) -> None:
        self.stopwatch = Stopwatch()
        self._domain, self._degree = _as_domain(domain), checked_degree(degree)
        self.viscosity, self.density, self.force, self.drag = viscosity, density, force, drag
        self.boundaries, self.solver = dict(boundaries or {}), solver
        positive("viscosity", viscosity), positive("density", density)
        with self.stopwatch.stage("assemble"):
            self._cells = Cells(self._domain.mesh)
            self._basis = reference_basis(self._cells.dim, self._degree)
            self._selector = Selector(self._domain, self._cells)
            self._select()
        self._system: System | None = None

    @property
    def domain(self) -> Domain:
        return self._domain

    @property
    def degree(self) -> int:
        return self._degree

    @property
    def boundary_names(self) -> list[str]:
        return [boundary.name for boundary in self._select()]

    def check_probes(self, probes: Mapping[str, Sequence[float]]) -> None:
        """Raise `InputError` now, not after the solve, if a named point is outside the domain."""
        for name, point in probes.items():
            locate(self._cells, point, name)

    def solve(self) -> Flow:
        """The steady flow. Raises `ConvergenceError` rather than return an inaccurate one."""
        if self._system is not None:
            self.stopwatch = Stopwatch()
        force = self._field("force", self.force, self._cells.dim)
        model, data = self._prepare(rate=0.0)
        with self.stopwatch.stage("assemble"):
            boundary = data.at(0.0)
            load = force_load(self._cells, self._basis, force, 0.0)
            solver = model.system.solver
        log.info(f"Solving for {model.space.unknowns:,} unknowns ({solver.name})")
        with self.stopwatch.stage("solve"):
            state = model.solve(load, boundary)
            if self._convected:
                state = solve_steady(model, state)
            flow = Flow(model, state)
            _ = flow.velocity
        model.system.options.warn_of_unread()
        return flow

    def evolve(self, step: float, end: float, initial: Any = None) -> Evolution:
        """The flow in time, from the velocity `initial` (rest by default) at t = 0."""
        force = self._field("force", self.force, self._cells.dim)
        start = self._field("initial velocity", initial, self._cells.dim)
        return Evolution(self._prepare, positive("density", self.density), force, start, step, end)

    def _prepare(self, rate: float) -> tuple[Model, BoundaryData]:
        cells, basis, comm = self._cells, self._basis, self._cells.comm
        viscosity, density = (
            positive("viscosity", self.viscosity),
            positive("density", self.density),
        )
        settings = self.solver if isinstance(self.solver, Solver) else Solver(self.solver)
        size = cells.dim, self._degree, cells.global_count
        name = capacity.choose(settings.name, *size, repeated=rate > 0)
        capacity.check(comm, "newton" if self._convected and not rate else name, *size)
        options = Options(settings.petsc)
        with self.stopwatch.stage("compile"):
            on_root(comm, lambda: bool(kernels()))
            with together(comm):
                kernels()
        with self.stopwatch.stage("assemble"):
            boundaries = self._select()
            kinds, system = self._selector.kinds(boundaries), self._system
            same = system is not None and np.array_equal(kinds, system.space.kinds)
            if system is not None and comm.allreduce(same, op=MPI.LAND):
                space = system.space
            else:
                space, system = StreamSpace(cells, basis, kinds), None
            data = BoundaryData(space, boundaries)
            mass = Mass(cells, basis, self._field("drag", self.drag, 1), rate, viscosity)
            slip.check_uniqueness(space, boundaries, mass.means)
            if system is None or not (
                mass.same_as(system.mass)
                and (name, options.user) == (system.name, system.options.user)
            ):
                log.info(f"Assembling {cells.global_count:,} cells at degree {self._degree}")
                options.warn_of_short_names()
                self._system = system = None  # to free its memory first
                self._system = system = System(space, boundaries, mass, name, options)
        # Errors add up over the time steps.
        tolerance = settings.tolerance / (100 if rate else 1)
        setting = viscosity, density * self._convected, tolerance, self.stopwatch
        return Model(self._domain, self._selector, boundaries, system, *setting), data

    def _select(self) -> list[Boundary]:
        boundaries = self._selector.boundaries(self.boundaries, self._basis)
        for boundary in boundaries:
            if (about := boundary.condition.torque_about) is not None:
                checked_point(about, self._cells.dim, f"torque_about of boundary '{boundary.name}'")
        return boundaries

    def _field(self, name: str, value: Any, size: int) -> Field:
        return Field(name, value, size, self._domain.mesh)


class NavierStokes(Stokes):
    """`Stokes` with the convection rho (u.grad)u.

    `solve` uses Newton's method with a direct solver, and raises the density from zero in as many
    stages as it needs.
    """

    _convected = True


def _as_domain(given: Any) -> Domain:
    if isinstance(given, Domain):
        return given
    parts = given if isinstance(given, tuple | list) else (given,)
    if not parts or not isinstance(parts[0], dolfinx.mesh.Mesh) or len(parts) > 2:
        raise InputError(
            f"The domain is a {type(given).__name__}. Give what read_mesh or box returns, a "
            "DOLFINx mesh, or a pair of a mesh and its facet tags."
        )
    return Domain.from_meshtags(*parts)
