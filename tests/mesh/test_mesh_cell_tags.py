"""The cells' tags, from each format that has them, and through refinement."""

import dolfinx
import meshio
import numpy as np
import pytest
from mesh_files import COMM, SHAPES, grid, msh, shared, table

from streamhhj import box, read_mesh
from streamhhj.mesh import measures
from streamhhj.mesh.inspection import describe

pytestmark = pytest.mark.parallel


def layers(dim):
    """Points, cells, and the tag 4 for x < 1 and 9 beyond."""
    points, cells = grid(dim)
    return points, cells, np.where(points[cells, 0].mean(axis=1) < 1, 4, 9)


def assert_layers(domain, tags=(4, 9)):
    dim = domain.mesh.topology.dim
    for tag, (low, high) in zip(tags, [(0, 1), (1, 3)], strict=True):
        extent = measures.of_cells(domain.mesh, domain.cell_groups[tag])
        assert extent.measure == pytest.approx((high - low) * 3 ** (dim - 1))
        assert (extent.low[0], extent.high[0]) == (low, high)


@pytest.mark.parametrize(("dim", "version"), [(2, 2.2), (3, 4.1)])
def test_gmsh_with_groups_that_overlap(dim, version, tmp_path):
    points, cells, tags = layers(dim)
    blocks = [(dim, cells[tags == tag], [1, tag]) for tag in (4, 9)]
    content = msh(points, blocks, [(dim, 1, "all"), (dim, 4, "skin")], version=version)
    domain = read_mesh(shared(tmp_path, "layers.msh", content), refine=1)
    assert_layers(domain)
    assert domain.cell_names == {"all": (1,), "skin": (4,)}
    assert measures.of_cells(domain.mesh, domain.cell_groups[1]).measure == pytest.approx(3**dim)
    assert "skin" in describe(domain)


@pytest.mark.parametrize("ending", ["vtu", "vtk", "xdmf", "mesh", "vol", "med", "node"])
def test_files_of_meshio(ending, tmp_path):
    points, cells, tags = layers(3)
    array = {"vol": "netgen:index", "med": "cell_tags", "node": "tetgen:ref"}.get(ending, "part")
    mesh = meshio.Mesh(points, [(SHAPES[3], cells)], cell_data={array: [tags]})
    assert_layers(read_mesh(shared(tmp_path, f"layers.{ending}", mesh.write)))


def test_the_sets_of_abaqus(tmp_path):
    points, cells, tags = layers(3)
    sets = {name: [np.flatnonzero(tags == tag)] for name, tag in (("skin", 4), ("core", 9))}
    mesh = meshio.Mesh(points, [(SHAPES[3], cells)], cell_sets=sets)
    domain = read_mesh(shared(tmp_path, "layers.inp", mesh.write))
    assert_layers(domain, [domain.cell_names[name][0] for name in sets])


def test_xdmf_of_dolfinx(tmp_path):
    mesh = box([3, 3], [3, 3]).mesh
    cells = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
    values = np.where(dolfinx.mesh.compute_midpoints(mesh, 2, cells)[:, 0] < 1, 4, 9)
    path = COMM.bcast(tmp_path) / "layers.xdmf"
    with dolfinx.io.XDMFFile(COMM, path, "w") as file:
        file.write_mesh(mesh)
        tags = dolfinx.mesh.meshtags(mesh, 2, cells, values.astype(np.int32))
        file.write_meshtags(tags, mesh.geometry)
    assert_layers(read_mesh(path))


def test_the_markers_that_dolfin_convert_puts_beside_a_mesh(tmp_path):
    points, cells, tags = layers(2)
    path = shared(tmp_path, "layers.xml", meshio.Mesh(points[:, :2], [(SHAPES[2], cells)]).write)
    rows = table(np.arange(len(tags)), tags).splitlines()
    entities = "".join('<entity index="{}" value="{}"/>'.format(*row.split()) for row in rows)
    markers = f'<dolfin><mesh_function type="uint" dim="2">{entities}</mesh_function></dolfin>'
    shared(tmp_path, "layers_physical_region.xml", markers.encode())
    assert_layers(read_mesh(path))
