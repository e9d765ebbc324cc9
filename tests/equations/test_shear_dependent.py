"""A viscosity that depends on the shear rate."""

import importlib

import dolfinx
import numpy as np
import pytest
import ufl
from flows import COMM, SWIRL, cube, difference, largest
from ranks import ROOT

from streamhhj import Formula, InputError, NavierStokes, Pressure, Stokes, Velocity, Wall, box

pytestmark = pytest.mark.parallel
CHANNEL = {"left": Pressure(8), "right": Pressure(0), ("bottom", "top"): Wall()}
LID = {"top": Velocity(["16*x^2*(1 - x)^2", 0]), "walls": Wall(rest=True)}
CARREAU = "0.005 + 0.05*(1 + (2*shear_rate)^2)^(-0.3)"


@pytest.mark.parametrize(
    ("index", "solver"), [(0.3, "direct"), (1.5, "direct"), (0.3, "iterative")]
)
def test_power_law_flow_rates(index, solver, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts" / "benchmarks")
    assert importlib.import_module("materials").power_law_error(index, solver=solver) < 1e-4


def test_a_bingham_fluid_has_its_plug():
    """Between plates 2 apart, with the gradient 4 and the yield stress 2, the plug is half."""
    viscosity = "1 + 2/sqrt(shear_rate^2 + 1e-8)"
    flow = Stokes(box([2, 2], [2, 8]), viscosity=viscosity, boundaries=CHANNEL).solve()
    assert flow.flux("right") == pytest.approx(8 / 3 * (1 - 3 / 4 + 1 / 16), rel=1e-3)
    assert flow.force("top")[0] == pytest.approx(8)
    assert flow.mean_shear("top") == pytest.approx(4, rel=1e-3)
    assert flow.summary()["solver"]["newton_steps"] <= 25


def test_formulas_arrays_and_ufl_agree():
    mesh = cube(3, 3)
    heat = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("P", 1)))
    heat.interpolate(lambda x: x[1])
    laws = [
        "exp(-y) * shear_rate^(-0.5)",
        lambda shear_rate, x: np.exp(-x[1]) / np.sqrt(shear_rate),
        lambda shear_rate: ufl.exp(-heat) / ufl.sqrt(shear_rate),
    ]
    first, *others = (Stokes(mesh, viscosity=law, force=SWIRL[2]).solve() for law in laws)
    for other in others:
        assert difference(other.velocity, first.velocity) < 1e-7


def test_a_parameter_called_shear_rate_wins():
    viscosity = Formula("2*shear_rate", {"shear_rate": 3})
    flow = Stokes(box([2, 2], [2, 2]), viscosity=viscosity, boundaries=CHANNEL).solve()
    assert flow.flux("right") == pytest.approx(8 / 3 / 6)


@pytest.mark.parametrize("law", ["shear_rate^(-0.7)", "shear_rate^0.5"])
def test_a_fluid_at_rest_stays_so(law):
    flow = Stokes(cube(3, 3), viscosity=law, force=[0, "-1 - y"]).solve()
    assert largest(flow.velocity.x.array) < 1e-14


@pytest.mark.slow
def test_a_run_with_inertia_settles_on_the_steady_flow_and_restarts(tmp_path):
    problem = NavierStokes(box([1, 1], [3, 3]), viscosity=CARREAU, boundaries=LID, density=0.1)
    steady = problem.solve()
    assert problem.solve(initial=steady).summary()["solver"]["newton_steps"] <= 8
    creeping = Stokes(problem.domain, viscosity=CARREAU, boundaries=LID).solve()
    assert difference(creeping.velocity, steady.velocity) > 1e-3

    path = COMM.bcast(tmp_path) / "checkpoint"
    run = problem.evolve(0.04, 2.4)
    for flow in run:
        if run.index == 2:
            run.save(path)
            saved = flow
    assert difference(flow.velocity, steady.velocity) < 1e-4
    assert flow.force("top") == pytest.approx(steady.force("top"), rel=1e-3)

    again = problem.evolve(0.04, 2.4)
    again.restore(path)
    assert difference(again.flow.pressure, saved.pressure) < 1e-6


def test_time_steps_are_of_second_order():
    boundaries = CHANNEL | {"left": Pressure("2*t^3")}
    problem = Stokes(box([1, 1], [1, 3]), viscosity=CARREAU, boundaries=boundaries)
    fluxes = [list(problem.evolve(1 / steps, 1))[-1].flux("right") for steps in (5, 10, 20)]
    assert 3.3 < (fluxes[0] - fluxes[1]) / (fluxes[1] - fluxes[2]) < 5


@pytest.mark.parametrize(
    ("law", "message"),
    [
        ("3 - shear_rate", "for the shear rate"),
        (lambda shear_rate, index: shear_rate**index, "the parameter index"),
        (lambda shear_rate: shear_rate.missing, "neither with NumPy"),
    ],
)
def test_refusals(law, message):
    boundaries = CHANNEL | {"left": Pressure(80)}
    with pytest.raises(InputError, match=message):
        Stokes(box([2, 2], [2, 2]), viscosity=law, boundaries=boundaries).solve()
