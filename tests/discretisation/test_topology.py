"""Holes, handles, cavities, openings and components: a cycle left out would give a wrong flow."""

import dolfinx
import numpy as np
import pytest
import ufl
from flows import COMM, SWIRL, cube, difference, side
from shuffled import grid, integral

from streamhhj import Pressure, Slip, Solver, Stokes, Velocity, Wall, forms, reference
from streamhhj.mesh.build import from_arrays
from streamhhj.mesh.topology import betti_numbers

pytestmark = pytest.mark.parallel


def middle(x):
    return np.all(abs(x[:2] - 0.5) < 0.2, axis=0)


# name: boxes a side, those that stay, openings with their pressures, cycles
DOMAINS = {
    "annulus": ((3, 3), lambda b: b != (1, 1), [], 1),
    "open hole": ((3, 3), lambda b: b != (1, 1), [(middle, 1.0), (side(0, 1), 0.0)], 1),
    "two plane components": ((7, 3), lambda b: b[0] != 3 and b != (1, 1), [(side(0, 1), 2.0)], 1),
    "holes that touch": ((4, 4), lambda b: b not in ((1, 1), (2, 2)), [], 1),
    "solid torus": ((3, 3, 1), lambda b: b[:2] != (1, 1), [], 1),
    "cavity": ((3, 3, 3), lambda b: b != (1, 1, 1), [], 0),
    "through-hole": (
        (3, 3, 2),
        lambda b: b[:2] != (1, 1),
        [(side(0, 0), 1.0), (side(0, 1), 0.0)],
        2,
    ),
    "three ends": (
        (3, 3, 1),
        lambda b: b[1] == 0 or b[0] == 1,
        [(side(0, 0), 2.0), (side(0, 1), 0.5), (side(1, 1), 0.0)],
        2,
    ),
    "two components": ((3, 2, 2), lambda b: b[0] != 1, [(side(0, 1), 2.0)], 0),
}


def facets(mesh, where):
    return dolfinx.mesh.locate_entities_boundary(mesh, mesh.topology.dim - 1, where)


def assert_agrees(mesh, degree, boundaries, conditions, drag=None):
    x, dim = ufl.SpatialCoordinate(mesh), mesh.topology.dim
    force = ufl.as_vector([x[1] ** 2 - x[0], x[0] * x[dim - 1] ** 2 + 1, x[0] * x[1]][:dim])
    data = {"viscosity": 0.3, "degree": degree, "force": force, "drag": drag}
    expected = reference.solve(mesh, "mcs", conditions=conditions, **data)
    for name in ("direct", "iterative"):
        boundaries = boundaries | {"walls": Wall(rest=True)}
        flow = Stokes(mesh, boundaries=boundaries, solver=Solver(name, 1e-11), **data).solve()
        assert flow.divergence < 1e-12
        for field in ("velocity", "stress", "pressure"):
            assert difference(getattr(flow, field), getattr(expected, field)) < 1e-8, (name, field)
    return flow


@pytest.mark.parametrize("name", DOMAINS)
def test_agrees_with_velocity_and_pressure_form(name):
    counts, keep, openings, cycles = DOMAINS[name]
    mesh = cube(*counts, keep=keep, seed=len(name))
    boundaries = {i: Pressure(p, where=where) for i, (where, p) in enumerate(openings)}
    conditions = [
        reference.Condition("pressure", facets(mesh, where), dolfinx.fem.Constant(mesh, p))
        for where, p in openings
    ]
    flow = assert_agrees(mesh, 5 - len(counts), boundaries, conditions)
    assert flow._model.space.cycles.count == cycles


@pytest.mark.parametrize("dim", [2, 3])
def test_every_condition_with_drag(dim):
    mesh = cube(*(3, 3, 2)[:dim], keep=lambda b: b[:2] != (1, 1))
    x = ufl.SpatialCoordinate(mesh)
    given = ufl.as_vector([1 + x[1] ** 2, x[1], x[0] + x[1]][:dim])
    places = side(0, 0), side(0, 1), side(1, 0)
    boundaries = {
        "in": Velocity(given, where=places[0]),
        "out": Pressure(x[1] ** 2, where=places[1]),
        "floor": Slip(where=places[2]),
    }
    kinds = zip(("velocity", "pressure", "slip"), places, (given, x[1] ** 2, None), strict=True)
    conditions = [
        reference.Condition(kind, facets(mesh, where), value) for kind, where, value in kinds
    ]
    flow = assert_agrees(mesh, 5 - dim, boundaries, conditions, drag=20 * x[0] ** 2)
    error = forms.curl(flow.stream_function) - flow.velocity
    assert integral(error**2 * ufl.dx) < 1e-18


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("dim", [2, 3])
def test_cycles_match_betti_number_on_any_partition(dim, seed):
    """Random rubble, with each cell on a random rank, against the flow on one rank."""
    random = np.random.default_rng(seed)
    n = {2: 15, 3: 7}[dim]
    # Removing only boxes with two or more odd positions leaves a manifold, full of handles.
    solid = {b for b in np.ndindex(*[n] * dim) if sum(i % 2 for i in b) == dim}
    solid |= {
        b for b in np.ndindex(*[n] * dim) if sum(i % 2 for i in b) == 2 and random.random() < 0.6
    }
    points, cells = grid(*[n] * dim, keep=lambda b: b not in solid)
    energies = []
    for owners in (0, random.integers(COMM.size, size=len(cells))):
        domain = from_arrays(COMM, points, cells, owners=owners)
        flow = Stokes(domain, viscosity=1, degree=2, force=SWIRL[dim], solver="direct").solve()
        assert flow._model.space.cycles.count == betti_numbers(domain.mesh).holes > 5
        energies.append(flow.summary()["dissipation"])
    assert energies[1] == pytest.approx(energies[0], rel=1e-10)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("dim", [2, 3])
def test_ranks_without_cells(dim, solver):
    points, cells = grid(*(3, 3, 1)[:dim], keep=lambda b: b[:2] != (1, 1))
    boundaries = {
        "in": Velocity([1, 0, 0][:dim], where=side(0, 0)),
        "out": Pressure(where=side(0, 1)),
        "walls": Wall(rest=True),
    }
    summaries = []
    for owners in (None, COMM.size - 1):
        domain = from_arrays(COMM, points, cells, owners=owners)
        flow = Stokes(domain, viscosity=1, degree=2, boundaries=boundaries, solver=solver).solve()
        summaries.append(flow.summary({"a": [0.1, 0.2, 0.3][:dim]}, [0] * dim, 0))
        assert flow.flux("out") == pytest.approx(1, rel=1e-12)
        assert all(f.x is not None for f in (flow.stream_function, flow.wall_shear_stress))
    for key in ("dissipation", "errors"):
        assert summaries[1][key] == pytest.approx(summaries[0][key], rel=1e-6)


def test_mesh_without_ghost_cells():
    energies = []
    for mode in (dolfinx.mesh.GhostMode.none, dolfinx.mesh.GhostMode.shared_facet):
        mesh = dolfinx.mesh.create_unit_cube(COMM, 3, 3, 3, ghost_mode=mode)
        flow = Stokes(mesh, viscosity=1, force=SWIRL[3], solver="iterative").solve()
        assert flow.velocity.function_space.mesh is mesh
        energies.append(flow.summary()["dissipation"])
    assert energies[0] == pytest.approx(energies[1], rel=1e-8)
