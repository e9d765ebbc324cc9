"""Flow rates through rounded inlets and dead ends, and the work for many boundaries."""

import cProfile
import logging
import pstats

import numpy as np
import pytest
from flows import COMM, side
from rounded import ROUNDINGS
from scipy.spatial.transform import Rotation
from shuffled import grid, shuffled

from streamhhj import FlowRate, InputError, Pressure, Stokes, Velocity, Wall
from streamhhj.mesh.build import from_arrays

approx = pytest.approx
WALLS = {"walls": Wall(rest=True)}


def turned_duct(dim, move):
    """The flow at rate 2 through a turned duct far from the origin, whose points `move` changes.

    The facets at one wall are a hundredth of the width.
    """
    turn = Rotation.from_rotvec([0.4 * (dim - 2), 0.2 * (dim - 2), 0.7]).as_matrix()[:dim, :dim]
    points, cells = grid(*(2, 4, 2)[:dim])
    points[:, 1] = np.interp(points[:, 1], [0, 0.25, 1], [0, 0.01, 1])
    mesh = shuffled(move((points + 150) @ turn.T), cells, perturb=0)

    def at(level):
        return lambda x: abs(turn[:, 0] @ x[:dim] - 150 - level) < 0.1

    ends = {"inlet": FlowRate(2, where=at(0)), "outlet": Pressure(where=at(1))}
    return Stokes(mesh, viscosity=1, boundaries=ends | WALLS).solve()


@pytest.mark.parallel
@pytest.mark.parametrize("rounding", ["Float32", "six digits"])
@pytest.mark.parametrize("dim", [2, 3])
def test_a_rounded_inlet_delivers_its_rate(dim, rounding):
    exact, rounded = turned_duct(dim, np.asarray), turned_duct(dim, ROUNDINGS[rounding])
    assert (rounded.flux("inlet"), rounded.flux("outlet")) == approx((-2, 2), rel=1e-12)
    assert rounded.mean_pressure("inlet") == approx(exact.mean_pressure("inlet"), rel=5e-3)


@pytest.mark.parallel
@pytest.mark.parametrize("offset", [0, 100])
@pytest.mark.parametrize("dim", [2, 3])
def test_a_bent_inlet_is_refused(dim, offset):
    points, cells = grid(*(1, 40, 1)[:dim])
    points[:, 0] -= 0.05 * points[:, 1] * (1 - points[:, 1])
    mesh = shuffled(ROUNDINGS["Float32"](points + offset), cells, perturb=0)
    inlet = FlowRate(1, where=lambda x: x[0] < offset + 0.1)
    with pytest.raises(InputError, match="'inlet' has a flow rate, but is not flat"):
        Stokes(mesh, viscosity=1, boundaries={"inlet": inlet, "out": Pressure(rest=True)}).solve()


@pytest.mark.parallel
def test_parallel_pieces_of_an_inlet_share_its_rate():
    mesh = shuffled(*grid(3, 3, keep=lambda box: box[1] != 1 and box != (0, 2)), perturb=0)
    pieces = FlowRate(1, where=lambda x: np.isclose(x[0], (x[1] > 0.5) / 3))
    outlets = {
        "long": Pressure(where=lambda x: side(0, 1)(x) & (x[1] < 0.5)),
        "short": Pressure(where=lambda x: side(0, 1)(x) & (x[1] > 0.5)),
    }
    flow = Stokes(mesh, viscosity=1, boundaries={"inlet": pieces} | outlets | WALLS).solve()
    assert (flow.flux("long"), flow.flux("short")) == approx((0.5, 0.5))


def channel_and_pocket(inlet, outlet):
    """The channel 0 < y < 1 reaches x = 4. The pocket 2 < y < 3 ends at x = 2."""
    points, cells = grid(4, 3, keep=lambda box: box[1] == 0 or (box[1] == 2 and box[0] < 2))
    mesh = shuffled(points * [4, 3], cells, perturb=0)
    return Stokes(mesh, viscosity=1, boundaries={"inlet": inlet, "outlet": outlet} | WALLS).solve()


@pytest.mark.parallel
@pytest.mark.parametrize("outlet", [Pressure(where=side(0, 4)), FlowRate(-1, where=side(0, 4))])
def test_a_flow_rate_passes_a_dead_end_by(outlet, caplog):
    with caplog.at_level(logging.WARNING, "streamhhj"):
        flow = channel_and_pocket(FlowRate(1, where=side(0, 0)), outlet)
    assert "dead end with 1 facets (x 0 to 0, y 2 to 3)" in caplog.text
    assert flow.flux("outlet") == approx(1, rel=1e-13)
    assert flow.probe([2, 0.5])["velocity"] == approx([1.5, 0], abs=1e-10)
    assert flow.probe([0.1, 2.5])["velocity"] == approx([0, 0], abs=1e-10)


@pytest.mark.parallel
@pytest.mark.parametrize(
    "inlet",
    [Velocity([1, 0], where=side(0, 0)), FlowRate(1, where=lambda x: side(0, 0)(x) & (x[1] > 1.5))],
)
def test_flow_into_a_dead_end_is_refused_with_its_place(inlet):
    with pytest.raises(InputError, match=r"'inlet' -1\).*x 0 to 2, y 2 to 3.*no path") as caught:
        channel_and_pocket(inlet, Pressure(where=side(0, 4)))
    assert "pressure" not in str(caught.value)


def calls_for(count):
    """The function calls that solve and measure a flow with `count` tagged inlets and outlets."""
    points, cells = grid(count, 1)
    groups = {tag + 1: [[2 * tag, 2 * tag + 2]] for tag in range(count)}
    domain = from_arrays(COMM, points * [count, 1], cells, groups, {})
    ends = {tag: FlowRate(1) if tag % 2 else Velocity([0, -1]) for tag in groups}
    with cProfile.Profile() as profile:
        problem = Stokes(domain, viscosity=1, degree=2, boundaries=ends | WALLS, solver="direct")
        measured = problem.solve().measurements()["boundaries"]
    assert [measured[str(tag)]["flux"] for tag in groups] == approx([-1, 1] * (count // 2))
    return pstats.Stats(profile).total_calls


def test_work_is_linear_in_the_number_of_boundaries():
    calls_for(2)  # fills the caches
    few, more, most = (calls_for(count) for count in (10, 30, 50))
    assert most - more == approx(more - few, rel=0.05)
