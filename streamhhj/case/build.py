"""From a case to the objects of the Python interface. All collective."""

import re
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
from dolfinx.mesh import compute_midpoints
from mpi4py import MPI

from streamhhj.case.model import (
    BoundaryTable,
    Box,
    Case,
    ImageSource,
    MeshSource,
    Method,
    RegionTable,
    Scalar,
    Vector,
)
from streamhhj.equations.problems import NavierStokes, Stokes
from streamhhj.mesh import Domain, box, read_mesh, refinement
from streamhhj.mesh.image import Image
from streamhhj.parallel import together
from streamhhj.problem.conditions import (
    FlowRate,
    Pressure,
    Slip,
    TotalPressure,
    Traction,
    Velocity,
    Wall,
)
from streamhhj.problem.formula import Formula
from streamhhj.problem.regions import Region
from streamhhj.problem.settings import Solver
from streamhhj.progress import log
from streamhhj.solution import stations
from streamhhj.solver import capacity

_CONDITIONS: dict[str, Any] = {
    "wall": Wall,
    "slip": Slip,
    "velocity": Velocity,
    "pressure": Pressure,
    "total_pressure": TotalPressure,
    "flow_rate": FlowRate,
    "traction": Traction,
}


def build_domain(source: MeshSource, comm: MPI.Comm, method: Method | None = None) -> Domain:
    """The mesh. It is refused before it is refined, if `method` could not solve on it."""
    origin = source.origin
    options: dict[str, Any] = {"scale": source.scale, "periodic": source.periodic, "comm": comm}
    if isinstance(origin, Box):
        coarse = box(origin.size, origin.cells, perturb=origin.perturb, **options)
    elif isinstance(origin, ImageSource):
        coarse = build_image(origin, source.scale, comm).domain(source.periodic)
    else:
        coarse = read_mesh(origin, tags_file=source.tags_file, **options)
    if method is not None and source.refine:
        topology = coarse.mesh.topology
        dim, cells = topology.dim, topology.index_map(topology.dim).size_global
        refinement.check_size(comm, dim, cells, source.refine)
        size = dim, method.degree, cells * 2 ** (dim * source.refine)
        capacity.check(comm, capacity.choose(method.solver, *size, repeated=False), *size)
    return refinement.refined(coarse, source.refine)


def build_image(source: ImageSource, scale: float, comm: MPI.Comm) -> Image:
    """The image, with its spacing times `scale`."""
    return Image(
        source.file,
        spacing=[scale * size for size in source.spacing],
        fluid=source.fluid,
        shape=source.shape,
        dtype=source.dtype,
        comm=comm,
    )


def build_problem(case: Case, domain: Domain) -> Stokes | NavierStokes:
    """The problem, with everything checked that can be before the solve."""
    dim = domain.mesh.topology.dim
    case.check_dimension(dim)
    if dim == 2:
        _warn_of(case, "z", "the mesh is 2D")
    if case.time is None:
        _warn_of(case, "t", "there is no [time] table")
    fluid, method = case.fluid, case.method
    problem = (NavierStokes if fluid.inertia else Stokes)(
        domain,
        viscosity=fluid.viscosity,
        stress=fluid.stress,
        density=fluid.density,
        force=data(fluid.force),
        drag=fluid.drag,
        degree=method.degree,
        solver=solver(method),
        boundaries=conditions(case, domain) or None,
        regions=regions(case, domain),
        mean_velocity=data(fluid.mean_velocity),
    )
    domain = problem.domain
    problem.check_probes(case.probes)
    stations.check(domain, method.degree, keywords(case.sections), keywords(case.lines))
    _try_exact_solution(case, domain)
    return problem


def solver(method: Method) -> Solver:
    return Solver(method.solver, method.tolerance, dict(method.petsc))


def conditions(case: Case, domain: Domain) -> dict[str, Any]:
    return {name: _condition(boundary, domain) for name, boundary in case.boundaries.items()}


def regions(case: Case, domain: Domain) -> dict[str, Region]:
    return {name: _region(region, domain) for name, region in case.regions.items()}


def data(value: Vector[Any] | Scalar | None) -> Any:
    """A value as the Python interface takes it."""
    return value.components if isinstance(value, Vector) else value


def keywords(named: Mapping[str, Any]) -> stations.Named:
    """Sections or lines as the Python interface takes them."""
    return {name: asdict(each) for name, each in named.items()}


def _condition(boundary: BoundaryTable, domain: Domain) -> Any:
    values = () if boundary.value is None else (data(boundary.value),)
    return _CONDITIONS[boundary.type](
        *values,
        tags=boundary.tags and [_tag(tag, domain.names) for tag in boundary.tags],
        where=boundary.where,
        rest=boundary.rest,
        torque_about=data(boundary.torque_about),
    )


def _region(region: RegionTable, domain: Domain) -> Region:
    return Region(
        tags=region.tags and [_tag(tag, domain.cell_names) for tag in region.tags],
        where=region.where,
        viscosity=region.viscosity,
        drag=region.drag,
        force=data(region.force),
        solid=region.solid,
    )


def _tag(tag: int | str, names: Mapping[str, Any]) -> int | str:
    """A number in quotes is that number, unless the mesh has a group of that name."""
    is_number = isinstance(tag, str) and re.fullmatch(r"-?[0-9]{1,10}", tag)
    return int(tag) if is_number and tag not in names else tag


def _try_exact_solution(case: Case, domain: Domain) -> None:
    """It is needed only after the solve, which is too late to learn that it is not finite."""
    mesh = domain.mesh
    cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)
    values = (*(data(case.exact.velocity) or ()), case.exact.pressure)
    with together(mesh.comm):
        for formula in (value for value in values if isinstance(value, Formula)):
            midpoints = compute_midpoints(mesh, mesh.topology.dim, cells)  # (cells, 3)
            formula(midpoints.T, case.time.end if case.time else 0.0)


def _warn_of(case: Case, variable: str, reason: str) -> None:
    names = [formula.name for formula in case.formulas if variable in formula.variables]
    if names:
        log.warning(f"{names[0]} uses {variable}, but {reason}: {variable} is taken as 0.")
