"""Each format, and each trait of users' files, gives the mesh and the tags that were written."""

import gzip
import re

import dolfinx
import h5py
import meshio
import numpy as np
import pytest
from mesh_files import (
    COMM,
    ENDS,
    SHAPES,
    assert_bent,
    assert_channel,
    assert_planes,
    bent_cell,
    cell_count,
    channel,
    grid,
    msh,
    plane,
    shared,
    volume,
)

from streamhhj import read_mesh
from streamhhj.mesh import entities

every_msh = pytest.mark.parametrize(
    ("version", "binary"), [(2.2, False), (2.2, True), (4.1, False), (4.1, True)]
)


def channel_msh(name="inlet", **options):
    points, cells, facets, tags = channel(2)
    blocks = [(1, facets[tags == tag], [tag]) for tag in ENDS] + [(2, cells, [9])]
    return msh(points, blocks, [(1, 1, name)], **options)


@every_msh
@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.parallel)])
def test_gmsh_with_every_trait(tmp_path, dim, version, binary):
    points, cells = grid(dim)  # of both orientations
    points = np.vstack([points, [[7.0, 7.0, 7.0]]])  # unused, and off the plane
    numbers = 5 + 1000 * np.random.default_rng(0).permutation(len(points))
    blocks = [
        (0, [[0]], [1]),
        (dim - 1, plane(points, cells, 0, 0), [1, 4]),  # in two groups
        (dim - 1, plane(points, cells, 1, 1), [2]),  # interior
        (dim - 1, plane(points, cells, 0, 3), []),  # there only because of SaveAll
        (dim, cells, [1, 2]),
    ]
    names = [(0, 1, "wall"), (dim - 1, 2, "wall"), (dim - 1, 1, "in let"), (dim, 1, "fluid")]
    content = msh(points, blocks, names, version=version, binary=binary, numbers=numbers)
    domain = read_mesh(shared(tmp_path, "a.msh", content))
    assert_channel(domain, dim, {1: (0, 0), 4: (0, 0), 2: (1, 1)})
    assert domain.names == {"wall": (2,), "in let": (1,)}


@every_msh
def test_gmsh_with_no_tags_in_a_raised_plane(tmp_path, version, binary):
    points, cells = grid(2)
    points[:, 2] = 5
    content = msh(points, [(2, cells, [])], version=version, binary=binary)
    assert_channel(read_mesh(shared(tmp_path, "a.msh", content)), 2, {})


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
        lambda text: text.encode("utf-32"),
        lambda text: text.encode("cp1252"),
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: text.replace("\n", " \t\n\n").rstrip().encode(),
        lambda text: ("$Comments\nmine\n$EndComments\n" + text).encode(),
    ],
)
def test_gmsh_as_editors_save_it(tmp_path, save):
    domain = read_mesh(shared(tmp_path, "A B.MSH", save(channel_msh("entrée").decode())))
    assert_channel(domain, 2)
    assert domain.names == {"entrée": (1,)}


@pytest.mark.parallel
def test_compressed_scaled_and_refined(tmp_path):
    path = shared(tmp_path, "a.msh.gz", gzip.compress(channel_msh(binary=True)))
    domain = read_mesh(path, scale=1e-3, refine=1)
    assert cell_count(domain) == 72
    assert volume(domain) == pytest.approx(9e-6)
    assert_planes(domain, {1: (0, 0), 2: (0, 3e-3)})
    assert domain.names == {"inlet": (1,)}


def test_an_option_file_beside_the_mesh_is_not_run(tmp_path):
    marker = COMM.bcast(tmp_path) / "ran"
    shared(tmp_path, "a.msh.opt", f'Printf("ran") > "{marker}";\n'.encode())
    assert_channel(read_mesh(shared(tmp_path, "a.msh", channel_msh())), 2)
    assert not marker.exists()


@pytest.mark.parametrize(
    ("blocks", "options", "warning"),
    [
        (lambda cells: [(2, cells, [])], {"version": 2.2}, "loses them with Mesh.SaveAll"),
        (lambda cells: [(2, cells[:4], []), (2, cells[4:], [1])], {}, "4 cells are in no physical"),
        (lambda cells: [(2, cells, [1]), (1, [[0, 15]], [1])], {}, "1 of the 1 facets with tag 1"),
    ],
)
def test_doubtful_files_are_read_with_a_warning(tmp_path, caplog, blocks, options, warning):
    points, cells = grid(2)
    content = msh(points, blocks(cells), [(1, 1, "inlet")], **options)
    domain = read_mesh(shared(tmp_path, "a.msh", content))
    assert_channel(domain, 2, {})
    assert domain.names == {}
    assert warning in COMM.bcast(caplog.text)


# The nodes of Gmsh's elements, in steps of 1/order, as its reference manual draws them.
GMSH_NODES = {
    (2, 2): "00 20 02 10 11 01",
    (2, 3): "00 30 03 10 20 21 12 02 01 11",
    (3, 2): "000 200 020 002 100 110 010 001 011 101",
    (3, 3): "000 300 030 003 100 200 210 120 020 010 002 001 012 021 102 201 110 101 011 111",
}
VTK_NODES = {2: "00 20 02 10 11 01", 3: "000 200 020 002 100 110 010 001 101 011"}


@pytest.mark.parametrize(("dim", "order"), GMSH_NODES)
def test_curved_gmsh_cells(tmp_path, dim, order):
    points, cell = bent_cell(GMSH_NODES[dim, order], order)
    assert_bent(read_mesh(shared(tmp_path, "a.msh", msh(points, [(dim, cell, [])]))), dim, order)


@pytest.mark.parametrize("name", ["a.xdmf", "a.vtu", "a.mesh"])
@pytest.mark.parametrize("dim", [2, 3])
def test_curved_cells_in_vtk_order(tmp_path, dim, name):
    points, cell = bent_cell(VTK_NODES[dim], 2)
    content = meshio.Mesh(points, {f"{SHAPES[dim]}{len(points)}": cell}).write
    if name == "a.mesh":
        content = medit(points, {("TrianglesP2", "TetrahedraP2")[dim - 2]: (cell, [0])})
    assert_bent(read_mesh(shared(tmp_path, name, content)), dim, 2)


def medit(points, sections, end="End\n"):
    text = f"# by a test\nMeshVersionFormatted 2\nDimension\n3\nVertices {len(points)}\n"
    text += "".join("{:.17E} {} {} 0\n".format(*x).replace("E", "D") for x in points)
    for keyword, (nodes, tags) in sections.items():
        numbers = np.column_stack([nodes + 1, tags]).ravel()
        text += f"{keyword}\n{len(nodes)}\n{' '.join(map(str, numbers))}\n"
    return (text + "Corners 1 1\n" + end).encode()


@pytest.mark.parametrize(("dim", "end"), [(2, "End\n"), (3, "")])
def test_medit(tmp_path, dim, end):
    points, cells, facets, tags = channel(dim)
    facet_word, cell_word = ("Edges", "Triangles", "Tetrahedra")[dim - 2 : dim]
    sections = {facet_word: (facets, tags), cell_word: (cells, np.ones(len(cells), dtype=int))}
    assert_channel(read_mesh(shared(tmp_path, "a.mesh", medit(points, sections, end))), dim)


@pytest.mark.parametrize("name", ["a.vtu", "a.vtk", "a.meshb", "a.xdmf"])
def test_cells_and_tags_in_one_meshio_file(tmp_path, name):
    points, cells, facets, tags = channel(3)
    data = {"marker": [tags, np.zeros(len(cells), dtype=int)]}
    mesh = meshio.Mesh(points, {"triangle": facets, "tetra": cells}, cell_data=data)
    assert_channel(read_mesh(shared(tmp_path, name, mesh.write)), 3)


def test_named_sets_become_groups(tmp_path):
    points, cells, facets, tags = channel(3)
    nothing = np.empty(0, dtype=int)
    sets = {name: [np.flatnonzero(tags == t), nothing] for t, name in ((1, "in"), (2, "out"))}
    mesh = meshio.Mesh(points, {"triangle": facets, "tetra": cells}, cell_sets=sets)
    domain = read_mesh(shared(tmp_path, "a.inp", mesh.write))
    assert_channel(domain, 3)
    assert domain.names == {"in": (1,), "out": (2,)}


def xdmf_pair(tmp_path, dim, *, renumber=False, **options):
    """A mesh with unused points, and its tags in a second file. meshio compresses with gzip."""
    points, cells, facets, tags = channel(dim)
    points, cells, facets = np.vstack([np.full((40, 3), 9.0), points]), cells + 40, facets + 40
    mesh = meshio.Mesh(points, {SHAPES[dim]: cells})
    if renumber:
        points, facets = points[::-1].astype(np.float32), len(points) - 1 - facets
    marks = meshio.Mesh(points, {SHAPES[dim - 1]: facets}, cell_data={"f": [tags]})
    return (
        shared(tmp_path, "mesh.xdmf", lambda path: mesh.write(path, **options)),
        shared(tmp_path, "tags.xdmf", lambda path: marks.write(path, **options)),
    )


@pytest.mark.parametrize(
    ("dim", "options"),
    [
        pytest.param(3, {}, marks=pytest.mark.parallel),
        pytest.param(2, {"renumber": True}, marks=pytest.mark.parallel),
        (2, {"data_format": "XML"}),
        (2, {"data_format": "Binary"}),
    ],
)
def test_xdmf_with_tags_in_a_second_file(tmp_path, dim, options):
    path, tags_file = xdmf_pair(tmp_path, dim, **options)
    assert_channel(read_mesh(path, tags_file=tags_file), dim)


@pytest.mark.parallel
def test_each_rank_reads_only_its_part_of_xdmf(tmp_path, monkeypatch):
    path, tags_file = xdmf_pair(tmp_path, 3)
    fractions, read = [], h5py.Dataset.__getitem__

    def counted(dataset, rows):
        values = read(dataset, rows)
        fractions.append(len(values) / len(dataset))
        return values

    monkeypatch.setattr(h5py.Dataset, "__getitem__", counted)
    read_mesh(path, tags_file=tags_file)
    assert fractions == pytest.approx([1 / COMM.size] * 5, abs=0.03)


@pytest.mark.parallel
def test_xdmf_from_dolfinx(tmp_path):
    mesh = dolfinx.mesh.create_box(COMM, [[0, 0, 0], [3, 3, 3]], [3, 3, 3])
    mesh.topology.create_connectivity(2, 3)
    inlet = dolfinx.mesh.locate_entities_boundary(mesh, 2, lambda x: x[0] < 0.1)
    cells = np.arange(entities.owned(mesh, 3), dtype=np.int32)
    path = COMM.bcast(tmp_path) / "a.xdmf"
    with dolfinx.io.XDMFFile(COMM, path, "w") as file:
        file.write_mesh(mesh)
        for dim, marked in ((3, cells), (2, inlet)):
            tags = dolfinx.mesh.meshtags(mesh, dim, marked, dim)
            tags.name = f"tags{dim}"
            file.write_meshtags(tags, mesh.geometry)
    assert_channel(read_mesh(path), 3, {2: (0, 0)})


def test_xdmf_moved_from_windows(tmp_path):
    path, _ = xdmf_pair(tmp_path, 2)
    text = re.sub("mesh.h5", r"C:\\runs\\mesh.h5", path.read_text())
    assert_channel(read_mesh(shared(tmp_path, "moved.xdmf", text.encode("utf-16"))), 2, {})


@pytest.mark.parametrize("shift", [0, 5])
def test_a_second_mesh_in_a_gmsh_file_is_not_dropped_in_silence(tmp_path, caplog, shift):
    points, cells = grid(2)
    content = channel_msh() + msh(points + shift, [(2, cells, [])] * 3)
    assert_channel(read_mesh(shared(tmp_path, "a.msh", content)), 2)
    assert ("several meshes" in COMM.bcast(caplog.text)) == bool(shift)
