"""Boundary conditions and what is measured on them, against flows known in closed form."""

import logging

import dolfinx
import numpy as np
import pytest
import ufl
from flows import COMM, assert_papers_rates, cube, largest, side
from scipy.spatial.transform import Rotation
from shuffled import grid, shuffled

from streamhhj import FlowRate, InputError, Pressure, Slip, Solver, Stokes, Velocity, Wall, box
from streamhhj.mesh.build import from_arrays

approx = pytest.approx


def channel(dim, **ends):
    """Walls at y = 0 and 1; in 3D, planes of symmetry at z = 0 and 1."""
    boundaries = {"floor": Wall(where=side(1, 0)), "lid": Wall(where=side(1, 1))} | ends
    return boundaries | ({"sides": Slip(rest=True)} if dim == 3 else {})


@pytest.mark.parallel
@pytest.mark.parametrize("inlet", ["velocity", "pressure", "flow rate"])
@pytest.mark.parametrize("dim", [2, 3])
def test_poiseuille_flow_is_exact(dim, inlet):
    exact, where = ["6*y*(1 - y)", 0, 0][:dim], side(0, 0)
    inlets = {
        "velocity": Velocity(exact, where=where),
        "pressure": Pressure(7, where=where),
        "flow rate": FlowRate(1, where=where),
    }
    boundaries = channel(dim, inlet=inlets[inlet], outlet=Pressure(1, where=side(0, 1)))
    flow = Stokes(cube(*[2] * dim), viscosity=0.5, boundaries=boundaries).solve()
    assert max(flow.errors(exact, "7 - 6*x").values()) < 1e-11
    assert (flow.flux("inlet"), flow.flux("outlet"), flow.area("lid")) == approx((-1, 1, 1))
    assert (flow.mean_pressure("inlet"), flow.mean_pressure("floor")) == approx((7, 4))
    assert flow.force("floor") == approx([3, -4, 0][:dim], abs=1e-10)
    assert flow.force("outlet") == approx([1, 0, 0][:dim], abs=1e-10)
    torque = flow.torque("lid", about=[0, 0.5, 0.5][:dim])
    assert torque == approx(0 if dim == 2 else [0, 0, 0], abs=1e-10)
    assert np.ravel(flow.torque("floor", about=[1, 0, 0][:dim]))[-1] == approx(2.5)
    probe = flow.probe([0.3, 0, 0.5][:dim])
    assert [*probe["velocity"], probe["pressure"]] == approx([0] * dim + [5.2], abs=1e-10)
    assert largest(flow.vorticity.x.array) == approx(6)
    if dim == 2:
        assert flow.probe([0.7, 0.25])["stream_function"] == approx(3 / 16 - 2 / 64)


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [2, 3])
def test_couette_flow_is_exact(dim):
    ends = {"a": Pressure(where=side(0, 0)), "b": Pressure(where=side(0, 1))}
    boundaries = channel(dim, **ends, lid=Velocity([2, 0, 0][:dim], where=side(1, 1)))
    flow = Stokes(cube(*[3] * dim), viscosity=3, boundaries=boundaries).solve()
    assert max(flow.errors(["2*y", 0, 0][:dim], 0).values()) < 1e-11
    assert flow.force("lid") == approx([-6, 0, 0][:dim], abs=1e-10)
    assert flow.force("b") == approx([0, -6, 0][:dim], abs=1e-10)  # from grad u^T alone
    shear = flow.wall_shear_stress.x.array.reshape(-1, dim)
    y = flow.wall_shear_stress.function_space.tabulate_dof_coordinates()[:, 1]
    marked = abs(shear[:, 0]) > 1e-9
    assert largest(shear[marked, 0] - np.where(y[marked] < 0.5, 6, -6)) < 1e-9 < largest(shear)


def test_flow_rate_is_developed_in_a_square_duct():
    boundaries = {"left": FlowRate(1), "right": Pressure(), "walls": Wall(rest=True)}
    flow = Stokes(box([1, 1, 1], [3, 5, 5]), viscosity=1, degree=4, boundaries=boundaries).solve()
    assert flow.flux("left") == approx(-1, rel=1e-13)
    assert flow.mean_pressure("left") == approx(1 / 0.035144253738788, rel=1e-3)


def manufactured(dim, n, degree):
    """Slip at y = 0, an outflow at x = 1, and the velocity given elsewhere."""
    mesh = box([1] * dim, [n] * dim, perturb=0.1).mesh
    x = ufl.SpatialCoordinate(mesh)
    depth = 1 if dim == 2 else ufl.exp(x[2] / 2)
    psi = (2 + (1 - x[0]) ** 3 * ufl.exp(x[0])) * ufl.sin(2 * x[1]) * depth
    u, p = ufl.as_vector([psi.dx(1), -psi.dx(0), 0][:dim]), ufl.cos(x[0] + 2 * x[1])
    boundaries = {"slip": Slip(where=side(1, 0)), "out": Pressure(p, where=side(0, 1))}
    boundaries["in"] = Velocity(u, rest=True)
    force = ufl.grad(p) - ufl.div(ufl.grad(u))
    return (
        Stokes(mesh, viscosity=1, degree=degree, force=force, boundaries=boundaries)
        .solve()
        .errors(u, p)
    )


@pytest.mark.parametrize(
    ("dim", "degree", "n"), [(2, 2, 16), (2, 4, 8), pytest.param(3, 3, 3, marks=pytest.mark.slow)]
)
def test_rates_with_inflow_outflow_and_slip(dim, degree, n):
    assert_papers_rates(manufactured(dim, n, degree), manufactured(dim, 2 * n, degree), degree)


def sector(n, dim, order):
    """A quarter of the ring 1 < r < 2, of height 1 in 3D, with geometry of the given order."""
    straight = box([1] * dim, [n] * dim).mesh
    element = dolfinx.fem.coordinate_element(straight.topology.cell_type, order, 2)
    mesh = dolfinx.fem.interpolate_geometry(straight, element)
    x = mesh.geometry.x
    x[:, :2] = (1 + x[:, [0]]) * np.column_stack(
        [np.cos(np.pi / 2 * x[:, 1]), np.sin(np.pi / 2 * x[:, 1])]
    )
    return mesh


@pytest.mark.parametrize(("dim", "degree", "n"), [(2, 2, 16), (2, 3, 8), (2, 4, 8), (3, 3, 2)])
def test_rates_on_a_curved_domain_with_slip(dim, degree, n):
    """Circular flow u = (r + 4/r + r^2) e_theta has no shear at r = 2."""
    r = "sqrt(x*x + y*y)"
    spin, push = f"(1 + 4/{r}^2 + {r})", f"(-3/{r})"
    u, p = [f"-y*{spin}", f"x*{spin}", 0][:dim], "x*y"
    force = [f"y - y*{push}", f"x + x*{push}", 0][:dim]
    outer = Slip(where=lambda x: np.hypot(x[0], x[1]) > 2 - 1e-9)
    boundaries = {"outer": outer, "rest": Velocity(u, rest=True)}
    coarse, fine = (
        Stokes(
            sector(m, dim, degree), viscosity=1, degree=degree, force=force, boundaries=boundaries
        )
        .solve()
        .errors(u, p)
        for m in (n, 2 * n)
    )
    assert_papers_rates(coarse, fine, degree, slack=0.3 if dim == 2 else 0.5)


def test_rates_on_a_curved_domain_with_an_outlet():
    def errors(n):
        mesh = sector(n, 2, 2)
        x = ufl.SpatialCoordinate(mesh)
        psi = x[0] ** 3 * ufl.sin(x[1]) + x[1] ** 2
        velocity = ufl.as_vector([psi.dx(1), -psi.dx(0)])
        pressure = x[0] + x[1]
        force = ufl.grad(pressure) - ufl.div(ufl.grad(velocity))
        ends = {"out": Pressure(pressure, where=side(0, 0)), "in": Velocity(velocity, rest=True)}
        return (
            Stokes(mesh, viscosity=1, force=force, boundaries=ends)
            .solve()
            .errors(velocity, pressure)
        )

    assert_papers_rates(errors(8), errors(16), 3)


def obstacle_flow(dim, length=1.0, viscosity=1.0, turn=None, seed=0, solver="direct"):
    """Past an obstacle; the results are made dimensionless, and turned back."""
    turn = np.eye(dim) if turn is None else turn
    points, cells = grid(*(5, 3, 2)[:dim], keep=lambda b: b[:2] != (1, 1))
    mesh = shuffled(length * (points + 3) @ turn.T, cells, seed, perturb=0)

    def at(value):
        return lambda x: np.isclose(turn[:, 0] @ x[:dim] / length, 3 + value)

    boundaries = {
        "in": FlowRate(length ** (dim - 1), where=at(0)),
        "out": Pressure(viscosity / length, where=at(1)),
        "walls": Wall(rest=True),
    }
    force = list(turn[:, 1] * viscosity / length**2)
    flow = Stokes(
        mesh, viscosity=viscosity, force=force, boundaries=boundaries, solver=solver
    ).solve()
    probe = flow.probe(length * turn @ [3.71, 3.52, 3.33][:dim])
    stress = viscosity / length
    results = [
        flow.mean_pressure("in") / stress,
        probe["pressure"] / stress,
        *probe["velocity"] @ turn,
    ]
    return [*results, *flow.force("walls") @ turn / (stress * length ** (dim - 1))]


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("dim", [2, 3])
def test_units_do_not_matter(dim, solver):
    solver = Solver(solver, 1e-10)
    expected = obstacle_flow(dim, solver=solver)
    for length, viscosity in ((1e-6, 1e-6), (1e-6, 1e21), (1e6, 1e21), (1, 1e-6)):
        found = obstacle_flow(dim, length, viscosity, solver=solver)
        assert found == approx(expected, rel=1e-8, abs=1e-8)


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [2, 3])
def test_renumbering_and_rotation_do_not_matter(dim):
    expected = obstacle_flow(dim)
    for seed in range(1, 4):
        axis = np.random.default_rng(seed).normal(size=3) * [dim == 3, dim == 3, 2]
        turn = Rotation.from_rotvec(axis).as_matrix()[:dim, :dim]
        assert obstacle_flow(dim, turn=turn, seed=seed) == approx(expected, rel=1e-9, abs=1e-9)


WALLS = {"walls": Wall(rest=True)}
ENDS = {"left": Pressure(1), "right": Pressure(0)}
REFUSALS = {
    "No condition holds on .*'top'": {"left": Wall(), "right": Wall(), "bottom": Wall()},
    "'left' and 'again' both take": {"left": Wall(), "again": Slip(where=side(0, 0))} | WALLS,
    "'lfet'.*Did you mean 'left'.*'bottom'": {"lfet": Wall()} | WALLS,
    "'far' is empty": {"far": Wall(where=side(0, 5))} | WALLS,
    "'inside' is empty": {"inside": Wall(where=side(0, 0.5))} | WALLS,
    "'more' and 'walls' both take the rest": {"more": Wall(rest=True)} | WALLS,
    "no unique solution.*'left', 'right', 'sides'": ENDS | {"sides": Slip(rest=True)},
    "do not balance.*'left' -1, 'right' 0.9": {
        "left": Velocity([1, 0]),
        "right": Velocity([0.9, 0]),
    }
    | WALLS,
    "'corner' has a flow rate, but is not flat": {
        "corner": FlowRate(1, tags=["left", "top"]),
        "right": Pressure(),
    }
    | WALLS,
    "boundary 'left' has 3 component": {"left": Velocity([1, 0, 0])} | WALLS,
    "boundary 'top' is not finite": {
        "top": Velocity(lambda x: (np.where(x[0] > 0.9, np.nan, 0), 0))
    }
    | WALLS,
    "Give Wall": {"top": "wall"},
}


@pytest.mark.parallel
@pytest.mark.parametrize("message", REFUSALS)
def test_refusals_name_the_boundary(message):
    with pytest.raises(InputError, match=message):
        Stokes(box([1, 1], [4, 4]), viscosity=1, boundaries=REFUSALS[message]).solve()


@pytest.mark.parallel
def test_other_refusals():
    points, cells = grid(2, 2)
    domain = from_arrays(COMM, points, cells, {7: [[3, 4]]}, {"baffle": 7})
    with pytest.raises(InputError, match=r"'baffle'.*interior"):
        Stokes(domain, viscosity=1, boundaries={"baffle": Slip()} | WALLS)
    with pytest.raises(InputError, match=r"probe 'lost'.*outside"):
        Stokes(domain, viscosity=1).check_probes({"lost": [1.001, 0.5]})
    with pytest.raises(InputError, match="drag falls"):
        Stokes(domain, viscosity=1, drag="x - 0.1").solve()


def test_a_slipping_ring_may_spin():
    points, cells = grid(2, 16)
    cells = np.where(cells % 17 == 16, cells - 16, cells)
    used, cells = np.unique(cells, return_inverse=True)
    ring = (1 + points[used, :1]) * np.exp(2j * np.pi * points[used, 1:])
    mesh = shuffled(np.hstack([ring.real, ring.imag]), cells, perturb=0, bend=lambda x: x)
    radius = np.hypot(*mesh.geometry.x[:, :2].T)
    for wall in (1, 2):
        mesh.geometry.x[abs(radius - wall) < 0.05] *= wall / radius[abs(radius - wall) < 0.05, None]
    with pytest.raises(InputError, match="no unique solution"):
        Stokes(mesh, viscosity=1, boundaries={"all": Slip(rest=True)}).solve()


@pytest.mark.parallel
def test_a_small_imbalance_is_corrected_and_reported(caplog):
    boundaries = {"left": Velocity([1, 0]), "right": Velocity([1.00001, 0])} | WALLS
    with caplog.at_level(logging.WARNING, "streamhhj"):
        flow = Stokes(box([1, 1], [4, 4]), viscosity=1, boundaries=boundaries).solve()
    assert "net flux of 1e-05" in caplog.text
    assert flow.summary()["flux_correction"] == approx(1e-5)
    assert flow.flux("left") == approx(-flow.flux("right"), rel=1e-14)
    assert flow.divergence < 1e-13
