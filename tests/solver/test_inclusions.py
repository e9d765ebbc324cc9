"""The iterative solver beside large jumps of the viscosity."""

import pytest
from flows import difference

from streamhhj import Pressure, Stokes, Wall, box


def inclusions(dim, cells, contrast, **more):
    """A ball in each quadrant or octant. They do not fit the mesh."""
    distance = " + ".join(f"(abs({axis} - 0.5) - 0.25)^2" for axis in "xyz"[:dim])
    viscosity = f"where({distance} < 0.15^2, {contrast}, 1)"
    force = ["y*y", "x - 4*x*y", "x*y"][:dim]
    return Stokes(box([1] * dim, [cells] * dim), viscosity=viscosity, force=force, **more)


@pytest.mark.parallel
@pytest.mark.parametrize("contrast", [1e6, 1e-6])
@pytest.mark.parametrize(("dim", "cells"), [(2, 24), pytest.param(3, 8, marks=pytest.mark.slow)])
def test_steps_are_few(dim, cells, contrast, caplog):
    problem = inclusions(dim, cells, contrast, solver="iterative")
    flow = problem.solve()
    assert flow.summary()["solver"]["iterations"] <= 50
    assert "The viscosity jumps inside" in caplog.text
    if dim == 2:
        problem.solver = "direct"
        assert difference(flow.velocity, problem.solve().velocity) < 1e-6


@pytest.mark.parallel
def test_steps_are_few_between_openings():
    boundaries = {"left": Pressure(1), "right": Pressure(0), "walls": Wall(rest=True)}
    flow = inclusions(2, 24, 1e6, solver="iterative", boundaries=boundaries).solve()
    assert flow.summary()["solver"]["iterations"] <= 60


def test_a_jump_inside_a_cell_moves_to_its_facets():
    def flow(level):
        viscosity = f"where(y < {level}, 1, 1e4)"
        return Stokes(box([1, 1], [4, 4]), viscosity=viscosity, force=["y", 0]).solve()

    for level in (0.46, 0.54):
        assert difference(flow(level).velocity, flow(0.5).velocity) < 1e-10


def test_a_steep_but_smooth_viscosity_stays_as_it_is(caplog):
    Stokes(box([1, 1], [2, 2]), viscosity="10^(6*y)", force=["y", 0]).solve()
    assert "jumps" not in caplog.text
