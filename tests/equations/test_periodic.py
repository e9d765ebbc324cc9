"""Periodic meshes: exact flows, rates, the mean velocity, and refusals."""

import dolfinx
import numpy as np
import pytest
import ufl
from mpi4py import MPI

from streamhhj import (
    FlowRate,
    InputError,
    NavierStokes,
    Pressure,
    Region,
    Slip,
    Stokes,
    Wall,
    box,
)
from streamhhj.mesh.build import from_arrays

pytestmark = pytest.mark.parallel

WALLS = {"walls": Wall(rest=True)}


def along_x(dim, value):
    return [value] + [0] * (dim - 1)


def channel(dim, cells=3, **options):
    """Walls at y = 0 and y = 1, and periodic in the other directions."""
    periodic = ["x", "z"][: dim - 1]
    return box([1.7, 1, 0.6][:dim], [cells, 3, cells][:dim], periodic=periodic, **options)


def pillar(dim, cells=8, shift=0.0):
    """A periodic box, and a solid square or cube in it."""

    def inside(x):
        return ((x[:dim] - shift) % 1 < 0.5).all(axis=0)

    domain = box([1] * dim, [cells] * dim, periodic=True)
    return domain, {"pillar": Region(where=inside, solid=True)}


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("cells", [2, 3])
@pytest.mark.parametrize("dim", [2, 3])
def test_a_force_drives_poiseuille_flow(dim, cells, solver):
    domain = channel(dim, cells, perturb=0.2)
    force = along_x(dim, 12)
    flow = Stokes(domain, viscosity=1, force=force, boundaries=WALLS, solver=solver).solve()
    errors = flow.errors(along_x(dim, "6 * y * (1 - y)"), 0)
    assert max(errors.values()) < 1e-6
    summary = flow.summary()
    assert summary["mean_velocity"] == pytest.approx(along_x(dim, 1), abs=1e-8)
    assert summary["driving_force"] == pytest.approx(force)
    volume = np.prod([1.7, 1, 0.6][:dim])
    assert flow.force("walls") == pytest.approx(along_x(dim, 12 * volume), abs=1e-6)
    for side in ("left", "right"):
        assert flow.section(side)["flux"] == pytest.approx(volume / 1.7)


@pytest.mark.parametrize("dim", [2, 3])
def test_the_stream_function_rises_across_a_period(dim):
    flow = Stokes(channel(dim), viscosity=1, mean_velocity=along_x(dim, 1)).solve()
    psi = flow.stream_function
    if dim == 2:
        ends = [flow.probe([0.4, y])["stream_function"] for y in (0, 1)]
        assert ends[1] - ends[0] == pytest.approx(1)
    else:
        miss = ufl.curl(psi) - flow.velocity
        square = dolfinx.fem.assemble_scalar(dolfinx.fem.form(ufl.inner(miss, miss) * ufl.dx))
        assert MPI.COMM_WORLD.allreduce(square) < 1e-16


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize(("dim", "cells"), [(2, 8), (3, 4)])
def test_the_flow_does_not_depend_on_where_the_period_is_cut(dim, cells, solver):
    flows = []
    for shift in (0.25, 0.0, 0.75):
        domain, regions = pillar(dim, cells, shift)
        force = [1, 0.3, 0.1][:dim]
        problem = Stokes(domain, viscosity=1, force=force, regions=regions, solver=solver)
        flows.append(problem.solve())
    for flow in flows:
        assert flow.mean_velocity == pytest.approx(flows[0].mean_velocity, rel=1e-7)
        assert flow.force("pillar") == pytest.approx(np.array(force) * (1 - 0.5**dim), rel=1e-6)
        assert flow.divergence < 1e-12


@pytest.mark.parametrize("equations", [Stokes, NavierStokes])
@pytest.mark.parametrize("viscosity", [0.01, "0.01 * (1 + shear_rate^2)^-0.2"])
def test_the_force_that_is_found_gives_the_mean_velocity(equations, viscosity):
    domain, regions = pillar(2)
    problem = equations(domain, viscosity=viscosity, regions=regions, mean_velocity=[0.5, 0.2])
    found = problem.solve()
    assert found.mean_velocity == pytest.approx([0.5, 0.2], rel=1e-7)
    problem.mean_velocity, problem.force = None, found.driving_force
    assert problem.solve(initial=found).mean_velocity == pytest.approx([0.5, 0.2], rel=1e-6)


def test_both_solvers_give_the_same_flow_with_inertia():
    domain, regions = pillar(3, 4, 0.25)
    problem = NavierStokes(domain, viscosity=0.05, degree=2, regions=regions)
    problem.mean_velocity, forces = [1, 0.2, 0], []
    for problem.solver in ("direct", "iterative"):
        forces.append(problem.solve().driving_force)
    assert forces[1] == pytest.approx(forces[0], abs=1e-7)


def test_a_mean_velocity_may_change_in_time():
    problem = NavierStokes(channel(2), viscosity=0.1, mean_velocity=["sin(t)", 0])
    for flow in problem.evolve(0.05, 0.3):
        assert flow.mean_velocity == pytest.approx([np.sin(flow.time), 0], abs=1e-9)
    # The force accelerates the fluid, and overcomes the walls' friction.
    balance = np.cos(0.3) + flow.force("bottom")[0] / 1.7 + flow.force("top")[0] / 1.7
    assert flow.driving_force[0] == pytest.approx(balance, rel=2e-3)


def taylor_green(cells, degree, step, end=0.1):
    """A vortex that decays, carried along by a uniform flow."""
    x, y, decay = "(x - 0.5*t)", "(y - 0.2*t)", "exp(-0.2*t)"
    velocity = [f"0.5 + sin({x})*cos({y})*{decay}", f"0.2 - cos({x})*sin({y})*{decay}"]
    pressure = f"(cos(2*{x}) + cos(2*{y})) / 4 * {decay}^2"
    domain = box([2 * np.pi] * 2, [cells] * 2, periodic=True)
    run = NavierStokes(domain, viscosity=0.1, degree=degree).evolve(step, end, velocity)
    return run, velocity, pressure


@pytest.mark.parametrize("degree", [2, 3, 4])
def test_the_taylor_green_vortex_converges_at_the_papers_rates(degree):
    errors = []
    for cells in (16, 32) if degree == 2 else (8, 16):
        run, *exact = taylor_green(cells, degree, 0.005)
        errors.append(list(run)[-1].errors(*exact))
    rates = {key: np.log2(errors[0][key] / errors[1][key]) for key in errors[0]}
    assert rates["velocity_l2"] > degree - 0.25
    assert min(rates["velocity_h1"], rates["pressure"]) > degree - 1.25


def test_a_restart_reaches_the_same_end(tmp_path):
    path = MPI.COMM_WORLD.bcast(tmp_path) / "checkpoint.bin"
    whole, *_ = taylor_green(4, 3, 0.02)
    for _ in whole:
        if whole.index == 2:
            whole.save(path)
    resumed, *_ = taylor_green(4, 3, 0.02)
    resumed.restore(path)
    end = list(resumed)[-1]
    assert end.probe([0, 1])["velocity"] == pytest.approx(whole.flow.probe([0, 1])["velocity"])


def sheared(shift, rounding=0.0):
    """A parallelogram of 4 x 4 cells, whose top is `shift` to the right."""
    i, j = np.divmod(np.arange(25), 5)
    points = np.column_stack([i + shift * j, 0.8 * j]) / 4
    points += rounding * np.random.default_rng(0).uniform(-1, 1, points.shape)
    first = np.flatnonzero((i < 4) & (j < 4))[:, None]
    cells = np.vstack([first + np.array([0, 5, 6]), first + np.array([0, 1, 6])])
    return from_arrays(MPI.COMM_WORLD, points, cells)


@pytest.mark.parametrize("shift", [0, 0.5])
def test_any_translations_serve_even_if_the_points_are_rounded(shift):
    domain = sheared(shift, 1e-8).periodic([[1, 0], [shift, 0.8], [shift - 1, 0.8]])
    force = ["2 + sin(2*pi*y/0.8)", 1]
    flow = Stokes(domain, viscosity=1, degree=5, drag=4, force=force).solve()
    speed = "0.5 + sin(2*pi*y/0.8) / (4 + (2*pi/0.8)^2)"
    assert flow.errors([speed, 0.25])["velocity_l2"] < 2e-5
    assert flow.mean_velocity == pytest.approx([0.5, 0.25], rel=1e-6)


def test_an_inlet_has_a_periodic_profile():
    domain = box([2, 1, 1], [2, 2, 2], periodic=["z"])
    boundaries = {"left": FlowRate(1), "right": Pressure(0), "walls": Wall(rest=True)}
    flow = Stokes(domain, viscosity=1, boundaries=boundaries).solve()
    assert flow.errors(["6*y*(1 - y)", 0, 0])["velocity_h1"] < 1e-7


def test_refinement_keeps_the_period():
    flow = Stokes(channel(3, 1, refine=1), viscosity=1, mean_velocity=[1, 0, 2]).solve()
    assert flow.driving_force == pytest.approx([12, 0, 24], abs=1e-6)


def test_sides_that_do_not_match_are_refused_with_the_place():
    domain = box([1, 1], [4, 4])
    x = domain.mesh.geometry.x
    x[(x[:, 0] == 1) & (x[:, 1] == 0.5), 1] = 0.52
    for periodic in (["x"], [[1, 0]]):
        with pytest.raises(InputError, match=r"2 boundary facet.*at \(1, 0.385\).*Periodic Curve"):
            domain.periodic(periodic)


@pytest.mark.parametrize(
    ("periodic", "message"),
    [
        (["z"], "some of the axes"),
        ([[1, 0, 0]], "2 components"),
        ([[0.5, 0]], "do not match"),
        ([[2, 0]], "No two sides"),
        ([[1, 0], [3, 0]], "depends on the others"),
    ],
)
def test_wrong_periods_are_refused(periodic, message):
    with pytest.raises(InputError, match=message):
        box([1, 1], [4, 4], periodic=periodic)


@pytest.mark.parametrize(
    ("domain", "arguments", "message"),
    [
        (lambda: channel(2, 1), {}, "two cells or more"),
        (lambda: box([1, 1], [3, 3], periodic=True), {}, "only up to a constant"),
        (lambda: channel(3), {"boundaries": {"slip": Slip(rest=True)}}, "only up to a constant"),
        (lambda: channel(2), {"boundaries": {"left": Wall()} | WALLS}, "on a periodic side"),
        (lambda: channel(2), {"mean_velocity": [1, 1]}, r"the part \(0, 1\)"),
        (lambda: channel(2), {"mean_velocity": ["y", 0]}, "one vector"),
        (lambda: box([1, 1], [3, 3]), {"mean_velocity": [1, 0]}, "needs a periodic mesh"),
    ],
)
def test_problems_with_no_answer_are_refused(domain, arguments, message):
    with pytest.raises(InputError, match=message):
        Stokes(domain(), viscosity=1, **arguments).solve()


def test_a_mesh_that_is_moved_out_of_its_period_is_refused():
    problem = Stokes(channel(2), viscosity=1, force=[1, 0])
    problem.domain.mesh.geometry.x[:, 0] *= 2
    with pytest.raises(InputError, match="no longer match"):
        problem.solve()
