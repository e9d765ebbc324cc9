"""Users' data: what changes in time, functions of the time alone, and degrees of UFL."""

import math
import types

import dolfinx
import numpy as np
import pytest
import ufl
from flows import cube
from scipy.interpolate import CubicSpline

from streamhhj import FlowRate, InputError, Pressure, Stokes, Velocity, Wall, box
from streamhhj.discretisation.boundary_data import BoundaryData
from streamhhj.problem.data import Field

approx = pytest.approx
STEP = 0.25


def channel(left=None, **more):
    boundaries = {"left": left or Pressure(), "right": Pressure(), "walls": Wall(rest=True)}
    return Stokes(box([1, 1], [2, 2]), viscosity=1, boundaries=boundaries, **more)


def fluxes(problem, set_time=lambda t: None):
    """The outflow after each of three steps. `set_time` gets each step's time before it."""
    found = []
    set_time(STEP)
    for flow in problem.evolve(STEP, 3 * STEP):
        found.append(flow.flux("right"))
        set_time(flow.time + STEP)
    return found


class Ramp:
    t = 0.0

    def __call__(self, x):
        return np.full(x.shape[1], self.t)


@pytest.mark.parallel
@pytest.mark.parametrize("form", ["object", "method", "closure", "Constant"])
@pytest.mark.parametrize("role", ["velocity", "flow rate", "pressure", "force"])
def test_data_that_the_loop_changes_are_followed(role, form):
    def problem(value):
        if role == "force":
            return channel(force=[value, 0])
        conditions = {"velocity": Velocity([value, 0]), "flow rate": FlowRate(value)}
        return channel(conditions.get(role, Pressure(value)))

    ramp = Ramp()
    constant = dolfinx.fem.Constant(box([1, 1], [2, 2]).mesh, 0.0)
    forms = {"object": ramp, "method": ramp.__call__, "closure": lambda x: ramp.t}

    def set_time(t):
        ramp.t = constant.value = t

    found = fluxes(problem(forms.get(form, constant)), set_time)
    assert found == approx(fluxes(problem(f"max(t, {STEP})")), rel=1e-9)
    assert found[2] > 2 * found[0] > 0


@pytest.mark.parallel
def test_a_change_is_seen_at_the_same_time_too():
    state = types.SimpleNamespace(speed=1.0)
    model = channel(Velocity(lambda x: (state.speed, 0))).solve()._model
    data = BoundaryData(model.space, model.boundaries)
    before = data.at(1.0)
    assert data.at(2.0) is before
    state.speed = 3.0
    assert data.at(2.0).velocity == approx(3 * before.velocity)


def test_steady_data_are_evaluated_once(monkeypatch):
    sampled, sampler = [], Field.sampler

    def counting(field, points, time):
        sampled.append(field.name)
        return sampler(field, points, time)

    monkeypatch.setattr(Field, "sampler", counting)
    steps = iter(channel(Velocity(["y*(1 - y)", 0]), force=["sin(y)", 1]).evolve(STEP, 1))
    next(steps)
    assert "force" in sampled
    sampled.clear()
    assert len(list(steps)) == 3
    assert not sampled


def test_a_constant_may_move_the_lid_of_a_closed_box():
    domain = box([1, 1], [2, 2])

    def force(value):
        boundaries = {"top": Velocity(value), "walls": Wall(rest=True)}
        return Stokes(domain, viscosity=1, boundaries=boundaries).solve().force("top")

    assert force(dolfinx.fem.Constant(domain.mesh, [1.0, 0.0])) == approx(force([1, 0]), abs=1e-10)


TIMES = np.linspace(0, 1, 5)


@pytest.mark.parametrize(
    "rate",
    [
        lambda t: np.sin(t),
        lambda s: np.sin(s) if s > 0 else 0,
        lambda x, t: np.sin(t) + 0 * x[0],
        np.sin,
        math.sin,
        CubicSpline(TIMES, np.sin(TIMES)),
    ],
)
def test_a_flow_rate_may_be_a_function_of_time(rate):
    assert fluxes(channel(FlowRate(rate))) == approx(np.sin(TIMES[1:4]), rel=1e-12)


@pytest.mark.parametrize(
    "rate", [lambda x: 1.0, lambda x: 0 * x[0] + 1, lambda x: np.ones(x.shape[1])]
)
def test_a_flow_rate_may_take_the_points(rate):
    assert channel(FlowRate(rate)).solve().flux("right") == approx(1)


@pytest.mark.parallel
def test_a_parameter_called_t_is_the_time():
    def ramp(time, slope=2):
        return slope * time

    pairs = [
        (channel(Pressure(ramp)), channel(Pressure("2*t"))),
        (channel(Velocity(lambda t: np.array([t, 0]))), channel(Velocity(["t", 0]))),
        (channel(force=lambda t: (t, 0)), channel(force=["t", 0])),
    ]
    for given, expected in pairs:
        assert fluxes(given) == approx(fluxes(expected), rel=1e-9)


@pytest.mark.parametrize(
    ("left", "message"),
    [
        (FlowRate(lambda x: x[1]), "leave x, y and z out"),
        (Pressure(np.sin), "call its parameter t"),
        (Pressure(lambda t, x: t), r"f\(x, t\)"),
        (Pressure(lambda t: None), "one real value"),
        (Velocity(lambda t: t), "1 component"),
    ],
)
def test_refusals(left, message):
    with pytest.raises(InputError, match=message):
        channel(left).solve()


def test_drag_may_not_depend_on_time():
    with pytest.raises(InputError, match="drag depends on t"):
        channel(drag=lambda t: t).solve()


@pytest.mark.parametrize("curved", [False, True])
def test_degree_of_ufl_is_known_only_for_polynomials(curved):
    mesh = cube(1, 1, bend=(lambda x: x + 0.1 * x[::-1] ** 2) if curved else None)
    position = ufl.SpatialCoordinate(mesh)
    x, y = position
    constant = dolfinx.fem.Constant(mesh, 2.0)
    lagrange = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", 2)))
    piola = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("BDM", 2)))
    degrees = [
        (x**3 * y / constant - 1, 4),
        (ufl.sin(constant) * ufl.dot(position, position) ** 2.0, 4),
        (ufl.conditional(constant > 1, x, y * y), 2),
        (lagrange * x, 3),
        (lagrange.dx(0), None if curved else 1),
        (piola[0], None if curved else 2),
        *((value, None) for value in (ufl.sin(x), 1 / x, x**0.5, x**-2, abs(x), x**constant)),
        (ufl.conditional(x > 0.5, 1, 0), None),
        (ufl.FacetNormal(mesh)[0], None),
    ]
    for value, degree in degrees:
        assert Field("data", value, 1, mesh).degree == degree, value
    assert 2 <= Field("data", ufl.grad(x**2 * y), 2, mesh).degree <= 3


def test_a_polynomial_force_in_ufl_takes_one_exact_rule(monkeypatch):
    mesh, rules, sampler = cube(2, 2), [], Field.sampler

    def counting(field, points, time):
        rules.append(len(points))
        return sampler(field, points, time)

    monkeypatch.setattr(Field, "sampler", counting)
    x, y = ufl.SpatialCoordinate(mesh)
    flow = Stokes(mesh, viscosity=1, force=ufl.grad(x**7 * y**5)).solve()
    assert len(rules) == 1
    assert flow.summary()["velocity_l2"] < 1e-15
