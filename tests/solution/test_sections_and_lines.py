"""Integrals over planes and groups of facets, and values along lines."""

import functools

import dolfinx
import numpy as np
import pytest
from flows import COMM, SWIRL, cube, side
from pytest import approx
from shuffled import grid, shuffled

from streamhhj import Domain, InputError, Pressure, Stokes, Velocity, Wall, box

pytestmark = pytest.mark.parallel


@functools.cache
def poiseuille(dim):
    """u = 6 y (1 - y) and p = 12 (1 - x), in the unit square or cube, on an even grid."""
    mesh = shuffled(*grid(*[4, 4, 2][:dim]), perturb=0)

    def facets(*conditions):
        found = [dolfinx.mesh.locate_entities(mesh, dim - 1, each) for each in conditions]
        return np.unique(np.concatenate(found))

    def step(x0, y0, y1):
        return lambda x: side(0, x0)(x) & (y0 - 1e-9 < x[1]) & (x[1] < y1 + 1e-9)

    def shelf(y0, x0, x1):
        return lambda x: step(y0, x0, x1)(x[[1, 0]])

    groups = {
        1: facets(side(0, 0.5)),
        2: facets(step(0.25, 0, 0.5), shelf(0.5, 0.25, 0.75), step(0.75, 0.5, 1)),
        3: facets(side(0, 0.5), side(1, 0.5)),
        4: facets(
            step(0.25, 0.25, 0.5),
            step(0.5, 0.25, 0.5),
            shelf(0.25, 0.25, 0.5),
            shelf(0.5, 0.25, 0.5),
        ),
    }
    boundaries = {
        "out": Pressure(where=side(0, 1)),
        "given": Velocity(["6*y*(1 - y)", 0, 0][:dim], rest=True),
    }
    domain = Domain(mesh, groups, {"middle": (1,), "stairs": (2,)})
    return Stokes(domain, viscosity=1, boundaries=boundaries, solver="direct").solve()


def measured(area, flux, mean_pressure):
    return approx({"area": area, "flux": flux, "mean_pressure": mean_pressure}, abs=1e-9)


@pytest.mark.parametrize("dim", [2, 3])
def test_planes_are_exact(dim):
    def plane(point, normal):
        return poiseuille(dim).section(point=point[:dim], normal=normal[:dim])

    for x in (0, 0.3, 0.5, 0.5 + 1e-13, 1):  # on the boundary, through cells, along facets
        assert plane([x, 0, 0], [-2, 0, 0]) == measured(1, -1, 12 * (1 - x))
    assert plane([0.5] * 3, [1, -1, 0]) == measured(2**0.5, 1, 6)  # along facets
    assert plane([0.5] * 3, [1, 1, 0]) == measured(2**0.5, 1, 6)  # through vertices
    slant = np.array([1, 0.3, -0.2][:dim])
    assert plane([0.4, 0.5, 0.5], slant) == measured(np.linalg.norm(slant), 1, 7.2)
    assert plane([0.5, 0, 0], [1, 1, 0]) == measured(0.5**0.5, 0.5, 9)  # cuts off a corner


@pytest.mark.parametrize("dim", [2, 3])
def test_groups_are_oriented_as_a_whole(dim):
    flow = poiseuille(dim)
    assert flow.section("middle") == flow.section(1) == measured(1, 1, 6)
    assert flow.section("stairs") == measured(1.5, 1, 6)
    assert flow.section("stairs", normal=[-1, -0.2, 0][:dim])["flux"] == approx(-1)
    assert flow.section([4]) == measured(1, 0, 7.5)
    assert flow.measurements(sections={"stairs": {}})["sections"]["stairs"] == measured(1.5, 1, 6)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"tags": 3}, "branches"),
        ({"tags": "midle"}, "does not have"),
        ({"tags": 1, "normal": [0, 1]}, "no sign"),
        ({"point": [0.5, 0.5]}, "a point and a normal"),
        ({"point": [2, 0], "normal": [1, 0]}, "misses"),
        ({"point": [1, 1], "normal": [1, 1]}, "misses"),
        ({"point": [0, 0], "normal": [0, 0]}, "zero"),
        ({"point": [0, 0], "normal": [1, 0, 1]}, "2 finite coordinates"),
        ({"origin": [0, 0]}, "with the keys"),
    ],
)
def test_section_is_refused(given, message):
    with pytest.raises(InputError, match=message):
        poiseuille(2).measurements(sections={"mine": given})


@pytest.mark.parametrize("dim", [2, 3])
def test_curved_cells_keep_the_flux_and_the_area(dim):
    """The channel's walls are parabolas; its cross-section at each x is the unit one."""

    def arch(x):
        return x + np.outer(np.eye(dim)[1], 0.8 * x[0] * (1 - x[0]))

    def swell(x):
        """Bends the interior facets too."""
        return arch(x + np.outer(np.eye(dim)[0], 0.5 * x[0] * (1 - x[0]) * np.sin(3 * x[1])))

    ends = {"a": Pressure(1, where=side(0, 0)), "b": Pressure(where=side(0, 1))}
    settings = {"viscosity": 1, "boundaries": ends | {"walls": Wall(rest=True)}, "solver": "direct"}
    flow = Stokes(cube(*[2] * dim, bend=swell), force=SWIRL[dim], **settings).solve()
    for normal in ([1, 0, 0], [1, 0.3, 0.2]):
        section = flow.section(point=[0.5, 0.7, 0.5][:dim], normal=normal[:dim])
        assert section["flux"] == approx(flow.flux("b"), rel=1e-11)

    # At rest, with p = 1 - x, which is quadratic on the reference cell.
    flow = Stokes(cube(*[2] * dim, bend=arch), force=[-1, 0, 0][:dim], degree=4, **settings).solve()
    section = flow.section(point=[0.5, 0.7, 0.5][:dim], normal=[1, 0.3, 0][:dim])
    ends = [min(np.roots([-0.24, 1.24, 0.3 * y - 0.71])) for y in (0, 1)]
    assert section["area"] == approx((ends[0] - ends[1]) * np.hypot(1, 1 / 0.3), rel=1e-7)
    assert section["mean_pressure"] == approx(1 - np.mean(ends), rel=1e-6)


@pytest.mark.parametrize("dim", [2, 3])
def test_line_is_exact_and_blank_outside(dim):
    line = poiseuille(dim).line([0, -0.25, 0.5][:dim], [0.75, 1.25, 0.5][:dim], points=13)
    x, y = line["x"], line["y"]
    np.testing.assert_allclose(line["distance"], np.hypot(x, y + 0.25))
    inside = np.where(abs(y - 0.5) <= 0.5, 1, np.nan)
    np.testing.assert_allclose(line["velocity_x"], inside * 6 * y * (1 - y), atol=1e-9)
    np.testing.assert_allclose(line["velocity_z"], inside * 0, atol=1e-9)
    np.testing.assert_allclose(line["pressure"], inside * 12 * (1 - x), atol=1e-9)
    with pytest.raises(InputError, match="no point in the domain"):
        poiseuille(dim).line([2, 0, 0][:dim], [2, 1, 0][:dim])


def test_plane_on_an_inlet_in_single_precision_takes_all_of_it():
    points, cells = grid(2, 7)
    turn = np.array([[0.8, 0.6], [-0.6, 0.8]])
    mesh = shuffled((points @ turn).astype(np.float32), cells)
    section = Stokes(mesh, viscosity=1, degree=2).solve().section(point=[0, 0], normal=turn[0])
    assert section["area"] == approx(1, rel=1e-6)


def test_points_are_found_in_cells_that_bend_by_more_than_their_thickness():
    def thin_arch(x):
        return np.array([x[0], 0.01 * x[1] + x[0] * (1 - x[0])])

    mesh = shuffled(*grid(2, 2), perturb=0, bend=thin_arch)
    flow = Stokes(mesh, viscosity=1, force=[1, 0], degree=4).solve()
    line = flow.line([0.25, 0.1876], [0.25, 0.1974], points=9)
    np.testing.assert_allclose(line["pressure"], -0.25, atol=1e-6)


def test_write_takes_probes_sections_and_lines(tmp_path):
    folder = COMM.bcast(tmp_path)
    ends = {"left": Pressure(12), "right": Pressure(), "walls": Wall(rest=True)}
    flow = Stokes(box([1, 1], [2, 2]), viscosity=1, boundaries=ends).solve()
    lines = {"across": {"start": [0.5, 0], "end": [0.5, 1], "points": 3}}
    flow.write(folder, probes={"p": [0, 0]}, sections={"left": {}}, lines=lines)
    table = np.genfromtxt(folder / "across.csv", delimiter=",", names=True)
    assert table["velocity_x"] == approx([0, 1.5, 0], abs=1e-9)
    assert '"sections"' in (folder / "summary.json").read_text()
