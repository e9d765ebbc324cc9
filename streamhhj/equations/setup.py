"""From a problem's arguments to its `Model`, keeping what the last one had in common with it."""

import hashlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from streamhhj.discretisation.basis import Array, reference_basis
from streamhhj.discretisation.boundaries import Boundary, Selector
from streamhhj.discretisation.boundary_data import BoundaryData
from streamhhj.discretisation.cells import Cells
from streamhhj.discretisation.mass import Mass
from streamhhj.discretisation.rigid import check_uniqueness
from streamhhj.discretisation.shear_dependent import ShearDependent
from streamhhj.discretisation.softening import THIN, sealed_facets, stiffness_limits
from streamhhj.discretisation.space import StreamSpace
from streamhhj.discretisation.strain import Strains
from streamhhj.discretisation.symmetric import SymmetricViscous
from streamhhj.discretisation.terms import Terms
from streamhhj.discretisation.viscosity import Viscosity
from streamhhj.equations.rheology import Rheology
from streamhhj.equations.statement import Statement
from streamhhj.errors import InputError
from streamhhj.mesh import Domain
from streamhhj.model import Model, System
from streamhhj.native import kernels
from streamhhj.parallel import on_root, together
from streamhhj.problem.conditions import BoundaryCondition, Pressure
from streamhhj.progress import Stopwatch, log
from streamhhj.solution.forces import checked_point
from streamhhj.solver import capacity
from streamhhj.solver.options import Options

LOOSE_CONTRAST = 100  # at degree 2 in 3D, a stiffer part of the fluid is as if free of its walls


class Setup:
    """A domain's cells at one degree, and the last operator on them. All is collective.

    `solids` are the names of the regions that were taken out of the domain.
    """

    def __init__(self, domain: Domain, degree: int, solids: Sequence[str] = ()) -> None:
        self.domain, self._solids = domain, solids
        self.cells = Cells(domain.mesh, domain.translations)
        self.basis = reference_basis(self.cells.dim, degree)
        self.selector = Selector(domain, self.cells)
        self._coordinates = _digest(domain.mesh.geometry.x)
        self._last_space: StreamSpace | None = None
        self._space_key: tuple = ()
        self._strains: Strains | None = None
        self._system: System | None = None
        self._system_key: tuple = ()

    def mesh_has_moved(self) -> bool:
        """Whether the mesh's coordinates are no longer those that the cells were made from."""
        moved = _digest(self.domain.mesh.geometry.x) != self._coordinates
        return self.cells.comm.allreduce(moved, op=MPI.LOR)

    def after_move(self) -> "Setup":
        """A new one for the mesh as it is now. Its periodic sides must still match."""
        moved = Setup(self.domain, self.basis.degree, self._solids)
        unpaired = len(moved.selector.slots) - len(self.selector.slots)
        if self.cells.comm.allreduce(unpaired):
            raise InputError(
                "The mesh has moved so that its periodic sides no longer match. Move them alike, "
                "or make a new problem on `domain.periodic(...)`."
            )
        return moved

    def boundaries(self, conditions: Mapping[Any, BoundaryCondition]) -> list[Boundary]:
        """The facets of each condition."""
        boundaries = self.selector.boundaries(conditions, self.basis, self._solids)
        for boundary in boundaries:
            if (about := boundary.condition.torque_about) is not None:
                checked_point(about, self.cells.dim, f"torque_about of boundary '{boundary.name}'")
        return boundaries

    def model(
        self, statement: Statement, stopwatch: Stopwatch, rate: float = 0.0, time: float = 0.0
    ) -> tuple[Model, BoundaryData]:
        """The linear problem and its boundary data. `rate` is a time step's mass coefficient.

        The viscosity is that at the `time`, and at the shear rate 1.
        """
        cells, basis, comm = self.cells, self.basis, self.cells.comm
        is_repeated = rate > 0 and (cells.dim == 2 or statement.viscosity_is_steady)
        is_nonlinear = statement.convected and not rate
        name = capacity.plan(cells, basis.degree, statement.solver.name, is_repeated, is_nonlinear)
        with stopwatch.stage("compile"):
            on_root(comm, lambda: bool(kernels()))
            with together(comm):
                kernels()
        with stopwatch.stage("assemble"):
            boundaries = self.boundaries(statement.boundaries)
            viscosity, material = statement.material(cells, basis, time)
            data = BoundaryData(self._space(boundaries, material is not None), boundaries)
            mass = Mass(cells, basis, statement.drag, rate, viscosity)
            terms = None if statement.terms is None else Terms(cells, basis, statement.terms)
            system = self._find_system(statement, data, mass, terms, name, viscosity, material)
        model = Model(
            self.domain,
            self.selector,
            boundaries,
            system,
            viscosity,
            convected_density=statement.density if statement.convected else 0.0,
            # Errors add up over the time steps.
            tolerance=statement.solver.tolerance / (100 if rate else 1),
            stopwatch=stopwatch,
            terms=terms,
            in_time=rate > 0,
            density=statement.density,
            solver_is_chosen=statement.solver.name != "auto",
            material=material,
            regions=statement.regions,
        )
        return model, data

    def rheology(self, statement: Statement, model: Model) -> Rheology | None:
        """What solves the model if its viscosity depends on the shear rate."""
        if not statement.depends_on_shear:
            return None
        assert self._strains is not None
        with model.stopwatch.stage("assemble"):
            term = ShearDependent(self._strains, statement.viscosity)
        return Rheology(model, term, statement.solver.tolerance)

    def _space(self, boundaries: list[Boundary], symmetric: bool) -> StreamSpace:
        """The last space if the boundaries prescribe the same unknowns, and else a new one."""
        cells, kinds = self.cells, self.selector.kinds(boundaries)
        normal_only = np.zeros(len(kinds), dtype=bool)
        if symmetric:
            slots = [b.slots for b in boundaries if isinstance(b.condition, Pressure)]
            facets = cells.facets.ravel()[np.concatenate([np.zeros(0, dtype=np.intp), *slots])]
            normal_only = cells.facet_halo.accumulate(facets) > 0
        key = _digest(kinds), _digest(normal_only)
        if self._last_space is None or cells.comm.allreduce(key != self._space_key, op=MPI.LOR):
            self._system = None
            self._last_space = StreamSpace(cells, self.basis, kinds, normal_only)
            self._space_key = key
        return self._last_space

    def _find_system(
        self,
        statement: Statement,
        data: BoundaryData,
        mass: Mass,
        terms: Terms | None,
        name: str,
        viscosity: float,
        material: Viscosity | None,
    ) -> System:
        """The last system if nothing in it has changed, and else a new one."""
        cells, space = self.cells, data.space
        options = Options(statement.solver.petsc)
        limits = self._stiffness_limits(data, mass) if material is None else None
        bilinear = terms if terms is not None and terms.is_bilinear else None
        key = (
            name,
            options.user,
            mass.digest,
            bilinear and (bilinear.digest(), viscosity),
            None if limits is None else _digest(limits),
            material and material.digest(),
            statement.depends_on_shear,
        )
        if self._system is not None and cells.comm.allreduce(key == self._system_key, op=MPI.LAND):
            return self._system

        self._system = None  # to free its memory first
        if not (mass.has_rate and self._strains):  # not for each time step's viscosity
            log.info(f"Assembling {cells.global_count:,} cells at degree {self.basis.degree}")
        options.warn_of_short_names()
        held = mass.means > 0
        matrices = None
        if bilinear is not None:
            matrices = bilinear.matrices(cells.length**cells.dim / viscosity)
            held |= matrices.acts
        check_uniqueness(space, data.boundaries, held, material is not None)
        symmetric = None if material is None else self._symmetric(material, mass.has_rate)
        self._system = System(
            space,
            data.boundaries,
            mass,
            name,
            options,
            matrices,
            limits,
            symmetric,
            provisional=statement.depends_on_shear,
        )
        self._system_key = key
        return self._system

    def _symmetric(self, material: Viscosity, repeated: bool) -> SymmetricViscous:
        """The viscous term. The strain depends on the mesh alone, and is found once."""
        if self._strains is None:
            if (self.cells.dim, self.basis.degree) == (3, 2) and material.contrast > LOOSE_CONTRAST:
                log.warning(
                    f"The viscosity varies by a factor of {material.contrast:.2g}. At degree 2 in "
                    "3D, the stiffer parts then deform too easily. Use degree 3 or more."
                )
            self._strains = Strains(self.cells, self.basis, repeated)
        return SymmetricViscous(self._strains, material, material.mean)

    def _stiffness_limits(self, data: BoundaryData, mass: Mass) -> Array | None:
        """Those of `softening`; None if no rank has a cell that needs one."""
        cells = self.cells
        if cells.largest_aspect_ratio <= THIN:
            return None
        walls = sealed_facets(data.space, data.at(0.0).velocity)
        limits = stiffness_limits(cells, walls, mass.means)
        return limits if cells.comm.allreduce(np.isfinite(limits).any(), op=MPI.LOR) else None


def _digest(values: NDArray) -> bytes:
    return hashlib.sha1(np.ascontiguousarray(values), usedforsecurity=False).digest()
