"""The problems that users state."""

import copy
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

from streamhhj.discretisation.basis import Array, Indices
from streamhhj.discretisation.boundary_data import BoundaryValues
from streamhhj.discretisation.loads import ForceLoad
from streamhhj.discretisation.matrices import average
from streamhhj.discretisation.regions import ByRegion, fluid_domain, pieces, select_regions
from streamhhj.equations import adaptation
from streamhhj.equations.drive import Drive
from streamhhj.equations.evolution import Evolution
from streamhhj.equations.initial import check_initial, starting_flow
from streamhhj.equations.rheology import Rheology
from streamhhj.equations.setup import Setup
from streamhhj.equations.statement import Statement
from streamhhj.errors import InputError
from streamhhj.flow import Flow
from streamhhj.mesh import Domain, as_domain
from streamhhj.model import Model, State
from streamhhj.problem.conditions import BoundaryCondition
from streamhhj.problem.data import Field
from streamhhj.problem.regions import Region
from streamhhj.problem.settings import Solver, checked_degree, positive
from streamhhj.problem.viscosity import STRESSES, as_viscosity
from streamhhj.progress import Stopwatch, log
from streamhhj.solution.fields import CellFields
from streamhhj.solution.probes import locate
from streamhhj.solver.linear import Report


class Stokes:
    """rho du/dt - div(2 mu eps(u)) + drag u + terms + grad p = f and div u = 0.

    Data may be numbers, functions f(x) or f(x, t) of points x (3, n), formulas, UFL expressions,
    `Constant`s or `Function`s; vectors also lists of those. Every argument but `domain` and
    `degree` is an attribute that may be changed between solves, and the mesh may be moved. The
    operator and its preconditioner are kept for as long as nothing in them changes. All methods are
    collective.

    Args:
        domain: A `Domain`, a DOLFINx mesh, a pair of a mesh and its facets' `MeshTags`, or what
            `dolfinx.io.gmsh` returns.
        viscosity: The dynamic viscosity mu: data, or a formula or function of `shear_rate`.
        degree: The degree k of the stream function; the velocity has k - 1 and the pressure k - 2.
        force: The force for each volume, f.
        boundaries: Conditions by name, tag or tuple of those. With none, all is a wall.
        drag: Brinkman's coefficient, at least zero.
        density: rho.
        solver: A `Solver`, or its name.
        terms: A function of the trial and test velocities u and v. It returns a UFL form, bilinear
            or linear or both, that joins the left side of the momentum equation.
        stress: "gradient" for mu grad u, "symmetric" for 2 mu eps(u), or "auto": the first if mu is
            uniform and no boundary is a `Traction`.
        regions: A `Region` by name or tag. Solid ones, and walls on interior facets, make
            `domain` a new mesh, and cannot be changed later.
        mean_velocity: On a periodic mesh, the mean of u over a whole period, solids included. A
            uniform force that gives it is found, and added to `force`. It may depend on time.
    """

    _convected: ClassVar[bool] = False

    def __init__(
        self,
        domain: Any,
        *,
        viscosity: Any,
        degree: int = 3,
        force: Any = None,
        boundaries: Mapping[Any, BoundaryCondition] | None = None,
        drag: Any = None,
        density: Any = 1.0,
        solver: Solver | str = "auto",
        terms: Callable[..., Any] | None = None,
        stress: str = "auto",
        regions: Mapping[Any, Region] | None = None,
        mean_velocity: Any = None,
    ) -> None:
        self.stopwatch = Stopwatch()
        self._degree = checked_degree(degree)
        self.regions = dict(regions or {})
        self._domain = fluid_domain(as_domain(domain), self.regions, boundaries or {})
        self._solids = _solids(self.regions)
        self.viscosity, self.density, self.force, self.drag = viscosity, density, force, drag
        self.boundaries, self.solver, self.terms = dict(boundaries or {}), solver, terms
        self.stress, self.mean_velocity = _checked_stress(stress), mean_velocity
        as_viscosity("viscosity", viscosity, self._domain.mesh)
        positive("density", density)
        self._has_run = False
        with self.stopwatch.stage("assemble"):
            self._setup = Setup(self._domain, self._degree, list(self._solids))
            self._setup.boundaries(self.boundaries)
            select_regions(self._domain, self.regions)

    @property
    def domain(self) -> Domain:
        return self._domain

    @property
    def degree(self) -> int:
        return self._degree

    @property
    def setup(self) -> Setup:
        """For the package's own use: the cells, as the mesh is now, and the last operator."""
        if self._setup.mesh_has_moved():
            with self.stopwatch.stage("assemble"):
                self._setup = self._setup.after_move()
        return self._setup

    @property
    def boundary_names(self) -> list[str]:
        return [boundary.name for boundary in self.setup.boundaries(self.boundaries)]

    def check_probes(self, probes: Mapping[str, Sequence[float]]) -> None:
        """Raise `InputError` now, not after the solve, if a named point is outside the domain."""
        cells = self.setup.cells
        for name, point in probes.items():
            locate(cells, point, name)

    def solve(self, initial: Flow | None = None, *, warn: bool = True) -> Flow:
        """The steady flow. Raises `ConvergenceError` rather than return an inaccurate one.

        Newton's method, where it is needed, starts from the flow `initial` if one is given. Its
        degree, Reynolds number and mesh may differ. With `warn`, a large error estimate draws a
        warning.
        """
        if initial is not None and not isinstance(initial, Flow):
            raise InputError(f"`initial` is a {type(initial).__name__}. Give an earlier Flow.")
        if self._has_run:
            self.stopwatch = Stopwatch()
        self._has_run = True
        statement = self._statement()
        setup = self.setup
        model, data = setup.model(statement, self.stopwatch)
        rheology = setup.rheology(statement, model)
        with self.stopwatch.stage("assemble"):
            boundary = data.at(0.0)
            load = ForceLoad(model.cells, model.basis, statement.force).at(0.0)
            if model.terms is not None:
                load = load + model.terms.load()
            drive = Drive(model, statement)
            if not self._convected and rheology is None:
                _ = model.system.solver
        log.info(f"Solving for {model.space.unknowns:,} unknowns ({model.system.name})")
        with self.stopwatch.stage("solve"):
            start = None if initial is None else initial.fields
            if rheology is not None:
                state = _solve_with_shear(rheology, drive, load, boundary, start)
                model = rheology.model
            elif self._convected:
                state = drive.steady(model, load, boundary, start)
            else:
                state = drive.linear(model, load, boundary, None, 0.0)
            flow = Flow(model, state)
            _ = flow.velocity
        if warn:
            flow.estimate.warn_if_large()
        model.system.options.warn_of_unread()
        return flow

    def adapt(
        self,
        tolerance: float,
        max_cells: int = adaptation.MAX_CELLS,
        update: Callable[["Stokes"], None] | None = None,
    ) -> Flow:
        """The steady flow, on a mesh that is refined until `error_estimate` meets the tolerance.

        This problem stays as it is. The flow has the last mesh as its `domain`, and the `rounds`.

        Args:
            max_cells: No refined mesh has more. If that ends the run, a warning says so.
            update: Called with each round's problem before it is solved. It must set again any
                data that are UFL or Functions, on that problem's `domain.mesh`.
        """
        adaptation.check_goal(tolerance, max_cells)
        solver = self._solver()
        solver = dataclasses.replace(solver, tolerance=min(solver.tolerance, tolerance / 100))

        def solve(problem: Stokes, initial: Flow | None) -> Flow:
            problem.solver = solver
            if update is not None:
                update(problem)
            return problem.solve(initial, warn=False)

        def solve_on(
            domain: Domain, boundaries: Mapping[Any, Any], regions: Mapping[Any, Any], last: Flow
        ) -> Flow:
            problem = copy.copy(first)
            problem._domain, problem._has_run = domain, False
            problem.boundaries, problem.regions = dict(boundaries), dict(regions)
            with problem.stopwatch.stage("assemble"):
                problem._setup = Setup(domain, self._degree, list(self._solids))
            return solve(problem, last)

        first = copy.copy(self)
        flow = solve(first, None)
        arguments = first.boundaries, first.regions, solve_on, tolerance, max_cells
        return adaptation.refine_until(flow, *arguments)

    def evolve(self, step: float, end: float, initial: Any = None) -> Evolution:
        """The flow in time, from the velocity `initial` (rest by default) at t = 0."""
        self._has_run = True
        mesh = self._domain.mesh
        start = Field("initial velocity", initial, mesh.topology.dim, mesh)
        return Evolution(self.setup, self._statement(), self.stopwatch, start, step, end)

    def _solver(self) -> Solver:
        return self.solver if isinstance(self.solver, Solver) else Solver(self.solver)

    def _statement(self) -> Statement:
        mesh, count = self._domain.mesh, self._setup.cells.count
        regions = select_regions(self._domain, self.regions)
        if _solids(self.regions) != self._solids:
            raise InputError("The solid regions cannot be changed. Make a new problem.")

        def by_region[T](name: str, make: Callable[[str, Any], T]) -> list[tuple[Indices, T]]:
            replacements = [
                (regions[str(key)], make(f"{name} of region '{key}'", getattr(region, name)))
                for key, region in self.regions.items()
                if getattr(region, name) is not None
            ]
            return pieces(count, make(name, getattr(self, name)), replacements)

        def field(name: str, size: int) -> Field:
            parts = by_region(name, lambda label, value: Field(label, value, size, mesh))
            return ByRegion(parts) if len(parts) > 1 else parts[0][1]

        mean_velocity = None
        if self.mean_velocity is not None:
            mean_velocity = Field("mean_velocity", self.mean_velocity, mesh.topology.dim, mesh)
        return Statement(
            viscosity=by_region("viscosity", lambda label, value: as_viscosity(label, value, mesh)),
            stress=_checked_stress(self.stress),
            regions=regions,
            density=positive("density", self.density),
            convected=self._convected,
            force=field("force", mesh.topology.dim),
            drag=field("drag", 1),
            terms=self.terms,
            boundaries=dict(self.boundaries),
            solver=self._solver(),
            mean_velocity=mean_velocity,
        )


class NavierStokes(Stokes):
    """`Stokes` with the convection rho (u.grad)u.

    `solve` uses Newton's method, and raises the density from zero in as many stages as it needs.
    """

    _convected = True


def _solids(regions: Mapping[Any, Region]) -> dict[str, Region]:
    return {str(key): region for key, region in regions.items() if region.solid}


def _checked_stress(stress: Any) -> str:
    if not isinstance(stress, str) or stress not in STRESSES:
        raise InputError(f"There is no stress {stress!r}. Use auto, gradient or symmetric.")
    return stress


def _solve_with_shear(
    rheology: Rheology,
    drive: Drive,
    load: Array,
    boundary: BoundaryValues,
    initial: CellFields | None,
) -> State:
    """The steady flow. With inertia, each step of the `rheology` is a flow with inertia."""

    def solve(model: Model, whole_load: Array, before: State | None) -> State:
        if model.convected_density:
            start = None if before is None else CellFields(model, before)
            return drive.steady(model, whole_load, boundary, start)
        guess = None if before is None else before.facets
        return drive.linear(model, whole_load, boundary, guess, 0.0)

    model, start = rheology.model, None
    if initial is not None:
        check_initial(model, initial)
        unknowns, _ = starting_flow(model, boundary, initial)
        facets = average(model.cells, model.basis, unknowns)
        start = State(facets, unknowns, load, boundary, Report(model.system.name, 0, 0.0))
    return rheology.solve(solve, load, 0.0, start)
