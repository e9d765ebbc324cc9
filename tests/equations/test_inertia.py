"""Navier-Stokes flow, steady and in time."""

import re
from pathlib import Path

import numpy as np
import pytest
from flows import COMM, assert_papers_rates, cube, difference, side
from shuffled import grid

from streamhhj import (
    ConvergenceError,
    InputError,
    NavierStokes,
    Pressure,
    Slip,
    Stokes,
    Velocity,
    Wall,
    box,
)
from streamhhj.mesh.build import from_arrays


def given(velocity):
    return {"all": Velocity(velocity, rest=True)}


def last(evolution):
    *_, flow = evolution
    return flow


@pytest.mark.parametrize("degree", [2, 3, 4])
def test_kovasznay_flow_converges(degree):
    rate = 20 - np.sqrt(400 + 4 * np.pi**2)
    u = [f"1 - exp({rate}*x)*cos(2*pi*y)", f"{rate}/(2*pi)*exp({rate}*x)*sin(2*pi*y)"]
    coarse, fine = (
        NavierStokes(
            box([1, 1], [n, n], perturb=0.1), viscosity=1 / 40, degree=degree, boundaries=given(u)
        )
        .solve()
        .errors(u, f"-exp({2 * rate}*x)/2")
        for n in (12, 24)
    )
    assert_papers_rates(coarse, fine, degree)


def ethier_steinman(x, t):
    a, d = np.pi / 4, np.pi / 2

    def g(x, y, z):
        return np.exp(a * x) * np.sin(a * y + d * z) + np.exp(a * z) * np.cos(a * x + d * y)

    return -a * np.exp(-0.1 * d**2 * t) * np.array([g(*np.roll(x, -i, axis=0)) for i in range(3)])


def test_ethier_steinman_flow_converges():
    def errors(n):
        problem = NavierStokes(
            box([1, 1, 1], [n, n, n]), viscosity=0.1, boundaries=given(ethier_steinman)
        )
        flow = last(problem.evolve(0.02 / n, 0.05, ethier_steinman))
        return flow.errors(
            ethier_steinman, lambda x, t: -np.sum(ethier_steinman(x, t) ** 2, axis=0) / 2
        )

    assert_papers_rates(errors(2), errors(4), 3)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_second_order_in_time(solver):
    """The space holds u = g (y^2, x) and p = g (x - y) exactly: all the error is the scheme's."""
    g, rate = "(2 + sin(3*t))", "3*cos(3*t)"
    u, p = [f"{g}*y*y", f"{g}*x"], f"{g}*(x - y)"
    force = [
        f"2*({rate}*y*y + {g}^2*2*x*y) - 2*{g} + 5*{g}*y*y + {g}",
        f"2*({rate}*x + {g}^2*y*y) + 5*{g}*x - {g}",
    ]
    problem = NavierStokes(
        cube(3, 3), viscosity=1, density=2, drag=5, force=force, boundaries=given(u), solver=solver
    )
    coarse, fine = (last(problem.evolve(step, 0.6, u)).errors(u, p) for step in (0.02, 0.01))
    for key in coarse:
        assert np.log2(coarse[key] / fine[key]) == pytest.approx(2, abs=0.15), key


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [2, 3])
def test_rigid_rotation_is_kept(dim):
    u, p = ["0.5 - y", "x - 0.5", 0][:dim], "((x - 0.5)^2 + (y - 0.5)^2)/2"
    problem = NavierStokes(cube(*[5 - dim] * dim), viscosity=1e-4, degree=4, boundaries=given(u))
    for flow in (problem.solve(), last(problem.evolve(0.005, 0.25, u))):
        assert max(flow.errors(u, p).values()) < 1e-9


def test_unforced_flow_decays():
    start = [
        "sin(pi*x)^2*sin(2*pi*y) + sin(2*pi*x)^2*sin(2*pi*y)",
        "-(sin(2*pi*x) + 2*sin(4*pi*x))*sin(pi*y)^2",
    ]
    evolution = NavierStokes(cube(6, 6), viscosity=1e-6).evolve(0.001, 1, start)
    sizes = [evolution.flow._velocity_norms[0]]
    for flow in evolution:
        sizes.append(flow._velocity_norms[0])
        assert flow.divergence < 1e-10
    assert len(sizes) == 1001
    assert np.all(np.diff(sizes) < 0)
    assert sizes[-1] > 0.5 * sizes[0]


def test_forces_balance_the_acceleration():
    boundaries = {"left": Velocity(["t*t", 0]), "right": Pressure(), "sides": Slip(rest=True)}
    problem = Stokes(box([2, 1], [4, 2]), viscosity=1, density=3, drag=5, boundaries=boundaries)
    flow = last(problem.evolve(0.1, 1))
    assert flow.force("left") == pytest.approx([-2 * (3 * 2 + 5), 0], abs=1e-9)
    assert flow.probe([1, 0.5])["pressure"] == pytest.approx(3 * 2 + 5)


@pytest.mark.parallel
def test_time_stepping_settles_on_newtons_flow():
    """On curved cells, round a hole, with backflow at an opening."""
    mesh = cube(
        3, 3, keep=lambda b: b != (1, 1), bend=lambda x: x + 0.1 * np.array([0 * x[0], x[0] ** 2])
    )
    boundaries = {
        "in": Pressure(30, where=side(0, 0)),
        "out": Pressure(where=side(0, 1)),
        "walls": Wall(rest=True),
    }
    problem = NavierStokes(mesh, viscosity=1, density=20, boundaries=boundaries)
    steady, settled = problem.solve(), last(problem.evolve(0.05, 8))
    assert difference(settled.velocity, steady.velocity) < 1e-7
    assert difference(settled.pressure, steady.pressure) < 1e-7
    assert settled.force("walls") == pytest.approx(steady.force("walls"), rel=1e-6)
    creeping = Stokes(mesh, viscosity=1, boundaries=boundaries).solve()
    assert difference(creeping.velocity, steady.velocity) > 1e-2


def cavity(n=8, viscosity=1e-4, **options):
    boundaries = {"top": Velocity(["16*x^2*(1 - x)^2", 0]), "walls": Wall(rest=True)}
    return NavierStokes(box([1, 1], [n, n], **options), viscosity=viscosity, boundaries=boundaries)


@pytest.mark.parallel
def test_an_unstable_step_is_caught_with_one_that_would_do():
    start = ["sin(pi*x)^2*sin(2*pi*y)", "-sin(2*pi*x)*sin(pi*y)^2"]
    problem = NavierStokes(box([1, 1], [8, 8]), viscosity=1e-4)
    with pytest.raises(ConvergenceError, match="stability limit") as caught:
        last(problem.evolve(0.05, 3, start))
    step = float(re.search(r"A step of (\S+) would do", str(caught.value))[1])
    assert step > 0.05 / 20
    assert last(problem.evolve(step, 150 * step, start)).summary()["velocity_l2"] < np.sqrt(3 / 8)


def test_a_long_step_is_allowed_where_viscosity_rules():
    problem = cavity(viscosity=0.5)
    assert difference(last(problem.evolve(0.5, 15)).velocity, problem.solve().velocity) < 1e-6


def test_a_fluid_at_rest_stays_at_rest():
    problem = NavierStokes(cube(3, 3), viscosity=1e-3, force=[0, -9.81])
    for flow in (problem.solve(), last(problem.evolve(0.1, 2))):
        assert max(flow.errors([0, 0], "-9.81*y").values()) < 1e-11


@pytest.fixture
def path(tmp_path):
    return COMM.bcast(tmp_path) / "state.bin"


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [2, 3])
def test_restart_on_another_partition(dim, path):
    points, cells = grid(*(3, 3, 1)[:dim], keep=lambda b: b[:2] != (1, 1))
    boundaries = {
        "in": Velocity(["1 + t", 0, 0][:dim], where=side(0, 0)),
        "out": Pressure(where=side(0, 1)),
    }
    boundaries["walls"] = Wall(rest=True)
    first, second = (
        NavierStokes(
            from_arrays(COMM, points, order, owners=owners), viscosity=0.05, boundaries=boundaries
        ).evolve(0.002, 0.02)
        for order, owners in ((cells, 0), (cells[::-1, ::-1], None))
    )
    for flow in first:
        if first.index == 4:
            first.save(path)
            saved = flow.force("walls")
    second.restore(path)
    assert (second.index, second.time) == pytest.approx((4, 0.008))
    assert second.flow.force("walls") == pytest.approx(saved, rel=1e-9, abs=1e-9)
    assert last(second).force("walls") == pytest.approx(flow.force("walls"), rel=1e-9, abs=1e-9)


def test_restart_with_another_step(path):
    problem = cavity(4, viscosity=0.1)
    first = problem.evolve(0.01, 0.2)
    last(first)
    first.save(path)
    second = problem.evolve(0.004, 0.3)
    second.restore(path)
    assert second.steps == 45
    assert difference(last(second).velocity, last(problem.evolve(0.004, 0.3)).velocity) < 1e-3


@pytest.mark.parallel
def test_bad_checkpoints_are_refused(path):
    evolution = cavity(3).evolve(0.01, 0.02)
    evolution.save(path)
    for other in (cavity(4), cavity(3, perturb=0.1)):
        with pytest.raises(InputError, match="from another mesh"):
            other.evolve(0.01, 0.02).restore(path)
    whole = path.read_bytes()
    faults = {
        "is cut off": whole[:-9],
        "cut off": whole[:100],
        "damaged": whole[:-9] + b"\x01" * 9,
        "not a streamhhj checkpoint": b"[mesh]",
        "later streamhhj": re.sub(rb'"format": \d', b'"format": 9', whole),
    }
    for message, content in faults.items():
        COMM.barrier()
        if COMM.rank == 0:
            path.write_bytes(content)
        with pytest.raises(InputError, match=message):
            evolution.restore(path)


@pytest.mark.parallel
def test_a_checkpoint_of_format_1_still_opens():
    """It holds t = 0.1 of this run. Never write it again."""
    evolution = cavity(2, viscosity=0.1).evolve(0.05, 0.2)
    evolution.restore(Path(__file__).parents[1] / "data" / "checkpoint-1.bin")
    assert evolution.index == 2
    unbroken = last(cavity(2, viscosity=0.1).evolve(0.05, 0.2))
    assert last(evolution).force("top") == pytest.approx(unbroken.force("top"), rel=1e-9)
