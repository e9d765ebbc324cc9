"""Plane Poiseuille flow, which degree 3 holds on any cells, on cells of aspect ratio up to 1e6."""

import numpy as np
import pytest
from flows import COMM
from shuffled import grid, shuffled

from streamhhj import InputError, NavierStokes, Pressure, Slip, Stokes, Velocity, Wall
from streamhhj.mesh.build import from_arrays


def planes(layout, ratio):
    """The coordinates of the grid's planes along the flow, across it, and in depth."""
    thin = 0.5 / ratio
    x, y, z = np.linspace(0, 2, 5), np.linspace(0, 1, 3), np.linspace(0, 1, 3)
    more = {
        "at the walls": ([], [thin, 1 - thin], []),
        "graded": ([], np.geomspace(thin, 0.2, 6), []),
        "across": (1 + thin * np.arange(1, 4), [], []),
        "along the middle": ([], [0.5 + thin], []),
        "at the inlet": ([thin], [], []),
        "crossing": ([1 + thin], [0.5 + thin], []),
    }
    if layout == "everywhere":
        return [x * ratio, y, z * ratio]
    return [np.sort([*axis, *added]) for axis, added in zip((x, y, z), more[layout], strict=True)]


def channel(layout, ratio, dim, equation=Stokes, **options):
    """The flow on a mesh that is turned, so that no cell lies along the axes; and its errors."""
    axes = planes(layout, ratio)[:dim]
    counts = [len(axis) - 1 for axis in axes]
    points, cells = grid(*counts)
    points = np.column_stack(
        [axis[np.rint(points[:, i] * counts[i]).astype(int)] for i, axis in enumerate(axes)]
    )
    turn = np.linalg.qr(np.random.default_rng(1).normal(size=(dim, dim)))[0]
    length, depth = axes[0][-1], axes[2][-1] if dim == 3 else 1

    def along(axis, x):
        return turn[:, axis] @ x[:dim]

    def at(axis, value):
        return lambda x: abs(along(axis, x) - value) < 1e-10 * length

    boundaries = {
        "in": Velocity(
            lambda x: np.outer(turn[:, 0], 6 * along(1, x) * (1 - along(1, x))), where=at(0, 0)
        ),
        "out": Pressure(where=at(0, length)),
        "walls": Wall(rest=True),
    }
    if dim == 3:
        boundaries |= {"back": Slip(where=at(2, 0)), "front": Slip(where=at(2, depth))}
    domain = from_arrays(COMM, points @ turn.T, cells)
    flow = equation(domain, viscosity=1, boundaries=boundaries, **options).solve()
    nodes = flow.pressure.function_space.tabulate_dof_coordinates().T
    misfit = flow.pressure.x.array - 12 * (length - along(0, nodes))
    return {
        "inlet": abs(flow.mean_pressure("in") / (12 * length) - 1),
        "force": abs(flow.force("walls") @ turn[:, 0] / (12 * length * depth) - 1),
        "every cell": max(COMM.allgather(abs(misfit).max(initial=0))) / (12 * length),
    }


LAYOUTS = ["at the walls", "graded", "across", "along the middle", "at the inlet", "everywhere"]


@pytest.mark.parallel
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_the_direct_solver_is_right(layout, dim, caplog):
    errors = channel(layout, 1e6, dim, solver="direct")
    assert max(errors["inlet"], errors["force"]) < 1e-6
    assert errors["every cell"] < 2e-4
    assert not caplog.messages


@pytest.mark.parallel
@pytest.mark.parametrize("layout", ["graded", "across", "everywhere"])
@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_the_iterative_solver_is_right(layout, dim, caplog):
    errors = channel(layout, 1e4, dim, solver="iterative")
    assert max(errors["inlet"], errors["force"]) < 1e-6
    assert errors["every cell"] < 1e-3
    assert not caplog.messages


def test_with_inertia():
    errors = channel("across", 1e5, 2, NavierStokes, density=50)
    assert max(errors.values()) < 1e-5


@pytest.mark.slow
def test_what_cannot_be_solved_is_refused_with_the_place():
    with pytest.raises(InputError, match=r"The cell at \(.*\) is 1.4e\+07 times as long"):
        channel("crossing", 1e7, 3, solver="direct")


@pytest.mark.parallel
def test_thin_curved_cells():
    """Couette flow between arcs of radius 1 and 2, whose inner one has a layer 1e-7 thick."""
    radii = np.array([1, 1 + 1e-7, 1 + 1e-4, 1.05, 1.2, 1.4, 1.7, 2])
    points, cells = grid(len(radii) - 1, 8)
    points[:, 0] = radii[np.rint(points[:, 0] * (len(radii) - 1)).astype(int)]
    mesh = shuffled(
        points, cells, perturb=0, bend=lambda x: x[0] * np.array([np.cos(x[1]), np.sin(x[1])])
    )
    exact = ["-y*(4/(x^2 + y^2) - 1)/3", "x*(4/(x^2 + y^2) - 1)/3"]
    inner = Velocity(exact, where=lambda x: np.hypot(x[0], x[1]) < 1 + 1e-8)
    boundaries = {"inner": inner, "others": Velocity(exact, rest=True)}
    flow = Stokes(mesh, viscosity=1, degree=4, boundaries=boundaries, solver="direct").solve()
    assert flow.torque("inner") == pytest.approx(-8 / 3, rel=1e-3)
    assert flow.errors(exact)["velocity_l2"] < 1e-4
