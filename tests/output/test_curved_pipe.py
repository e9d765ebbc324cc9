"""Poiseuille flow in a round pipe, from the solver to the files and VTK's filters."""

import json

import numpy as np
import pytest
from flows import COMM, side
from pytest import approx
from scipy.spatial import Delaunay
from shuffled import shuffled
from vtk_filters import probed, read, streamline_ends
from vtkmodules.util.numpy_support import vtk_to_numpy

from streamhhj import Pressure, Stokes, Wall

LENGTH = 3


def pipe(rings=3, layers=6):
    """Of radius 1/2 along x: a hexagonal prism, with its quadratic cells bent to the circle."""
    pairs = np.array(list(np.ndindex(2 * rings + 1, 2 * rings + 1))) - rings
    hexagon = pairs[abs(pairs.sum(axis=1)) <= rings] @ [[1, 0], [0.5, 0.75**0.5]] / (2 * rings)
    triangles = np.sort(Delaunay(hexagon).simplices, axis=1)
    triangles = triangles[abs(np.linalg.det(np.diff(hexagon[triangles], axis=1))) > 1e-9]
    prisms = np.hstack([triangles, triangles + len(hexagon)])
    cells = [prisms[:, i : i + 4] + n * len(hexagon) for i in range(3) for n in range(layers)]
    points = [[x, *yz] for x in np.linspace(0, LENGTH, layers + 1) for yz in hexagon]

    def bend(x):
        radius, angle = np.hypot(x[1], x[2]), np.arctan2(x[2], x[1]) % (np.pi / 3)
        growth = np.cos(angle - np.pi / 6) / np.cos(np.pi / 6)
        scale = 1 + (growth - 1) * (2 * radius * growth) ** 4
        return np.array([x[0], scale * x[1], scale * x[2]])

    return shuffled(points, np.concatenate(cells), perturb=0.1, bend=bend)


@pytest.mark.slow
@pytest.mark.parallel
def test_poiseuille_flow(tmp_path):
    """u = 1 - 4 r^2, so the flux is pi / 8, the wall shear 4 and the pressure 16 (3 - x)."""
    folder = COMM.bcast(tmp_path)
    boundaries = {
        "inlet": Pressure(16 * LENGTH, where=side(0, 0)),
        "outlet": Pressure(where=side(0, LENGTH)),
        "wall": Wall(rest=True),
    }
    normal = np.array([1, 0.6, -0.3])
    flow = Stokes(pipe(), viscosity=1, boundaries=boundaries).solve()
    flow.write(
        folder,
        sections={"slanted": {"point": [1, 0, 0], "normal": normal}},
        lines={"across": {"start": [2, -0.3, -0.4], "end": [2, 0.3, 0.4]}},
    )
    summary = json.loads((folder / "summary.json").read_text())
    assert summary["boundaries"]["wall"]["mean_shear"] == approx(4, rel=5e-3)
    section = {"area": np.linalg.norm(normal) * np.pi / 4, "flux": np.pi / 8, "mean_pressure": 32}
    assert summary["sections"]["slanted"] == approx(section, rel=5e-3)
    line = np.genfromtxt(folder / "across.csv", delimiter=",", names=True)
    assert line["velocity_x"][50] == approx(1, rel=5e-3)
    assert np.isfinite(line["velocity_x"]).all()

    walls = read(folder / "walls.pvtu")
    shear = vtk_to_numpy(walls.GetPointData().GetArray("wall_shear_stress"))[:, 0]
    on_wall = vtk_to_numpy(walls.GetCellData().GetArray("boundary")).repeat(6) == 2
    assert shear[on_wall].mean() == approx(4, rel=5e-3) and not shear[~on_wall].any()

    grid = read(folder / "flow.pvtu")
    x, area, turn = np.random.default_rng(0).uniform(size=(3, 500))
    radius, angle = 0.48 * np.sqrt(area), 2 * np.pi * turn
    points = np.column_stack([LENGTH * x, radius * np.cos(angle), radius * np.sin(angle)])
    fields = probed(grid, points)
    assert fields["vtkValidPointMask"].all()
    computed = np.array([flow.probe(point)["velocity"][0] for point in points])
    errors = [np.std(u - (1 - 4 * radius**2)) for u in (fields["velocity"][:, 0], computed)]
    assert errors[0] < min(1.2 * errors[1], 5e-3)  # the file is as accurate as the solution
    seeds = points[:100] * [0, 0.95, 0.95] + [0.01, 0, 0]
    ends = streamline_ends(grid, seeds, 2 * LENGTH)
    assert ends[:, 0].min() > LENGTH - 0.3  # the last step that stays inside
    np.testing.assert_allclose(ends[:, 1:], seeds[:, 1:], atol=0.02)
