"""Users' own UFL in the momentum equation."""

import dolfinx
import numpy as np
import pytest
import ufl
from flows import COMM, cube, difference, side

from streamhhj import InputError, NavierStokes, Pressure, Slip, Stokes, Velocity, Wall, box

RESISTANCE = np.array([[30.0, 8, 2], [8, 10, -3], [2, -3, 50]])
CORIOLIS = np.array([[0.0, -40, 10], [40, 0, -20], [-10, 20, 0]])


def polynomial_flow(mesh):
    """The spaces of degree 3 hold it."""
    x = ufl.SpatialCoordinate(mesh)
    if len(x) == 2:
        return ufl.as_vector([x[1] ** 2 + x[0], x[0] ** 2 - x[1]]), 3 * x[0] - x[1]
    return ufl.as_vector([x[1] * x[2], x[0] ** 2 - x[1], x[0] * x[1] + x[2]]), 3 * x[0] - x[2]


def linear_drag(matrix):
    return lambda u, v: ufl.dot(ufl.as_matrix(matrix.tolist()) * u, v) * ufl.dx


@pytest.mark.parallel
@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("dim", [2, 3])
def test_tensor_drag_and_coriolis_force(dim, solver):
    mesh = cube(*[5 - dim] * dim)
    u, p = polynomial_flow(mesh)
    matrix = (RESISTANCE + CORIOLIS)[:dim, :dim]
    force = ufl.as_matrix(matrix.tolist()) * u - 2 * ufl.div(ufl.grad(u)) + ufl.grad(p)
    flow = Stokes(
        mesh,
        viscosity=2,
        force=force,
        boundaries={"all": Velocity(u, rest=True)},
        terms=linear_drag(matrix),
        solver=solver,
    ).solve()
    assert max(flow.errors(u, p).values()) < 1e-7


@pytest.mark.parallel
@pytest.mark.parametrize("coefficient", [7.0, -20.0])
@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_a_term_may_be_negative_and_hold_the_force(coefficient, solver):
    mesh = cube(3, 3)
    u, p = polynomial_flow(mesh)
    force = coefficient * u - ufl.div(ufl.grad(u)) + ufl.grad(p)
    flow = Stokes(
        mesh,
        viscosity=1,
        boundaries={"all": Velocity(u, rest=True)},
        terms=lambda w, v: ufl.dot(coefficient * w - force, v) * ufl.dx,
        solver=solver,
    ).solve()
    assert max(flow.errors(u, p).values()) < 1e-7


@pytest.mark.parallel
def test_drag_on_a_subdomain_equals_the_built_in_one():
    """On curved cells, with inertia."""
    mesh = cube(4, 4, bend=lambda x: x + 0.1 * np.array([0 * x[0], x[0] ** 2]))
    space = dolfinx.fem.functionspace(mesh, ("DG", 0))
    drag = dolfinx.fem.Function(space)
    drag.interpolate(lambda x: 50.0 * (x[0] > 0.5))
    cells = np.arange(len(drag.x.array), dtype=np.int32)
    tags = dolfinx.mesh.meshtags(mesh, 2, cells, (drag.x.array > 0).astype(np.int32))
    dx = ufl.dx(subdomain_data=tags, degree=12)
    boundaries = {
        "in": Pressure(30, where=side(0, 0)),
        "out": Pressure(where=side(0, 1)),
        "walls": Wall(rest=True),
    }
    built_in, own = (
        NavierStokes(mesh, viscosity=1, density=10, boundaries=boundaries, **term).solve()
        for term in ({"drag": drag}, {"terms": lambda u, v: 50 * ufl.dot(u, v) * dx(1)})
    )
    assert difference(own.velocity, built_in.velocity) < 1e-9
    assert difference(own.pressure, built_in.pressure) < 1e-9
    assert own.force("walls") == pytest.approx(built_in.force("walls"), rel=1e-9)


def side_measure(mesh, where):
    facets = dolfinx.mesh.locate_entities_boundary(mesh, 1, where)
    return ufl.ds(subdomain_data=dolfinx.mesh.meshtags(mesh, 1, np.sort(facets), 1))(1)


@pytest.mark.parallel
def test_boundary_terms_are_in_the_pressure_and_the_forces():
    """Plug flow of speed 2 against an outlet's resistance of 5, and a drag of 3."""
    domain = box([2, 1], [4, 2])
    n, ds = ufl.FacetNormal(domain.mesh), side_measure(domain.mesh, side(0, 2))
    flow = Stokes(
        domain,
        viscosity=1,
        boundaries={"left": Pressure(22), "right": Pressure(), "sides": Slip(rest=True)},
        terms=lambda u, v: 5 * ufl.dot(u, n) * ufl.dot(v, n) * ds + 3 * ufl.dot(u, v) * ufl.dx,
    ).solve()
    assert flow.flux("right") == pytest.approx(2)
    assert flow.mean_pressure("right") == pytest.approx(10)
    assert flow.force("right") == pytest.approx([10, 0], abs=1e-9)


def test_a_traction_shears_the_fluid():
    domain = box([2, 1], [4, 2])
    ds = side_measure(domain.mesh, side(1, 1))
    boundaries = {("left", "right"): Pressure(), "bottom": Wall(), "top": Slip()}
    flow = Stokes(
        domain, viscosity=2, boundaries=boundaries, terms=lambda u, v: -6 * v[0] * ds
    ).solve()
    assert flow.errors(["3*y", 0])["velocity_h1"] < 1e-10
    assert flow.force("top")[0] == pytest.approx(-12)


def test_friction_on_a_slip_wall_is_in_its_force():
    domain = box([2, 1], [4, 2])
    ds = side_measure(domain.mesh, side(1, 0))
    flow = Stokes(
        domain,
        viscosity=1,
        boundaries={"left": Pressure(2), "right": Pressure(), ("bottom", "top"): Slip()},
        terms=lambda u, v: 4 * ufl.dot(u, v) * ds,
    ).solve()
    assert flow.force("bottom")[0] == pytest.approx(2, rel=1e-10)
    assert flow.flux("right") == pytest.approx(1 / 4 + 1 / 3, rel=1e-10)


@pytest.mark.parallel
@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_terms_in_time_follow_their_constants(solver):
    """A uniform flow obeys u' + rate u = push. The term that is not symmetric leaves it alone."""
    domain = box([1, 1], [2, 2])
    rate, push = (dolfinx.fem.Constant(domain.mesh, 0.0) for _ in range(2))
    problem = Stokes(
        domain,
        viscosity=1,
        boundaries={("left", "right"): Pressure(), ("bottom", "top"): Slip()},
        terms=lambda u, v: (rate * ufl.dot(u, v) + 20 * u[1] * v[0] - push * v[0]) * ufl.dx,
        solver=solver,
    )
    push.value = 1
    for flow in problem.evolve(0.1, 0.5):
        rate.value = 10 * flow.time
        push.value = 1 + rate.value * (flow.time + 0.1)
    assert flow.flux("right") == pytest.approx(0.5, rel=1e-8)


def test_the_operator_is_kept_until_a_coefficient_changes():
    domain = box([1, 1], [2, 2])
    drag = dolfinx.fem.Constant(domain.mesh, 2.0)
    boundaries = {"left": Pressure(1), "right": Pressure(), "sides": Slip(rest=True)}
    problem = Stokes(
        domain, viscosity=1, boundaries=boundaries, terms=lambda u, v: drag * ufl.dot(u, v) * ufl.dx
    )
    first, second = problem.solve(), problem.solve()
    drag.value = 4.0
    third = problem.solve()
    assert first.fields.model.system is second.fields.model.system
    assert [first.flux("right"), third.flux("right")] == pytest.approx([1 / 2, 1 / 4])


REFUSED = {
    r"dS \(interior_facet\)": lambda u, v: ufl.dot(ufl.jump(u), ufl.jump(v)) * ufl.dS,
    r"dP \(vertex\)": lambda u, v: ufl.dot(u, v) * ufl.dP,
    "gradient of v": lambda u, v: ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
    "not linear": lambda u, v: ufl.sqrt(ufl.dot(u, u)) * ufl.dot(u, v) * ufl.dx,
    "test function v": lambda u, v: u[0] * ufl.dx,
    "Multiply by a measure": lambda u, v: ufl.dot(u, v),
    "subdomain_data": lambda u, v: ufl.dot(u, v) * ufl.dx(3),
    "another mesh": lambda u, v: ufl.dot(u, v) * ufl.dx(domain=box([1, 1], [1, 1], comm=COMM).mesh),
    "Give a function": 3.0,
}


@pytest.mark.parallel
@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_taken_is_refused_by_name(message):
    with pytest.raises(InputError, match=message):
        Stokes(box([1, 1], [2, 2]), viscosity=1, terms=REFUSED[message]).solve()
