"""From a problem's arguments to its `Model`, keeping what the last one had in common with it."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI

from streamhhj.discretisation.basis import Array, reference_basis
from streamhhj.discretisation.boundaries import Boundary, Selector
from streamhhj.discretisation.boundary_data import BoundaryData
from streamhhj.discretisation.cells import Cells
from streamhhj.discretisation.mass import Mass
from streamhhj.discretisation.rigid import check_uniqueness
from streamhhj.discretisation.softening import THIN, sealed_facets, stiffness_limits
from streamhhj.discretisation.space import StreamSpace
from streamhhj.discretisation.terms import Terms
from streamhhj.mesh import Domain
from streamhhj.model import Model, System
from streamhhj.native import kernels
from streamhhj.parallel import on_root, together
from streamhhj.problem.conditions import BoundaryCondition
from streamhhj.problem.data import Field
from streamhhj.problem.settings import Solver
from streamhhj.progress import Stopwatch, log
from streamhhj.solution.forces import checked_point
from streamhhj.solver import capacity
from streamhhj.solver.options import Options


@dataclass(frozen=True)
class Statement:
    """A problem's arguments at one moment, checked. They mean what those of `Stokes` do."""

    viscosity: float
    density: float
    convected: bool
    force: Field
    drag: Field
    terms: Callable[..., Any] | None
    boundaries: Mapping[Any, BoundaryCondition]
    solver: Solver


class Setup:
    """A domain's cells at one degree, and the last operator on them. All is collective."""

    def __init__(self, domain: Domain, degree: int) -> None:
        self.domain = domain
        self.cells = Cells(domain.mesh)
        self.basis = reference_basis(self.cells.dim, degree)
        self.selector = Selector(domain, self.cells)
        self._coordinates = _digest(domain.mesh.geometry.x)
        self._system: System | None = None
        self._system_key: tuple = ()

    def mesh_has_moved(self) -> bool:
        """Whether the mesh's coordinates are no longer those that the cells were made from."""
        moved = _digest(self.domain.mesh.geometry.x) != self._coordinates
        return self.cells.comm.allreduce(moved, op=MPI.LOR)

    def boundaries(self, conditions: Mapping[Any, BoundaryCondition]) -> list[Boundary]:
        """The facets of each condition."""
        boundaries = self.selector.boundaries(conditions, self.basis)
        for boundary in boundaries:
            if (about := boundary.condition.torque_about) is not None:
                checked_point(about, self.cells.dim, f"torque_about of boundary '{boundary.name}'")
        return boundaries

    def model(
        self, statement: Statement, stopwatch: Stopwatch, rate: float = 0.0
    ) -> tuple[Model, BoundaryData]:
        """The linear problem and its boundary data. `rate` is a time step's mass coefficient."""
        cells, basis, comm = self.cells, self.basis, self.cells.comm
        is_nonlinear = statement.convected and not rate
        name = capacity.plan(cells, basis.degree, statement.solver.name, rate > 0, is_nonlinear)
        with stopwatch.stage("compile"):
            on_root(comm, lambda: bool(kernels()))
            with together(comm):
                kernels()
        with stopwatch.stage("assemble"):
            boundaries = self.boundaries(statement.boundaries)
            data = BoundaryData(self._space(boundaries), boundaries)
            mass = Mass(cells, basis, statement.drag, rate, statement.viscosity)
            terms = None if statement.terms is None else Terms(cells, basis, statement.terms)
            system = self._find_system(statement, data, mass, terms, name)
        model = Model(
            self.domain,
            self.selector,
            boundaries,
            system,
            statement.viscosity,
            convected_density=statement.density if statement.convected else 0.0,
            # Errors add up over the time steps.
            tolerance=statement.solver.tolerance / (100 if rate else 1),
            stopwatch=stopwatch,
            terms=terms,
            in_time=rate > 0,
        )
        return model, data

    def _space(self, boundaries: list[Boundary]) -> StreamSpace:
        """The last space if the kinds of boundary are the same, and else a new one."""
        kinds, system = self.selector.kinds(boundaries), self._system
        same = system is not None and np.array_equal(kinds, system.space.kinds)
        if system is not None and self.cells.comm.allreduce(same, op=MPI.LAND):
            return system.space
        self._system = None
        return StreamSpace(self.cells, self.basis, kinds)

    def _find_system(
        self, statement: Statement, data: BoundaryData, mass: Mass, terms: Terms | None, name: str
    ) -> System:
        """The last system if nothing in it has changed, and else a new one."""
        cells, space = self.cells, data.space
        options = Options(statement.solver.petsc)
        limits = self._stiffness_limits(data, mass)
        bilinear = terms if terms is not None and terms.is_bilinear else None
        key = (
            name,
            options.user,
            mass.digest,
            bilinear and (bilinear.digest(), statement.viscosity),
            None if limits is None else _digest(limits),
        )
        if self._system is not None and cells.comm.allreduce(key == self._system_key, op=MPI.LAND):
            return self._system

        self._system = None  # to free its memory first
        log.info(f"Assembling {cells.global_count:,} cells at degree {self.basis.degree}")
        options.warn_of_short_names()
        held = mass.means > 0
        matrices = None
        if bilinear is not None:
            matrices = bilinear.matrices(cells.length**cells.dim / statement.viscosity)
            held |= matrices.acts
        check_uniqueness(space, data.boundaries, held)
        self._system = System(space, data.boundaries, mass, name, options, matrices, limits)
        self._system_key = key
        return self._system

    def _stiffness_limits(self, data: BoundaryData, mass: Mass) -> Array | None:
        """Those of `softening`; None if no rank has a cell that needs one."""
        cells = self.cells
        if cells.largest_aspect_ratio <= THIN:
            return None
        walls = sealed_facets(data.space, data.at(0.0).velocity)
        limits = stiffness_limits(cells, walls, mass.means)
        return limits if cells.comm.allreduce(np.isfinite(limits).any(), op=MPI.LOR) else None


def _digest(values: Array) -> bytes:
    return hashlib.sha1(np.ascontiguousarray(values), usedforsecurity=False).digest()
