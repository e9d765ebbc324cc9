"""The entry point: checks the input, and chooses the system."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from streamhhj import elements
from streamhhj.errors import InputError
from streamhhj.parallel import together
from streamhhj.problem.settings import Solver
from streamhhj.reference._assembly import Assembler
from streamhhj.reference._data import Condition, Fields
from streamhhj.reference._mcs import solve_mcs
from streamhhj.reference._stream import solve_stream
from streamhhj.reference._topology import Topology


def _field(value: Expr | float | None, shape: tuple[int, ...], name: str) -> Expr | None:
    """The value in UFL, or None if it is zero."""
    if value is None:
        return None
    field: Expr = ufl.as_vector(value) if isinstance(value, tuple | list) else ufl.as_ufl(value)
    if field.ufl_shape != shape:
        raise InputError(f"The {name} has shape {field.ufl_shape}; it must have shape {shape}.")
    return None if isinstance(field, ufl.classes.Zero) else field


def _checked(mesh: Mesh, topology: Topology, conditions: Sequence[Condition]) -> list[Condition]:
    """The conditions, on their owned facets only."""
    dim = mesh.topology.dim
    shapes = {"velocity": (dim,), "pressure": (), "slip": ()}
    free = topology.boundary
    checked = []
    for number, condition in enumerate(conditions):
        if condition.kind not in shapes:
            raise InputError(f"Unknown kind {condition.kind!r}; use one of {', '.join(shapes)}.")
        if condition.kind == "slip" and condition.value is not None:
            raise InputError("A slip condition takes no value; leave it out.")
        facets = np.unique(np.asarray(condition.facets, dtype=np.int32))
        facets = facets[facets < mesh.topology.index_map(dim - 1).size_local]
        if not np.isin(facets, free).all():
            raise InputError(
                f"Condition {number} ({condition.kind}) has a facet that is interior, or that an "
                "earlier condition took. Give each boundary facet at most one condition."
            )
        free = np.setdiff1d(free, facets)
        value = _field(condition.value, shapes[condition.kind], f"value of condition {number}")
        checked.append(replace(condition, facets=facets, value=value))
    return checked


def solve(
    mesh: Mesh,
    formulation: str,
    *,
    degree: int,
    viscosity: float,
    force: Expr | None = None,
    conditions: Sequence[Condition] = (),
    drag: Expr | float | None = None,
    solver: Solver | str = "direct",
) -> Fields:
    """Solve -viscosity Laplace(u) + drag u + grad p = force, div u = 0. Collective.

    `formulation` is "mixed", "hhj" or "mcs". Boundary facets with no condition are walls. Only
    `mcs` takes conditions, drag, and meshes with holes, handles or cavities. Its slip condition is
    right on flat walls only. A new viscosity compiles nothing.

    `solver` is a `Solver` or its name. Only `mixed` has an iterative one, and "auto" is direct.

    Raises `InputError` for wrong input, and `ConvergenceError` if the system is singular or its
    true residual is not small.
    """
    dim = mesh.topology.dim
    if formulation not in ("mixed", "hhj", "mcs"):
        raise InputError(
            f"Unknown formulation {formulation!r}; use mixed, hhj or mcs. "
            "For the hybrid system, use streamhhj.Stokes."
        )
    solver = solver if isinstance(solver, Solver) else Solver(solver)
    if solver.name == "iterative" and formulation != "mixed":
        raise InputError(f"The formulation {formulation} has a direct solver only; use mixed.")
    if formulation == "hhj" and dim != 2:
        raise InputError("The formulation hhj exists in 2D only; use mixed or mcs.")
    if formulation != "mcs" and (conditions or drag is not None):
        raise InputError(f"The formulation {formulation} has walls only, and no drag; use mcs.")
    if not 0 < float(viscosity) < np.inf:
        raise InputError(f"The viscosity is {viscosity}; it must be positive and finite.")
    if mesh.geometry.dim != dim or mesh.basix_cell() != elements.velocity(dim, degree).cell_type:
        raise InputError("The mesh must be of triangles in the plane, or of tetrahedra.")
    force, drag = _field(force, (dim,), "force"), _field(drag, (), "drag")

    topology = Topology.of(mesh)
    with together(mesh.comm):
        conditions = _checked(mesh, topology, conditions)
    assembler = Assembler(mesh, degree, topology, [condition.facets for condition in conditions])
    mu = fem.Constant(mesh, float(viscosity))
    with assembler.stopwatch.stage("assemble"):
        if formulation == "mcs":
            return solve_mcs(assembler, mu, force, conditions, drag)
        return solve_stream(assembler, mu, force, formulation == "hhj", solver)
