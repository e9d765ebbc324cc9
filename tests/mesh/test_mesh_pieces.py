"""VTK and XDMF files in every encoding, and in several pieces, are read whole."""

import sys

import h5py
import meshio
import numpy as np
import pytest
from mesh_files import (
    COMM,
    ENDS,
    assert_bent,
    assert_channel,
    bent_cell,
    channel,
    shared,
    table,
)
from vtkmodules import vtkCommonDataModel as vtk_data
from vtkmodules import vtkIOXML as vtk_io
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonCore import vtkPoints

from streamhhj import InputError, read_mesh
from streamhhj.mesh.topology import betti_numbers

parallel = pytest.mark.parallel
VTK_TYPES = {2: 3, 3: 5, 4: 10}  # by the number of nodes


def own_points(points, *blocks):
    """The points that the blocks use, and the blocks numbered by those."""
    used = np.unique(np.concatenate([block.ravel() for block in blocks]))[::-1]
    number = np.zeros(len(points), dtype=int)
    number[used] = np.arange(len(used))
    return points[used], *(number[block] for block in blocks)


def vtk(points, *blocks, surface=False, settings=(), **arrays):
    """A function that has VTK write the elements to a path."""
    points, *blocks = own_points(points, *blocks)
    grid = vtk_data.vtkPolyData() if surface else vtk_data.vtkUnstructuredGrid()
    grid.Allocate(1)
    grid.SetPoints(vtkPoints())
    grid.GetPoints().SetData(numpy_to_vtk(points.astype(np.float32 if surface else float), deep=1))
    for nodes in (row.tolist() for block in blocks for row in block):
        grid.InsertNextCell(VTK_TYPES[len(nodes)], len(nodes), nodes)
    for name, values in arrays.items():
        array = numpy_to_vtk(np.array(values), deep=1)
        array.SetName(name)
        grid.GetCellData().AddArray(array)

    def write(path):
        path.parent.mkdir(exist_ok=True)
        writer = vtk_io.vtkXMLPolyDataWriter() if surface else vtk_io.vtkXMLUnstructuredGridWriter()
        writer.SetFileName(str(path))
        writer.SetInputData(grid)
        writer.SetBlockSize(256)
        for setting in settings:
            getattr(writer, setting)()
        writer.Write()

    return write


def vtk_channel(dim, settings):
    points, cells, facets, tags = channel(dim)
    return vtk(points, facets, cells, settings=settings, marker=[*tags, *[0] * len(cells)])


@pytest.mark.parametrize(
    "storage",
    ["SetDataModeToAscii", "SetDataModeToBinary", "EncodeAppendedDataOn", "EncodeAppendedDataOff"],
)
@pytest.mark.parametrize(
    "settings",
    [
        ["SetCompressorTypeToNone"],
        ["SetCompressorTypeToNone", "SetHeaderTypeToUInt64", "SetByteOrderToBigEndian"],
        ["SetCompressorTypeToZLib", "SetHeaderTypeToUInt64"],
        ["SetCompressorTypeToLZMA"],
    ],
)
def test_vtu_in_every_encoding(tmp_path, storage, settings):
    path = shared(tmp_path, "a.vtu", vtk_channel(2, [storage, *settings]))
    assert_channel(read_mesh(path), 2)
    with pytest.raises(InputError, match="cut off"):
        read_mesh(shared(tmp_path, "cut.vtu", path.read_bytes()[:-60]))


def test_vtu_with_lz4(tmp_path, monkeypatch):
    path = shared(tmp_path, "a.vtu", vtk_channel(2, ["SetCompressorTypeToLZ4"]))
    with monkeypatch.context() as without_lz4:
        without_lz4.setitem(sys.modules, "lz4.block", None)
        with pytest.raises(InputError, match="pip install lz4"):
            read_mesh(path)
    pytest.importorskip("lz4")
    assert_channel(read_mesh(path), 2)


def halves(dim):
    """The channel, and whether each cell is near its inlet."""
    points, cells, facets, tags = channel(dim)
    return points, cells, facets, tags, points[cells, 0].mean(axis=1) < 1


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=parallel)])
@pytest.mark.parametrize("name", ["a.vtu", "a.pvtu"])
def test_vtk_pieces_are_joined(tmp_path, caplog, dim, name):
    points, cells, facets, tags, near = halves(dim)
    inlet, outlet, ascii = facets[tags == 1], facets[tags == 2], ["SetDataModeToAscii"]
    # A ghost may be marked, and this one would fold the mesh, or merely repeat another's cell.
    first = [*inlet], [*cells[near], cells[~near][0]]
    ghosts = np.array([0] * np.sum(~near) + [1], dtype=np.uint8)
    writers = [
        vtk(points, *map(np.array, first), settings=ascii, f=[1] * (len(first[0]) + len(first[1]))),
        vtk(
            points,
            cells[~near],
            np.append(cells[0, :-1], len(points) - 1)[None],
            settings=ascii,
            vtkGhostType=ghosts,
        ),
        vtk(points, outlet, settings=ascii, f=[2] * len(outlet)),
    ]
    files = [shared(tmp_path, f"parts/{i}.vtu", write) for i, write in enumerate(writers)]
    if name == "a.pvtu":
        kind, pieces = "PUnstructuredGrid", [f'<Piece Source="parts/{f.name}"/>' for f in files]
    else:
        kind, texts = "UnstructuredGrid", [file.read_text() for file in files]
        pieces = [
            text[text.index("<Piece") : text.index("</Piece>")] + "</Piece>" for text in texts
        ]
    body = "".join(pieces) + '<Piece NumberOfPoints="0"/>'
    text = f'<VTKFile type="{kind}"><{kind}>{body}</{kind}></VTKFile>'
    domain = read_mesh(shared(tmp_path, name, text.encode()))
    assert_channel(domain, dim)
    assert betti_numbers(domain.mesh).components == 1
    assert COMM.bcast(caplog.text) == ""


def test_a_missing_piece_is_refused(tmp_path):
    text = b'<VTKFile type="PPolyData"><PPolyData><Piece Source="b.vtu"/></PPolyData></VTKFile>'
    with pytest.raises(InputError, match=r"b\.vtu is missing"):
        read_mesh(shared(tmp_path, "a.pvtu", text))


@pytest.mark.parametrize("face_ids", [False, pytest.param(True, marks=parallel)])
def test_simvascular(tmp_path, face_ids):
    points, cells, facets, tags = channel(3)
    volume = shared(
        tmp_path, "mesh-complete.mesh.vtu", vtk(points, cells, GlobalElementID=range(162))
    )
    exterior = vtk(
        points, facets, surface=True, GlobalElementID=range(36), ModelFaceID=tags, CapID=0 * tags
    )
    tags_file = shared(tmp_path, "mesh-complete.exterior.vtp", exterior)
    assert_channel(read_mesh(volume, tags_file=tags_file), 3)
    assert_channel(read_mesh(volume), 3)

    for tag, name in ((1, "inflow"), (2, "cap_aorta")):
        arrays = {"GlobalElementID": range(18)} | ({"ModelFaceID": [tag] * 18} if face_ids else {})
        file = shared(
            tmp_path,
            f"mesh-surfaces/{name}.vtp",
            vtk(points, facets[tags == tag], surface=True, **arrays),
        )
    inflow, cap = (1, 2) if face_ids else (2, 1)
    for domain in (read_mesh(volume, tags_file=file.parent), read_mesh(volume.parent)):
        assert_channel(domain, 3, {inflow: ENDS[1], cap: ENDS[2]})
        assert domain.names == {"inflow": (inflow,), "cap_aorta": (cap,)}


def item(values):
    dimensions = " ".join(map(str, np.shape(values)))
    return f'<DataItem Dimensions="{dimensions}" Format="XML">{table(values)}</DataItem>'


def grid(elements, geometry, tags=None, name="a"):
    kind = {2: "Polyline", 3: "Triangle"}[elements.shape[1]]
    if not isinstance(geometry, str):
        points, elements = own_points(geometry, elements)
        geometry = f"<Geometry>{item(points)}</Geometry>"
    attribute = (
        "" if tags is None else f'<Attribute Name="f" Center="Cell">{item(tags)}</Attribute>'
    )
    topology = f'<Topology TopologyType="{kind}">{item(elements)}</Topology>'
    return f'<Grid Name="{name}">{topology}{geometry}{attribute}</Grid>'


def read_xdmf(tmp_path, *parts, collection=None):
    body = "".join(parts)
    if collection:
        body = f'<Grid GridType="Collection" CollectionType="{collection}">{body}</Grid>'
    text = f'<Xdmf xmlns:xi="http://www.w3.org/2001/XInclude"><Domain>{body}</Domain></Xdmf>'
    return read_mesh(shared(tmp_path, "a.xdmf", text.encode()))


@parallel
@pytest.mark.parametrize("collection", ["Spatial", None])
def test_xdmf_grids_with_their_own_points_are_joined(tmp_path, caplog, collection):
    points, cells, facets, tags, near = halves(2)
    parts = grid(cells[near], points), grid(cells[~near], points), grid(facets, points, tags)
    domain = read_xdmf(tmp_path, *parts, collection=collection)
    assert_channel(domain, 2)
    assert betti_numbers(domain.mesh).components == 1
    assert COMM.bcast(caplog.text) == ""


@parallel
@pytest.mark.parametrize("first_has_all", [False, True])
@pytest.mark.parametrize(
    "shared_points",
    [
        '<Geometry><DataItem Reference="XML">/Xdmf/Domain/Geometry/DataItem</DataItem></Geometry>',
        '<Geometry Reference="/Xdmf/Domain/Geometry[1]"/>',
        '<xi:include xpointer="xpointer(/Xdmf/Domain/Geometry)"/>',
    ],
)
def test_xdmf_grids_on_the_same_points(tmp_path, shared_points, first_has_all):
    points, cells, facets, tags, near = halves(2)
    domain = read_xdmf(
        tmp_path,
        f"<Geometry>{item(points)}</Geometry>",
        grid(cells if first_has_all else cells[near], shared_points),
        grid(cells[~near], shared_points, np.ones(12)),
        grid(facets[tags == 1], shared_points, name="inlet"),
        grid(facets[tags == 2], shared_points, name="outlet"),
    )
    assert_channel(domain, 2)
    assert domain.names == {"inlet": (1,), "outlet": (2,)}


@pytest.mark.parametrize("collection", ["Temporal", None])
def test_xdmf_with_two_meshes_of_one_domain(tmp_path, caplog, collection):
    points, cells, _, _ = channel(2)
    domain = read_xdmf(
        tmp_path, grid(cells, points), grid(cells[1:], 1.01 * points), collection=collection
    )
    assert_channel(domain, 2, {})
    assert "The first is read" in COMM.bcast(caplog.text)


def test_xdmf_hyperslabs_are_refused_with_advice(tmp_path):
    slab = '<Geometry><DataItem ItemType="HyperSlab" Dimensions="16 3"/></Geometry>'
    with pytest.raises(InputError, match=r"hyperslab are not read\. Convert"):
        read_xdmf(tmp_path, grid(channel(2)[1], slab))


def test_curved_mixed_xdmf_with_colons_in_its_names(tmp_path):
    points, cell = bent_cell("00 20 02 10 11 01", 2)
    elements = {"line3": [[0, 2, 5]], "triangle6": cell}
    mesh = meshio.Mesh(points, elements, cell_data={"f": [[4], [0]]})

    def write(path):
        mesh.write(path)
        with h5py.File(path.with_suffix(".h5"), "a") as file:
            file.move("data0", "data:0")
        path.write_text(path.read_text().replace("data0", "data:0"))

    domain = read_mesh(shared(tmp_path, "run 12:30.xdmf", write))
    assert_bent(domain, 2, 2)
    assert list(domain.groups) == [4]


def test_xdmf_keeps_large_tags(tmp_path):
    points, cells, facets, tags = channel(2)
    domain = read_xdmf(tmp_path, grid(cells, points), grid(facets, points, tags + 2**31))
    assert_channel(domain, 2, {tag + 2**31: where for tag, where in ENDS.items()})
