"""Flows with known values. Each function solves one on a given domain, and says what it found.

All are collective. docs/benchmarks.md gives the source of each reference value.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from streamhhj import runtime

runtime.prepare()

import numpy as np
from scipy import optimize

from streamhhj import Domain, Flow, Formula, NavierStokes, Pressure, Stokes, Velocity, Wall

HEIGHT, DIAMETER = 0.41, 0.1  # of Schaefer and Turek's channel and cylinder


@dataclass(frozen=True)
class Quantity:
    """A computed value. The tolerance is relative; with none, the value is only reported."""

    name: str
    value: float
    reference: float
    tolerance: float | None = None

    @property
    def deviation(self) -> float:
        return abs(self.value / self.reference - 1)

    @property
    def missed(self) -> bool:
        return self.tolerance is not None and not self.deviation <= self.tolerance


type Result = tuple[Flow, list[Quantity]]


def cavity(domain: Domain, degree: int) -> Result:
    boundaries = {"lid": Velocity([1, 0]), "walls": Wall()}
    flow = Stokes(domain, viscosity=1, degree=degree, boundaries=boundaries).solve()
    return flow, [Quantity("psi(0.5, 0.5)", _psi(flow, [0.5, 0.5]), -0.058951155592, 1e-5)]


def confined_cylinder(domain: Domain, degree: int) -> Result:
    boundaries = {
        ("inlet", "outlet"): Velocity([Formula("1.5*(1 - y**2/4)"), 0]),
        ("walls", "cylinder"): Wall(),
    }
    flow = Stokes(domain, viscosity=1, degree=degree, boundaries=boundaries).solve()
    return flow, [Quantity("drag", flow.force("cylinder")[0], 132.35745096, 1e-5)]


def bearing(domain: Domain, degree: int) -> Result:
    boundaries = {"shaft": Velocity([Formula("-(y + 0.5)"), Formula("x")]), "housing": Wall()}
    flow = Stokes(domain, viscosity=1, degree=degree, boundaries=boundaries).solve()
    return flow, [
        Quantity("force", flow.force("shaft")[0], 13.8336642416, 1e-5),
        Quantity("torque", float(flow.torque("shaft", about=[0, -0.5])), -20.023919863, 1e-5),
        Quantity("flux", _psi(flow, [0, -1.5]) - _psi(flow, [0, -2]), 0.295145249242, 1e-5),
    ]


def spheres(domain: Domain, degree: int) -> Result:
    boundaries = {"inner": Velocity([1, 0, 0]), "outer": Wall()}
    flow = Stokes(domain, viscosity=1, degree=degree, boundaries=boundaries).solve()
    return flow, [Quantity("drag", -flow.force("inner")[0], 6 * math.pi * 124 / 17, 1e-3)]


def duct(domain: Domain, degree: int) -> Result:
    """The unit cube, with a unit drop of pressure along x."""
    boundaries = {"left": Pressure(1), "right": Pressure(0), "walls": Wall(rest=True)}
    flow = Stokes(domain, viscosity=1, degree=degree, boundaries=boundaries).solve()
    return flow, [Quantity("flow rate", flow.flux("right"), 0.035144253738788, 1e-3)]


def cavity_1000(domain: Domain, degree: int) -> Result:
    boundaries = {"lid": Velocity([1, 0]), "walls": Wall()}
    flow = NavierStokes(domain, viscosity=1e-3, degree=degree, boundaries=boundaries).solve()
    psi = optimize.minimize(
        lambda point: _psi(flow, point),
        [0.5, 0.5],
        method="Nelder-Mead",
        options={"xatol": 1e-4, "fatol": 1e-9},
    ).fun
    u = _least(lambda y: flow.probe([0.5, y])["velocity"][0])
    v = -_least(lambda x: -flow.probe([x, 0.5])["velocity"][1])
    return flow, [
        Quantity("least psi", psi, -0.1189366, 1e-4),
        Quantity("least u on x = 0.5", u, -0.3885698, 1e-4),
        Quantity("greatest v on y = 0.5", v, 0.3769447, 1e-4),
    ]


def cubic_cavity(domain: Domain, degree: int) -> Result:
    """At Re 1000. The unit cube's cells are first drawn towards its walls."""
    x = domain.mesh.geometry.x
    x -= 0.5 * np.sin(2 * np.pi * x) / (2 * np.pi)
    boundaries = {"top": Velocity([1, 0, 0]), "walls": Wall(rest=True)}
    flow = NavierStokes(domain, viscosity=1e-3, degree=degree, boundaries=boundaries).solve()
    u = flow.line([0.5, 0, 0.5], [0.5, 1, 0.5], 2000)["velocity_x"]
    v = flow.line([0, 0.5, 0.5], [1, 0.5, 0.5], 2000)["velocity_y"]
    return flow, [
        Quantity("least u on x = 0.5", u.min(), -0.2803833, 1e-2),
        Quantity("least v on y = 0.5", v.min(), -0.4350186, 1e-2),
        Quantity("greatest v on y = 0.5", v.max(), 0.2466511, 1e-2),
    ]


def cylinder_2d1(domain: Domain, degree: int, tolerance: float | None = None) -> Result:
    """With a `tolerance`, the mesh is refined adaptively."""
    problem = _channel(domain, degree, "4*0.3*y*(H - y)/H**2")
    flow = problem.solve() if tolerance is None else problem.adapt(tolerance)
    drag, lift = 2 * flow.force("cylinder") / (0.2**2 * DIAMETER)
    return flow, [
        Quantity("drag coefficient", drag, 5.57953523384, 1e-5),
        Quantity("lift coefficient", lift, 0.010618948, 1e-3),
        Quantity("pressure difference", _pressure_difference(flow), 0.11752016697, 1e-3),
    ]


def cylinder_2d3(domain: Domain, degree: int, step: float, end: float = 8) -> Result:
    """The drag peaks before t = 4; the other values need the whole run."""
    run = _channel(domain, degree, "4*1.5*sin(pi*t/8)*y*(H - y)/H**2").evolve(step, end)
    coefficients = 2 / DIAMETER * np.array([flow.force("cylinder") for flow in run])  # (steps, 2)
    drag, lift = coefficients.max(axis=0)
    drag_time, lift_time = (coefficients.argmax(axis=0) + 1) * run.time / run.steps
    return run.flow, [
        Quantity("greatest drag coefficient", drag, 2.950921575, 1e-3),
        Quantity("greatest lift coefficient", lift, 0.47795, 1e-2),
        Quantity("time of greatest drag", drag_time, 3.93625),
        Quantity("time of greatest lift", lift_time, 5.693125),
        Quantity("final pressure difference", _pressure_difference(run.flow), -0.1116),
    ]


def cylinder_3d1z(domain: Domain, degree: int) -> Result:
    flow = _channel(domain, degree, "16*0.45*y*z*(H - y)*(H - z)/H**4").solve()
    drag, lift, _ = 2 * flow.force("cylinder") / (0.2**2 * DIAMETER * HEIGHT)
    return flow, [
        Quantity("drag coefficient", drag, 6.18533, 1e-3),
        Quantity("lift coefficient", lift, 0.009401, 3e-2),
    ]


def _channel(domain: Domain, degree: int, inflow: str) -> NavierStokes:
    across = [0] * (domain.mesh.topology.dim - 1)
    boundaries = {
        "inlet": Velocity([Formula(inflow, {"H": HEIGHT}), *across]),
        "outlet": Pressure(0),
        "walls": Wall(),
        "cylinder": Wall(),
    }
    return NavierStokes(domain, viscosity=1e-3, degree=degree, boundaries=boundaries)


def _pressure_difference(flow: Flow) -> float:
    return flow.probe([0.15, 0.2])["pressure"] - flow.probe([0.25, 0.2])["pressure"]


def _psi(flow: Flow, point: list[float]) -> float:
    return flow.probe(list(point))["stream_function"]


def _least(function: Callable[[float], float]) -> float:
    """The minimum on (0, 1/2), where there is only one."""
    return optimize.minimize_scalar(function, bounds=(0, 0.5), method="bounded").fun
