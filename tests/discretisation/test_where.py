"""Selection by position on meshes whose coordinates are rounded, and on thin layers."""

import logging

import numpy as np
import pytest
from flows import COMM
from rounded import ROUNDINGS
from scipy.spatial.transform import Rotation
from shuffled import grid, shuffled

from streamhhj import Domain, Formula, InputError, Wall
from streamhhj.discretisation.basis import reference_basis
from streamhhj.discretisation.boundaries import Selector
from streamhhj.discretisation.cells import Cells

pytestmark = pytest.mark.parallel


def counter(points, cells):
    """A function that gives the number of facets that a condition takes on this mesh."""
    mesh = shuffled(points, cells, perturb=0)
    selector = Selector(Domain(mesh), Cells(mesh))
    basis = reference_basis(points.shape[1], 2)

    def count(where):
        where = Formula(where) if isinstance(where, str) else where
        conditions = {"chosen": Wall(where=where), "others": Wall(rest=True)}
        return COMM.allreduce(len(selector.boundaries(conditions, basis)[0].slots))

    return count


@pytest.mark.parametrize("rounding", ROUNDINGS)
@pytest.mark.parametrize(
    ("length", "offset", "scale"), [(1 / 3, 0, 1), (0.7, 0, 2.54e-5), (1 / 7, 100 / 3, 1e3)]
)
@pytest.mark.parametrize("dim", [2, 3])
def test_comparisons_find_rounded_planes(dim, length, offset, scale, rounding):
    points, cells = grid(*(6, 3, 2)[:dim])
    count = counter(scale * ROUNDINGS[rounding](offset + length * points), cells)
    low, middle, high = (scale * (offset + length * share) for share in (0, 0.5, 1))
    end, floor = (3, 6) if dim == 2 else (12, 24)
    assert count(f"x == {high}") == count(f"x >= {high}") == count(f"{low} >= x") == end
    assert count(f"x == {low} or x == {high}") == 2 * end
    assert count(f"y == {low} and x <= {middle}") == floor / 2
    assert count(f"y <= {low} and {middle} <= x <= {high}") == floor / 2
    assert count(f"y == {low} and x != {high}") == floor * 5 / 6


@pytest.mark.parametrize("rounding", ROUNDINGS)
def test_a_slanted_plane_is_taken_whole(rounding, caplog):
    turn = Rotation.from_rotvec([0.3, -0.5, 0.8]).as_matrix()
    points, cells = grid(2, 5, 5)
    count = counter(ROUNDINGS[rounding]((points + 20) @ turn.T), cells)
    along = "{}*x + {}*y + {}*z".format(*turn[:, 0])
    with caplog.at_level(logging.WARNING, "streamhhj"):
        assert count(f"{along} == 21") == count(f"{along} >= 21") == count(f"{along} <= 20") == 50
    assert not caplog.text


@pytest.mark.parametrize("rounding", ROUNDINGS)
def test_a_rounded_circle_is_taken_whole(rounding):
    points, cells = grid(2, 12)
    ring = (1 + points[:, :1]) * np.exp(2j * points[:, 1:])
    count = counter(ROUNDINGS[rounding](np.hstack([ring.real, ring.imag])), cells)
    assert count("x^2 + y^2 == 1") == count("hypot(x, y) >= 2") == 12
    assert count("atan2(y, x) == 2") == 2


def noisy_end(noise):
    """A box whose vertices at x = 0.1 are exact in one half, and off by `noise` in the other."""
    points, cells = grid(2, 4, 4)
    random = np.random.default_rng(0)
    points[:, 0] *= 0.1
    points[:, 0] += noise * random.uniform(-1, 1, len(points)) * (points[:, 1] > 0.5)
    return counter(points, cells)


def test_noise_does_not_split_a_plane():
    count = noisy_end(3e-8)
    assert count("x == 0.1") == count("x >= 0.1") == count("x == 0") == count("x <= 0") == 32


@pytest.mark.parametrize(
    "where", [lambda x: x[0] == 0.1, lambda x: x[0] >= 0.1, "x > 0.1 - 1e-12", "x < 1e-10"]
)
def test_an_exact_condition_that_splits_a_plane_is_reported(where, caplog):
    with caplog.at_level(logging.WARNING, "streamhhj"):
        assert noisy_end(3e-8)(where) < 32
    assert "'chosen' takes only a part of a plane" in caplog.text


def test_a_part_of_a_plane_may_be_meant(caplog):
    count = noisy_end(3e-8)
    with caplog.at_level(logging.WARNING, "streamhhj"):
        assert count(lambda x: np.isclose(x[0], 0.1) & (x[1] < 0.6)) == 16
        assert count("x == 0.1 and y <= 0.75") == 24
    assert not caplog.text


@pytest.mark.parametrize(
    ("offset", "thickness", "precision"),
    [(0, 1.3e-9, float), (1e3, 1.3e-7, float), (5e6, 1.3e-4, float), (0, 3e-8, np.float32)],
)
@pytest.mark.parametrize("dim", [2, 3])
def test_a_thin_layer_is_left_alone(dim, offset, thickness, precision):
    points, cells = grid(*(5, 2, 2)[:dim])
    levels = offset + np.array([0, thickness, 0.05, 0.1 - 3 * thickness, 0.1 - thickness, 0.1])
    points[:, 0] = levels.astype(precision)[np.rint(5 * points[:, 0]).astype(int)]
    count = counter(points, cells)
    end = 2 if dim == 2 else 8
    assert count(f"x == {offset + 0.1}") == count(f"x >= {offset + 0.1}") == end
    assert count(f"x == {offset}") == count(f"x <= {offset}") == end


def test_a_tiny_step_is_no_rounding():
    points, cells = grid(4, 3, keep=lambda box: box[1] > 0 or box[0] < 2)
    points[:, 1] = np.array([1, 1 + 1.3e-7, 1.5, 2])[np.rint(3 * points[:, 1]).astype(int)]
    assert counter(points, cells)("y == 1") == 2


def test_a_margin_keeps_its_meaning():
    points, cells = grid(4, 2)
    count = counter(points * [np.pi, 1], cells)
    for where in ("x >= 1e-9", "x <= pi - 1e-9", "x <= pi - 5e-7", "x > 0", "x < pi - 1.5e-9"):
        assert count(where) == 8, where
    assert count("x < 1e-9") == count("x <= 1e-9") == count("x > pi - 1e-12") == 2
    with pytest.raises(InputError, match="empty"):
        count("x == pi + 1e-4")


@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize(("offset", "rise"), [(5e6, 10), (1e3, 0.1), (0, 0.01)])
def test_a_floor_that_begins_to_rise_is_no_rounded_plane(offset, rise, power):
    points, cells = grid(20, 2)
    heights = rise * np.maximum(points[:, 0] - 0.5, 0) ** power
    points = 100 * points + offset
    points[:, 1] += heights
    assert counter(points, cells)(f"y == {offset}") == 10
