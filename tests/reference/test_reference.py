"""The reference systems against known errors, exact flows and each other."""

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from mpi4py import MPI
from shuffled import grid, integral, shuffled

from streamhhj import ConvergenceError, InputError
from streamhhj.reference import Condition, solve


def norm(field, mesh, degree=6):
    return np.sqrt(integral(ufl.inner(field, field) * ufl.dx(mesh, degree=degree)))


def largest(function, values=None):
    values = function.x.array if values is None else values
    return function.function_space.mesh.comm.allreduce(np.abs(values).max(initial=0), MPI.MAX)


def distance(one, other):
    """Between two functions of one element on one mesh, relative to the first."""
    return largest(one, one.x.array - other.x.array) / largest(one)


def facets(mesh, where):
    return dolfinx.mesh.locate_entities_boundary(mesh, mesh.topology.dim - 1, where)


def side(mesh, axis, *positions):
    return facets(mesh, lambda x: np.isclose(x[axis, :, None], positions).any(axis=1))


def paper_example(mesh, viscosity):
    """Velocity, pressure and force."""
    x, dim = ufl.SpatialCoordinate(mesh), mesh.topology.dim
    bubble = ufl.product([x[i] ** 2 * (x[i] - 1) ** 2 for i in range(dim)])
    u = ufl.curl(bubble if dim == 2 else ufl.as_vector([bubble] * 3))
    p = sum(x[i] ** 5 for i in range(dim)) - dim / 6
    return u, p, -fem.Constant(mesh, viscosity) * ufl.div(ufl.grad(u)) + ufl.grad(p)


def paper_errors(mesh, formulation, degree, viscosity):
    u, p, force = paper_example(mesh, viscosity)
    flow = solve(mesh, formulation, degree=degree, viscosity=viscosity, force=force)
    errors = (
        ufl.grad(u - flow.velocity),
        ufl.grad(u) - flow.stress / fem.Constant(mesh, viscosity),
        p - flow.pressure,
        u - flow.velocity,
    )
    return np.array([norm(error, mesh, degree=12) for error in errors])


@pytest.mark.parametrize("formulation", ["mixed", "mcs"])
def test_errors_of_the_papers_example_in_3d(formulation):
    """The expected values were computed independently, with NGSolve."""
    errors = paper_errors(shuffled(*grid(4, 4, 4), perturb=0), formulation, 2, 1e-6)
    assert errors == pytest.approx([2.43071e-3, 1.62591e-3, 1.64881e-1, 1.07717e-4], rel=1e-5)


@pytest.mark.parametrize("formulation", ["mixed", "hhj", "mcs"])
def test_rates_in_2d(formulation):
    coarse, fine = (
        paper_errors(shuffled(*grid(n, n), perturb=0), formulation, 3, 1e-6) for n in (8, 16)
    )
    stress = 3 if formulation == "hhj" else 2  # the classical element has all of P_(k-1)
    assert np.log2(coarse / fine) == pytest.approx([2, stress, 2, 3], abs=0.15)


@pytest.mark.parametrize("formulation", ["mixed", "hhj", "mcs"])
def test_velocity_does_not_depend_on_viscosity(formulation):
    mesh = shuffled(*grid(4, 4))
    thick, thin = (paper_errors(mesh, formulation, 3, viscosity) for viscosity in (1.0, 1e-8))
    assert thin[[0, 1, 3]] == pytest.approx(thick[[0, 1, 3]], rel=1e-4)


def bend(x):
    return x + 0.2 * x[::-1] ** 2


@pytest.mark.parametrize(
    ("cells", "degree", "curve"), [((3, 3), 3, None), ((2, 2, 2), 2, None), ((3, 3), 2, bend)]
)
@pytest.mark.parallel
def test_mixed_equals_mcs(cells, degree, curve):
    mesh = shuffled(*grid(*cells), seed=1, bend=curve)
    force = paper_example(mesh, 1.0)[2]
    mixed, mcs = (
        solve(mesh, name, degree=degree, viscosity=0.3, force=force) for name in ("mixed", "mcs")
    )
    for field in ("velocity", "stress", "pressure"):
        assert distance(getattr(mixed, field), getattr(mcs, field)) < 1e-10
    assert mcs.stream_function is None
    assert mixed.seconds["solve"] > 0


@pytest.mark.parametrize("formulation", ["mixed", "mcs"])
def test_units_do_not_matter(formulation):
    """Speeds scale as force times length squared over viscosity."""
    points, cells = grid(3, 3)
    speeds = []
    for length, viscosity in (1.0, 1.0), (1e-6, 1e-3), (1e5, 1e21):
        mesh = shuffled(length * points, cells)
        x = ufl.SpatialCoordinate(mesh) / fem.Constant(mesh, length)
        flow = solve(mesh, formulation, degree=3, viscosity=viscosity, force=ufl.perp(x))
        speeds.append(norm(flow.velocity, mesh) * viscosity / length**3)
    assert speeds == pytest.approx([speeds[0]] * 3, rel=1e-10, abs=0)


@pytest.mark.parallel
def test_half_a_channel_with_inlet_outlet_slip_and_drag():
    mesh = shuffled(*grid(3, 2))
    x, y = ufl.SpatialCoordinate(mesh)
    u, p, drag = ufl.as_vector([y * (2 - y), 0]), 5 - x, 1 + x
    conditions = [
        Condition("velocity", side(mesh, 0, 0), u),
        Condition("pressure", side(mesh, 0, 1), p),
        Condition("slip", side(mesh, 1, 1)),
    ]
    flow = solve(
        mesh, "mcs", degree=3, viscosity=0.5, force=drag * u, conditions=conditions, drag=drag
    )
    exact = [*(flow.velocity - u), flow.pressure - p, flow.stress[0, 1] - (1 - y)]
    assert norm(ufl.as_vector(exact), mesh) < 1e-12


@pytest.mark.parallel
def test_linear_flow_through_a_solid_torus():
    """Normal and tangential velocity data in 3D."""
    mesh = shuffled(*grid(3, 3, 1, keep=lambda box: box[:2] != (1, 1)))
    x, y, z = ufl.SpatialCoordinate(mesh)
    u = ufl.as_vector([1 + x + y, 2 * z - y, 3 * x])
    everywhere = Condition("velocity", facets(mesh, lambda x: x[0] > -1), u)
    flow = solve(mesh, "mcs", degree=2, viscosity=2.0, conditions=[everywhere])
    assert norm(flow.velocity - u, mesh) < 1e-12
    assert largest(flow.pressure) < 1e-10


def test_rigid_rotation_on_a_curved_mesh():
    errors = []
    for n in 3, 6:
        mesh = shuffled(*grid(n, n), perturb=0, bend=bend)
        u = ufl.perp(ufl.SpatialCoordinate(mesh))
        everywhere = Condition("velocity", facets(mesh, lambda x: x[0] > -1), u)
        flow = solve(mesh, "mcs", degree=2, viscosity=1.0, conditions=[everywhere])
        errors.append(norm(flow.velocity - u, mesh))
        assert norm(ufl.div(flow.velocity), mesh) < 1e-12
    assert np.log2(errors[0] / errors[1]) > 1.8


@pytest.mark.parametrize("formulation", ["mixed", "mcs"])
@pytest.mark.parallel
def test_pressure_level_of_each_component(formulation):
    """Three strips at rest under a gradient force. With `mcs`, the last one is open."""
    mesh = shuffled(*grid(5, 3, keep=lambda box: box[0] % 2 == 0))
    x = ufl.SpatialCoordinate(mesh)
    outlets = [Condition("pressure", side(mesh, 0, 1), x[0])] if formulation == "mcs" else []
    force = fem.Constant(mesh, [1.0, 0.0])
    flow = solve(mesh, formulation, degree=3, viscosity=1.0, force=force, conditions=outlets)
    mean = ufl.conditional(x[0] < 0.3, 0.1, ufl.conditional(x[0] < 0.7, 0.5, 0 if outlets else 0.9))
    assert norm(flow.pressure - x[0] + mean, mesh) < 1e-12
    assert largest(flow.velocity) < 1e-14


@pytest.mark.parallel
def test_a_rank_may_have_no_cells():
    mesh = shuffled(*grid(1, 1))
    force = paper_example(mesh, 1.0)[2]
    mixed, mcs = (solve(mesh, f, degree=3, viscosity=1.0, force=force) for f in ("mixed", "mcs"))
    assert distance(mixed.pressure, mcs.pressure) < 1e-10


@pytest.mark.parametrize(
    ("cells", "gone"),
    [
        ((3, 3), [(1, 1)]),
        ((3, 3, 1), [(1, 1, 0)]),
        ((3, 3, 3), [(1, 1, 1)]),
        ((5, 3, 3), [(1, 1, 1), (3, 1, 0), (3, 1, 1), (3, 1, 2)]),
    ],
    ids=["hole", "handle", "cavity", "cavity and handle"],
)
@pytest.mark.parallel
def test_stream_function_systems_refuse_holes(cells, gone):
    mesh = shuffled(*grid(*cells, keep=lambda box: box not in gone))
    with pytest.raises(InputError, match="hole"):
        solve(mesh, "mixed", degree=2, viscosity=1.0)


def test_a_channel_that_nothing_holds_is_refused():
    mesh = shuffled(*grid(2, 2))
    conditions = [Condition("pressure", side(mesh, 0, x)) for x in (0, 1)]
    conditions += [Condition("slip", side(mesh, 1, y)) for y in (0, 1)]
    with pytest.raises(ConvergenceError, match="no unique solution"):
        solve(mesh, "mcs", degree=3, viscosity=1.0, conditions=conditions)


@pytest.mark.parallel
def test_wrong_input_is_refused():
    mesh = shuffled(*grid(2, 2))
    inlet = Condition("velocity", side(mesh, 0, 0), ufl.as_vector([1, 0]))
    for message, formulation, changes in [
        ("Unknown formulation", "taylor-hood", {}),
        ("walls only", "mixed", {"conditions": [inlet]}),
        ("viscosity", "mcs", {"viscosity": 0.0}),
        ("degree", "mcs", {"degree": 1}),
        ("shape", "mcs", {"force": ufl.as_vector([1, 0, 0])}),
        ("at most one", "mcs", {"conditions": [inlet, inlet]}),
        ("net flux of -1", "mcs", {"conditions": [inlet]}),
    ]:
        with pytest.raises(InputError, match=message):
            solve(mesh, formulation, **{"degree": 3, "viscosity": 1.0} | changes)
