"""Newton's method with the iterative solver."""

import logging
import re

import numpy as np
import pytest
import ufl
from flows import COMM, cube, difference, side
from shuffled import grid

from streamhhj import (
    ConvergenceError,
    InputError,
    NavierStokes,
    Pressure,
    Slip,
    Solver,
    Stokes,
    Velocity,
    Wall,
    box,
)
from streamhhj.equations import newton
from streamhhj.mesh.build import from_arrays
from streamhhj.solver import capacity, general_auxiliary

LID = {2: ["16*x^2*(1 - x)^2", 0], 3: ["16*x*(1 - x)*z*(1 - z)", 0, 0]}


def cavity(*counts, reynolds=100, solver="iterative", domain=None, **options):
    domain = domain or box([1] * len(counts), counts)
    boundaries = {"lid": Velocity(LID[len(counts)], where=side(1, 1)), "walls": Wall(rest=True)}
    return NavierStokes(
        domain, viscosity=1 / reynolds, boundaries=boundaries, solver=solver, **options
    )


def steps_each(flow):
    report = flow.summary()["solver"]
    assert report["name"] == "iterative"
    return report["iterations"] / report["newton_steps"]


def assert_solvers_agree(problem):
    """Returns the iterative solver's flow."""
    problem.solver = "direct"
    expected = problem.solve()
    problem.solver = "iterative"
    flow = problem.solve()
    assert difference(flow.velocity, expected.velocity) < 1e-7
    assert difference(flow.pressure, expected.pressure) < 1e-7
    assert flow.divergence < 1e-12
    return flow


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_the_solvers_agree_with_a_handle_openings_slip_and_curved_cells(dim):
    def bend(x):
        return x + 0.1 * np.array([0 * x[0], x[0] ** 2, 0 * x[0]][:dim])

    mesh = cube(*(3, 3, 2)[:dim], keep=lambda b: b[:2] != (1, 1), bend=bend)
    boundaries = {
        "in": Pressure(30, where=side(0, 0)),
        "out": Pressure(where=side(0, 1)),
        "floor": Slip(where=lambda x: x[1] - 0.1 * x[0] ** 2 < 0.01),
        "walls": Wall(rest=True),
    }
    problem = NavierStokes(mesh, viscosity=1, density=20, boundaries=boundaries)
    assert steps_each(assert_solvers_agree(problem)) < 10


@pytest.mark.parametrize(("counts", "degree"), [((6, 6), 4), ((4, 4, 4), 2)])
def test_the_solvers_agree_after_continuation(counts, degree):
    flow = assert_solvers_agree(cavity(*counts, reynolds=1000, degree=degree))
    assert steps_each(flow) < 12


@pytest.mark.parallel
def test_ranks_with_no_cells():
    domain = from_arrays(COMM, *grid(3, 3), owners=0)
    assert_solvers_agree(cavity(3, 3, domain=domain))


@pytest.mark.parametrize("counts", [(5, 12), (2, 8, 2)])
def test_boundary_layers(counts):
    points, cells = grid(*counts)
    points[:, 1] = np.round(points[:, 1] * counts[1]) / counts[1]
    points[:, 1] = 1 - (1 - points[:, 1]) ** 3
    problem = cavity(*counts, domain=from_arrays(COMM, points, cells))
    assert steps_each(assert_solvers_agree(problem)) < 10


@pytest.mark.slow
def test_the_multigrid_is_nearly_as_good_as_a_factorisation(monkeypatch):
    problem = cavity(8, 8, 8, reynolds=200, degree=2, solver=Solver("iterative", tolerance=1e-4))
    factorised = problem.solve()
    monkeypatch.setattr(general_auxiliary, "SMALLEST_MULTIGRID", 0)
    flow = problem.solve()
    assert steps_each(flow) < 1.2 * steps_each(factorised) < 12
    assert 0 < difference(flow.velocity, factorised.velocity) < 1e-4


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_a_strong_coriolis_force(dim):
    def coriolis(u, v):
        return 1e4 * (u[0] * v[dim - 1] - u[dim - 1] * v[0]) * ufl.dx

    boundaries = {"top": Velocity(LID[dim]), "walls": Wall(rest=True)}
    domain = box([1] * dim, [{2: 8, 3: 5}[dim]] * dim, perturb=0.1)
    flow = assert_solvers_agree(Stokes(domain, viscosity=1, boundaries=boundaries, terms=coriolis))
    assert flow.summary()["solver"]["iterations"] < {2: 60, 3: 130}[dim]


def test_progress_and_the_summary_count_the_same_steps(caplog):
    with caplog.at_level(logging.INFO, "streamhhj"):
        report = cavity(4, 4, reynolds=2000).solve().summary()["solver"]
    counts = re.findall(r"step \d+: residual \S+, .* in (\d+) Krylov steps", caplog.text)
    assert "Stage 2: Newton's method at 33.3 % of the Reynolds number" in caplog.text
    assert (len(counts), sum(map(int, counts))) == (report["newton_steps"], report["iterations"])


def test_a_stalled_solver_fails_or_hands_over(monkeypatch, caplog):
    stalling = {"newton_ksp_max_it": 1, "newton_ksp_rtol": 1e-9}
    with pytest.raises(ConvergenceError, match="iterative solver did not converge in Newton's"):
        cavity(4, 4, solver=Solver("iterative", petsc=stalling)).solve()
    monkeypatch.setitem(capacity.DIRECT_NONLINEAR, 2, 0)
    flow = cavity(4, 4, solver=Solver("auto", petsc=stalling | {"newton_ksp_rtol": 1e-6})).solve()
    assert "direct solver takes over" in caplog.text
    assert difference(flow.velocity, cavity(4, 4, solver="direct").solve().velocity) < 1e-7


def test_a_failure_names_the_last_reynolds_number(monkeypatch):
    monkeypatch.setattr(newton, "MOST_STAGES", 3)
    problem = cavity(4, 4, reynolds=2000, solver="direct")
    with pytest.raises(ConvergenceError, match="solve in time") as caught:
        problem.solve()
    share, number = re.search(r"beyond (\S+) %.* converged is (\S+),", str(caught.value)).groups()
    reached = cavity(4, 4, reynolds=20 * float(share), solver="direct").solve()
    assert float(number) == pytest.approx(reached.reynolds(1.0)["number"], rel=0.02)


def test_each_solver_is_refused_by_its_own_need(monkeypatch):
    needs = {n: 48 * capacity.bytes_per_cell(n, 3, 3, 48, True) for n in ("iterative", "direct")}
    monkeypatch.setattr(capacity, "memory_limit", lambda: 1.1 * needs["iterative"])
    with pytest.raises(InputError, match=r'GB of memory.*"iterative", which needs'):
        cavity(2, 2, 2, solver="direct").solve()
    assert steps_each(cavity(2, 2, 2, solver="auto").solve()) < 10
    monkeypatch.setattr(capacity, "memory_limit", lambda: 0.9 * needs["iterative"])
    with pytest.raises(InputError, match="GB of memory"):
        cavity(2, 2, 2).solve()
