"""The singular flow at a re-entrant corner, and a 3D step."""

import numpy as np
from mpi4py import MPI

from streamhhj import FlowRate, Pressure, Region, Stokes, Velocity, Wall, box

ANGLE, POWER = 3 * np.pi / 2, 0.544483736782464


def _profile(t, derivative=0):
    """g(t), with psi = r^(1 + POWER) g(t), or one of its derivatives."""

    def term(m):
        phase = m * t + derivative * np.pi / 2
        return m**derivative * (np.cos(POWER * ANGLE) * np.sin(phase) / m - np.cos(phase))

    return term(1 + POWER) - term(1 - POWER)


def _polar(x):
    angle = np.arctan2(x[1], x[0])
    return np.hypot(x[0], x[1]), np.where(angle < -1e-9, angle + 2 * np.pi, angle)


def velocity(x):
    r, t = _polar(x)
    radial, around = _profile(t, 1), -(1 + POWER) * _profile(t)
    turned = radial * np.cos(t) - around * np.sin(t), radial * np.sin(t) + around * np.cos(t)
    return r**POWER * np.array(turned)


def corner(degree, comm=MPI.COMM_WORLD, **more):
    """The square (-1, 1)^2 less its quadrant x > 0, y < 0."""
    domain = box([2, 2], [4, 4], comm=comm)
    domain.mesh.geometry.x[:, :2] -= 1
    regions = {"corner": Region(where=lambda x: (x[0] > 0) & (x[1] < 0), solid=True)}
    boundaries = {"outside": Velocity(velocity, rest=True)}
    return Stokes(
        domain, viscosity=1, degree=degree, regions=regions, boundaries=boundaries, **more
    )


def true_error(flow):
    """That of grad u, relative."""
    return flow.errors(velocity)["velocity_h1"] / flow.errors([0, 0])["velocity_h1"]


def step(refine=0, degree=3, **more):
    """A duct that widens at a backward-facing step."""
    regions = {"step": Region(where=lambda x: (x[0] < 1) & (x[1] < 0.5), solid=True)}
    boundaries = {"left": FlowRate(1), "right": Pressure(0), "walls": Wall(rest=True)}
    domain = box([3, 1, 1], [12, 4, 4], refine=refine)
    return Stokes(
        domain, viscosity=1, degree=degree, regions=regions, boundaries=boundaries, **more
    )
