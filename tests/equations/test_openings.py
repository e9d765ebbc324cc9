"""Openings through which fluid with inertia enters."""

import numpy as np
import pytest

from streamhhj import NavierStokes, Pressure, Slip, TotalPressure, Wall, box


def channel(dim, inlet, viscosity, cells=(4, 4, 1), **options):
    boundaries = {"left": inlet, "right": Pressure(), ("bottom", "top"): Wall()}
    if dim == 3:
        boundaries["back", "front"] = Slip()
    domain = box([2, 1, 1][:dim], cells[:dim], perturb=0.1)
    return NavierStokes(domain, viscosity=viscosity, boundaries=boundaries, **options)


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [2, 3])
def test_pressure_driven_poiseuille_flow_at_reynolds_500(dim):
    flow = channel(dim, Pressure(24 / 500), viscosity=1 / 500).solve()
    errors = flow.errors(["6*y*(1 - y)", 0, 0][:dim], "12*(2 - x)/500")
    assert max(errors.values()) < 1e-8
    assert flow.mean_pressure("left") == pytest.approx(24 / 500, rel=1e-8)


def test_womersley_flow_converges_at_second_order():
    viscosity, end = 0.05, 0.8
    odd = np.arange(1, 2000, 2) * np.pi
    decay = viscosity * odd**2
    history = decay * np.sin(np.pi * end) - np.pi * (np.cos(np.pi * end) - np.exp(-decay * end))
    exact = np.sum(8 / odd**2 * history / (decay**2 + np.pi**2))
    problem = channel(2, Pressure("2*sin(pi*t)"), viscosity, cells=(4, 8), degree=6)
    errors = []
    for step in (0.02, 0.01):
        *_, flow = problem.evolve(step, end)
        errors.append(flow.flux("right") - exact)
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.15)


@pytest.mark.parallel
def test_total_pressure_pays_for_the_speed():
    """Plug flow: 9 = rho u^2 / 2 + drag u L, with rho = 2, drag = 4 and L = 2."""
    boundaries = {"left": TotalPressure(9), "right": TotalPressure(), "sides": Slip(rest=True)}
    problem = NavierStokes(
        box([2, 1], [4, 2]), viscosity=1, density=2, drag=4, boundaries=boundaries
    )
    flow = problem.solve()
    assert flow.flux("right") == pytest.approx(1, rel=1e-8)
    assert flow.mean_pressure("left") == pytest.approx(8, rel=1e-8)


@pytest.mark.parallel
def test_a_jet_that_enters_is_bounded(caplog):
    """A force sucks a narrow jet in through an opening, by which the fluid also has to leave."""
    boundaries = {"right": Pressure(), "walls": Wall(rest=True)}
    problem = NavierStokes(
        box([1, 1], [8, 8]),
        viscosity=2e-3,
        force=["-10*exp(-((y - 0.5)/0.15)^2)", 0],
        boundaries=boundaries,
    )
    *_, flow = problem.evolve(0.002, 0.4)
    assert caplog.text.count("A jet enters through boundary 'right'") == 1
    inside, outside = (flow.probe([1, y]) for y in (0.5, 0.15))
    assert inside["velocity"][0] < 0 < outside["velocity"][0]
    assert inside["pressure"] < -(inside["velocity"][0] ** 2) / 4
    assert abs(outside["pressure"]) < inside["velocity"][0] ** 2 / 20
