"""Newton's method from an earlier flow."""

import pytest
from flows import difference

from streamhhj import InputError, NavierStokes, Stokes, Velocity, Wall, box


def cavity(reynolds=400, cells=8, degree=3, speed=1.0, size=1, **options):
    boundaries = {"top": Velocity([f"{16 * speed}*x^2*(1 - x)^2", 0]), "walls": Wall(rest=True)}
    domain = box([size, size], [cells, cells], perturb=0.1)
    return NavierStokes(
        domain, viscosity=speed / reynolds, degree=degree, boundaries=boundaries, **options
    )


def steps(flow):
    return flow.summary()["solver"]["newton_steps"]


def distance(flow, other):
    return max(abs(flow.force("walls") - other.force("walls"))) / max(abs(other.force("walls")))


@pytest.fixture(scope="module")
def from_rest():
    problem = cavity(1000)
    return problem, problem.solve()


def test_a_solution_is_kept(from_rest):
    problem, flow = from_rest
    again = problem.solve(initial=flow)
    assert steps(again) == 1
    assert difference(again.velocity, flow.velocity) < 1e-8


@pytest.mark.parametrize(
    "earlier",
    [{"reynolds": 700}, {"reynolds": 1300}, {"degree": 4}, {"cells": 11}, {"speed": 5.0}],
    ids=str,
)
def test_a_nearby_flow_saves_steps(from_rest, earlier):
    problem, expected = from_rest
    flow = problem.solve(initial=cavity(**{"reynolds": 1000} | earlier).solve())
    assert distance(flow, expected) < 1e-7
    assert flow.divergence < 1e-12
    assert steps(flow) <= (1 if "speed" in earlier else 7) < steps(expected)


def test_a_useless_flow_is_given_up_with_a_warning(from_rest, caplog):
    problem, expected = from_rest
    stirred = Stokes(problem.domain, viscosity=1, force=["1e4*sin(9*y)", 0]).solve()
    flow = problem.solve(initial=stirred)
    assert "starts from rest" in caplog.text
    assert distance(flow, expected) < 1e-7


@pytest.mark.parallel
def test_a_flow_is_carried_to_a_finer_mesh():
    problem = cavity(100, cells=5)
    flow, expected = problem.solve(initial=cavity(100, cells=4).solve()), problem.solve()
    assert distance(flow, expected) < 1e-7
    assert steps(flow) <= steps(expected)


def test_a_flow_in_another_domain_is_refused(from_rest):
    problem, _ = from_rest
    with pytest.raises(InputError, match="lies outside that of `initial`"):
        problem.solve(initial=cavity(1, cells=4, size=0.3).solve())
    with pytest.raises(InputError, match="a flow in 2D"):
        NavierStokes(box([1, 1, 1], [1, 1, 1]), viscosity=1).solve(initial=from_rest[1])
