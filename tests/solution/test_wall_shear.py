"""Which boundaries are walls, and the shear on them."""

import numpy as np
import pytest
from flows import cube, largest, side
from pytest import approx

from streamhhj import FlowRate, InputError, Pressure, Slip, Stokes, Velocity, Wall, box

pytestmark = pytest.mark.parallel
PROFILE = ["6*y*(1 - y)", 0]


def with_shear(flow):
    return {name for name, b in flow.measurements()["boundaries"].items() if "mean_shear" in b}


@pytest.mark.parametrize("inlet", [Velocity(PROFILE), FlowRate(1), Velocity(["y*(1 - y)"] * 2)])
def test_inlets_have_none(inlet):
    boundaries = {"left": inlet, "right": Pressure(), "walls": Wall(rest=True)}
    flow = Stokes(box([2, 1], [4, 4], perturb=0.2), viscosity=1, boundaries=boundaries).solve()
    y = flow.wall_shear_stress.function_space.tabulate_dof_coordinates()[:, 1]
    assert largest(flow.wall_shear_stress.x.array.reshape(-1, 2)[abs(y - 0.5) < 0.1]) == 0
    assert with_shear(flow) == {"walls"}
    with pytest.raises(InputError, match="no wall"):
        flow.mean_shear("left")


def test_one_velocity_all_round_is_a_wall_where_nothing_crosses():
    boundaries = {"all": Velocity(PROFILE, rest=True)}
    flow = Stokes(box([2, 1], [4, 3], perturb=0.2), viscosity=2, boundaries=boundaries).solve()
    assert with_shear(flow) == set()
    assert (flow.mean_shear("all"), flow.max_shear("top")) == approx((12, 12))
    assert flow.reynolds(density=5) == approx({"number": 5, "speed": 1, "length": 2})


@pytest.mark.parametrize("dim", [2, 3])
def test_moving_walls_have_it(dim):
    """u = (x y, -y^2 / 2) has the shear mu x at y = 0; the flow added to it has 2 mu."""
    velocity = ["x*y + 2*y + 1", "-y*y/2", 0][:dim]
    boundaries = {
        "belt": Velocity(velocity, where=side(1, 0)),
        "others": Velocity(velocity, rest=True),
    }
    flow = Stokes(cube(*[2] * dim), viscosity=3, boundaries=boundaries).solve()
    belt = flow.summary()["boundaries"]["belt"]
    assert (belt["mean_shear"], belt["max_shear"]) == approx((7.5, 9), rel=1e-6)


def test_shut_inlet_and_slip_wall_have_none():
    boundaries = {
        "left": Velocity(["max(0, 0.15 - t)*y", 0]),
        "right": Pressure(),
        "top": Slip(),
        "bottom": Velocity([0, 0]),
    }
    problem = Stokes(box([2, 1], [2, 2]), viscosity=1, boundaries=boundaries)
    assert [with_shear(flow) for flow in problem.evolve(0.1, 0.2)] == [{"bottom"}] * 2


def test_turning_polygon_is_a_wall():
    def turning(x):
        return np.stack([0.5 - x[1], x[0] - 0.5])

    boundaries = {"drum": Velocity(turning, rest=True)}
    flow = Stokes(cube(1, 1), viscosity=1, boundaries=boundaries).solve()
    assert with_shear(flow) == {"drum"}
    assert flow.max_shear("drum") < 1e-10  # a rigid rotation
