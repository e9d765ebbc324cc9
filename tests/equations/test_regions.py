"""Regions with their own material, solid regions, and walls on interior facets."""

import json

import dolfinx
import numpy as np
import pytest
import shuffled
from flows import COMM, cube, side
from mesh_files import grid, msh, plane, shared

from streamhhj import Domain, InputError, Pressure, Region, Slip, Stokes, Velocity, Wall, box
from streamhhj.cli import main
from streamhhj.mesh import measures, topology

pytestmark = pytest.mark.parallel
CHANNEL = {"left": Pressure(2), "right": Pressure(0), ("bottom", "top"): Wall()}


def with_plate(mesh, where):
    facets = dolfinx.mesh.locate_entities(mesh, mesh.topology.dim - 1, where)
    tags = dolfinx.mesh.meshtags(mesh, mesh.topology.dim - 1, facets, 7)
    return Domain.from_meshtags(mesh, tags, {"plate": 7})


def test_each_region_has_its_viscosity_drag_and_force():
    """u = y below y = 1/2, where mu = 1, and its slope is a third above, where mu = 3."""
    exact = ["where(y < 0.5, y, 1/3 + y/3)", 0]
    upper = Region(where=lambda x: x[1] > 0.5, viscosity=3, drag=6, force=["2 + 2*y", 0])
    lower = Region(where=lambda x: x[1] <= 0.5)
    flow = Stokes(
        box([2, 1], [3, 4]),
        viscosity="1 + 0*sqrt(0.5 - y)",  # which is not finite in the upper region
        regions={"upper": upper, "lower": lower},
        boundaries={"all": Velocity(exact, rest=True)},
    ).solve()
    assert max(flow.errors(exact, 0).values()) < 1e-9
    found = flow.summary()["regions"]
    assert found["upper"]["volume"] == pytest.approx(1)
    assert found["upper"]["mean_velocity"] == pytest.approx([7 / 12, 0])
    assert found["lower"]["mean_velocity"] == pytest.approx([1 / 4, 0])


def test_a_region_with_drag_alone_keeps_the_gradient():
    regions = {"filter": Region(where=lambda x: x[0] > 1, drag=50)}
    boundaries = CHANNEL | {("bottom", "top"): Slip()}
    flow = Stokes(box([2, 1], [4, 2]), viscosity=1, regions=regions, boundaries=boundaries).solve()
    assert flow.stress_form == "gradient"
    assert flow.flux("right") == pytest.approx(2 / 50)
    assert flow.region("filter")["mean_pressure"] == pytest.approx(1)


@pytest.mark.parametrize("given", [{}, {"slab": Wall()}])
def test_a_solid_region_is_a_wall_with_its_name(given):
    regions = {"slab": Region(where=lambda x: x[1] > 0.5, solid=True)}
    boundaries = {"left": Pressure(2), "right": Pressure(0), "bottom": Wall()} | given
    flow = Stokes(box([2, 1], [3, 4]), viscosity=1, regions=regions, boundaries=boundaries).solve()
    assert flow.flux("right") == pytest.approx(0.5**3 / 12)
    assert flow.summary()["boundaries"]["slab"]["force"] == pytest.approx([0.5, 2])


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_a_plate_divides_a_channel(dim, caplog):
    mesh = box([1] * dim, [2] * dim).mesh
    boundaries = {
        "in": Pressure(1, where=side(0, 0)),
        "out": Pressure(0, where=side(0, 1)),
        "plate": Wall(),
        "rest": Slip(rest=True),
    }
    flow = Stokes(
        with_plate(mesh, side(1, 0.5)), viscosity=1, degree=4, boundaries=boundaries
    ).solve()
    assert flow.area("plate") == pytest.approx(2)
    assert flow.flux("out") == pytest.approx(2 * 0.5**3 / 3)
    assert flow.force("plate")[0] == pytest.approx(1)
    assert "coincide" not in caplog.text


@pytest.mark.parametrize(("dim", "cells"), [(2, 3), (2, 6), (3, 3)])
@pytest.mark.parametrize("curved", [False, True])
def test_a_free_plate_is_slit_up_to_its_rim(dim, cells, curved):
    """With 3 cells a side, all the plate's vertices are on its rim."""
    bend = (lambda x: x + 0.1 * np.eye(dim)[:, :1] * x[1] ** 2) if curved else None
    mesh = shuffled.shuffled(*shuffled.grid(*[cells] * dim), perturb=0, bend=bend)

    def on_plate(x):
        is_level = np.isclose(x[0] - 0.1 * curved * x[1] ** 2, 1 / 3)
        return is_level & np.all(abs(x[1:dim] - 0.5) < 0.17, axis=0)

    whole = with_plate(mesh, on_plate)
    boundaries = {"plate": Wall(), "rest": Wall(rest=True)}
    slit = Stokes(whole, viscosity=1, boundaries=boundaries).domain
    area = measures.of_facets(mesh, whole.groups[7]).measure
    assert measures.of_facets(slit.mesh, slit.groups[7]).measure == pytest.approx(2 * area, 1e-6)
    assert measures.of_cells(slit.mesh).measure == pytest.approx(1)
    betti = topology.betti_numbers(slit.mesh)
    assert (betti.components, betti.holes if dim == 2 else betti.cavities) == (1, 1)


def test_a_case_file_with_regions(tmp_path):
    points, cells = grid(2, 4)
    heights = points[cells, 1].mean(axis=1)
    blocks = [
        (2, cells[abs(heights - y) < 0.5], [tag]) for tag, y in enumerate([0.5, 1.5, 2.5, 3.5], 1)
    ]
    blocks += [(1, plane(points, cells, 0, x), [tag]) for tag, x in ((1, 0), (2, 4))]
    names = [(2, 2, "oil"), (2, 4, "lid"), (1, 1, "in"), (1, 2, "out")]
    shared(tmp_path, "layers.msh", msh(points, blocks, names))
    case = b"""
        mesh = { file = "layers.msh", refine = 1 }
        fluid.viscosity = 1
        regions.oil.viscosity = "2*shear_rate^0"
        regions.lid.solid = true
        regions.water.tags = [1, 3]
        boundaries.in = { type = "pressure", value = 4 }
        boundaries.out.type = "pressure"
        boundaries.floor = { type = "wall", rest = true }
    """
    path = shared(tmp_path, "case.toml", case)
    assert main(["solve", str(path), "--quiet"]) == 0
    summary = json.loads((path.parent / "results" / "summary.json").read_text())
    assert summary["boundaries"]["out"]["flux"] == pytest.approx(27 / 12 - 1 / 24)
    assert summary["boundaries"]["lid"]["force"][0] == pytest.approx(6)
    assert [summary["regions"][name]["volume"] for name in ("oil", "water")] == pytest.approx(
        [4, 8]
    )


def test_cell_tags_of_dolfinx_select_regions():
    mesh = cube(2, 2)
    cells = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
    tags = dolfinx.mesh.meshtags(mesh, 2, cells, 5)
    flow = Stokes((mesh, None, tags), viscosity=1, regions={5: Region(force=[0, 1])}).solve()
    assert flow.region(5)["volume"] == pytest.approx(1)
    assert flow.errors(pressure="y")["pressure"] < 1e-12
    assert COMM.allreduce(len(flow.domain.cell_groups[5])) == 8


@pytest.mark.parametrize(
    ("regions", "message"),
    [
        ({"a": Region(where=lambda x: x[0] > 2)}, "'a' is empty"),
        ({"a": Region(where=lambda x: x[0])}, "true or false"),
        ({"a": Region()}, "cells have no tags"),
        ({"a": 3}, "Give Region"),
        ({name: Region(where=lambda x: x[0] > 0.5) for name in "ab"}, "'a' and 'b' both take 4"),
        ({"a": Region(where=lambda x: x[0] > -1, solid=True)}, "every cell"),
        ({"a": Region(where=lambda x: x[0] > 0.5, viscosity="y - 0.5")}, "of region 'a' is -"),
    ],
)
def test_refusals(regions, message):
    with pytest.raises(InputError, match=message):
        Stokes(box([1, 1], [2, 2]), viscosity=1, regions=regions).solve()
