"""Netgen, TetGen, Triangle, SU2, MED, DOLFIN XML and Abaqus files keep their tags and names."""

import gzip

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
    bent_cell,
    channel,
    shared,
    table,
)

from streamhhj import InputError, read_mesh

both = pytest.mark.parametrize("dim", [2, 3])
NAMES = {"inlet": (1,), "out let": (2,)}


def read(tmp_path, name, text, **options):
    content = text.encode()
    content = gzip.compress(content) if name.endswith(".gz") else content
    return read_mesh(shared(tmp_path, name, content), **options)


def netgen(dim, points, cells, facets=(), tags=(), segments="gi3"):
    def section(keyword, *columns):
        lines = table(*columns)
        return f"# a comment\n{keyword}\n{len(lines.splitlines())}\n{lines}\n"

    facets, width = np.array(facets) + 1, cells.shape[1]
    text = f"mesh3d\ndimension\n{dim}\ngeomtype\n12\nfacedescriptors\n1\n1 1 0 1 1\n"
    if dim == 3:
        text += section("surfaceelementsuv", 7, tags, 1, 0, 3, facets, *[0.5] * 6)
        text += section("volumeelements", 1, width, cells + 1)
    else:
        text += section("surfaceelements", 2, 1, 0, 0, width, cells + 1) + "volumeelements\n0\n"
        if segments == "gi3":
            text += section("edgesegmentsgi3", facets, -1, -1, 0.1, 0.2, np.array(tags) - 1)
        else:
            text += section("edgesegmentsgi2", tags, 0, facets, -1, -1, 1, 0, 5, 0.1, 5, 0.2)
    text += section("points", points) + "bcnames\n2\n1\tinlet\n2\tout let\n"
    return text + "endmesh\nTextOutArchive\npoints\nf\n"


@pytest.mark.parametrize(
    ("dim", "segments", "name"), [(2, "gi2", "a.vol"), (2, "gi3", "a.vol"), (3, "", "a.vol.gz")]
)
def test_netgen(tmp_path, dim, segments, name):
    domain = read(tmp_path, name, netgen(dim, *channel(dim), segments))
    assert_channel(domain, dim)
    assert domain.names == NAMES


OPPOSITE = "00 20 02 11 01 10"  # each middle node opposite the vertex of its number


@both
def test_curved_netgen(tmp_path, dim):
    steps = {2: OPPOSITE, 3: "000 200 020 002 100 010 001 110 101 011"}[dim]
    assert_bent(read(tmp_path, "a.vol", netgen(dim, *bent_cell(steps, 2))), dim, 2)


def test_netgens_own_curvature_is_not_lost_in_silence(tmp_path, caplog):
    text = netgen(2, *channel(2)).replace("endmesh", "curvedelements\n33\n1\nf\nt\nendmesh")
    assert_channel(read(tmp_path, "a.vol", text), 2)
    assert "SecondOrder()" in COMM.bcast(caplog.text)


def tetgen(tmp_path, dim, points, cells, first=1):
    def numbered(values):
        return table(np.arange(len(values)) + first, values)

    nodes = f"# by a test\n{len(points)} {dim} 0 0\n{numbered(points[:, :dim])}# the end\n"
    shared(tmp_path, "a.1.node", nodes.encode())
    with_region = np.column_stack([cells + first, np.full(len(cells), 4)])
    return shared(
        tmp_path, "a.1.ele", f"{len(cells)} {cells.shape[1]} 1\n{numbered(with_region)}".encode()
    )


@pytest.mark.parametrize(
    ("dim", "ending", "first"), [(2, "edge", 0), (2, "poly", 1), (3, "face", 1)]
)
def test_tetgen_and_triangle(tmp_path, dim, ending, first):
    points, cells, facets, tags = channel(dim)
    facets, tags = np.vstack([facets, cells[5, :dim]]), [*tags, 0]
    text = f"{len(tags)} 1\n" + table(np.arange(len(tags)) + first, facets + first, tags)
    if ending == "poly":
        text = "0 2 0 1\n" + text + "1\n1 0.5 0.5\n"
    shared(tmp_path, f"a.1.{ending}", text.encode())
    assert_channel(read_mesh(tetgen(tmp_path, dim, points, cells, first)), dim)


@both
def test_curved_tetgen_and_triangle(tmp_path, dim):
    steps = {2: OPPOSITE, 3: "000 200 020 002 011 001 100 110 101 010"}[dim]
    shared(tmp_path, "a.1.face", b"1 1\n1  1 2 3  7 8 10  6\n")
    domain = read_mesh(tetgen(tmp_path, dim, *bent_cell(steps, 2)))
    assert_bent(domain, dim, 2)
    assert list(domain.groups) == [6] * (dim - 2)


def su2(dim, markers=("inlet", "out let")):
    points, cells, facets, tags = channel(dim)
    line, cell = {2: (3, 5), 3: (5, 10)}[dim]
    text = f"% by a test\nNDIME={dim}\nNPOIN= {len(points)} {len(points)}\n"
    text += table(points[:, :dim], np.arange(len(points)))
    text += f"NELEM = {len(cells)}\n%\n" + table(cell, cells, np.arange(len(cells))) + "NMARK= 2\n"
    for tag, marker in zip(ENDS, markers, strict=True):
        text += f"MARKER_TAG= {marker}\nMARKER_ELEMS= {np.sum(tags == tag)}\n"
        text += table(line, facets[tags == tag])
    return text + "FFD_NBOX= 1\nFFD_CORNER_POINTS= 1\n0 0\n"


@both
def test_su2(tmp_path, dim):
    domain = read(tmp_path, "a.su2", su2(dim))
    assert_channel(domain, dim)
    assert domain.names == NAMES


def test_su2_markers_that_are_numbers_are_their_tags(tmp_path):
    domain = read(tmp_path, "a.su2", su2(2, ["inlet", "1"]))
    assert_channel(domain, 2, {2: ENDS[1], 1: ENDS[2]})
    assert domain.names == {"inlet": (2,)}


@both
def test_med(tmp_path, dim):
    points, cells, facets, tags = channel(dim)
    families = {"cell_tags": [-tags, np.full(len(cells), -3)]}
    mesh = meshio.Mesh(points, {SHAPES[dim - 1]: facets, SHAPES[dim]: cells}, cell_data=families)
    mesh.cell_tags = {-1: ["inlet", "ends"], -2: ["ends"], -3: ["fluid"]}

    def write(path):
        mesh.write(path)
        with h5py.File(path, "a") as file:
            file["FAS/mesh/ELEME"].create_group("IN_NO_GROUP").attrs["NUM"] = -4

    domain = read_mesh(shared(tmp_path, "a.med", write))
    assert_channel(domain, dim, {-1: ENDS[1], -2: ENDS[2]})
    assert {name: set(tags) for name, tags in domain.names.items()} == {
        "inlet": {-1},
        "ends": {-1, -2},
    }


def dolfin(dim, listing):
    """A mesh whose cells are not sorted, and its markers, listed by cell or by facet."""
    points, cells, facets, tags = channel(dim)
    cells = np.random.default_rng(0).permuted(cells[::-1], axis=1)
    shape = ("triangle", "tetrahedron")[dim - 2]
    mesh = f'<mesh celltype="{shape}" dim="{dim}"><vertices size="{len(points)}">\n'
    for index, x in enumerate(points[:, :dim]):
        words = " ".join(f'{axis}="{value}"' for axis, value in zip("xyz", x, strict=False))
        mesh += f'<vertex index="{index}" {words}/>\n'
    mesh += f'</vertices><cells size="{len(cells)}">\n'
    for index, cell in enumerate(cells):
        words = " ".join(f'v{i}="{vertex}"' for i, vertex in enumerate(cell))
        mesh += f'<{shape} index="{index}" {words}/>\n'

    tag_of = dict(zip(map(tuple, facets), tags, strict=True))
    sides = {
        (c, s): tuple(np.delete(np.sort(cell), s))
        for c, cell in enumerate(cells)
        for s in range(dim + 1)
    }
    if listing == "by cell":
        element = "mesh_value_collection"
        records = [
            f'<value cell_index="{c}" local_entity="{s}" value="{tag_of[side]}"/>'
            for (c, s), side in sides.items()
            if side in tag_of
        ]
    else:
        element, order = "mesh_function", list(dict.fromkeys(sides.values()))
        order = {
            "sorted": sorted(order),
            "as reached": order,
            "unknown": np.random.default_rng(0).permutation(order),
        }[listing]
        records = [
            f'<entity index="{i}" value="{tag_of.get(tuple(side), 2**64 - 1)}"/>'
            for i, side in enumerate(order)
        ]
    attributes = f'type="uint" dim="{dim - 1}" size="{len(records)}"'
    markers = f"<{element} {attributes}>{''.join(records)}</{element}>"
    return mesh + "</cells>", markers


@both
@pytest.mark.parametrize("listing", ["by cell", "sorted", "as reached"])
def test_dolfin_xml_with_a_file_of_markers(tmp_path, dim, listing):
    mesh, markers = dolfin(dim, listing)
    tags_file = shared(tmp_path, "a_facet_region.xml", f"<dolfin>{markers}</dolfin>".encode())
    for options in ({"tags_file": tags_file}, {}):
        assert_channel(
            read(tmp_path, "a.xml.gz", f"<dolfin>{mesh}</mesh></dolfin>", **options), dim
        )


def test_dolfin_xml_with_its_own_markers(tmp_path):
    mesh, markers = dolfin(3, "by cell")
    assert_channel(
        read(tmp_path, "a.xml", f"<dolfin>{mesh}<domains>{markers}</domains></mesh></dolfin>"), 3
    )


@pytest.mark.parametrize(
    ("dim", "listing", "cause"), [(3, "unknown", "no numbering"), (2, "sorted", "another mesh")]
)
def test_dolfin_markers_that_do_not_fit(tmp_path, dim, listing, cause):
    mesh, markers = dolfin(dim, listing)
    if cause == "another mesh":
        markers = markers.replace('size="33">', 'size="34"><entity index="33" value="0"/>')
    tags_file = shared(tmp_path, "f.xml", f"<dolfin>{markers}</dolfin>".encode())
    with pytest.raises(InputError, match=cause):
        read(tmp_path, "a.xml", f"<dolfin>{mesh}</mesh></dolfin>", tags_file=tags_file)


@pytest.mark.parametrize("name", ["a.vol", "a.su2", "a.xml"])
def test_a_file_that_is_cut_off(tmp_path, name):
    mesh = f"<dolfin>{dolfin(2, 'sorted')[0]}</mesh></dolfin>"
    text = {
        "a.vol": netgen(2, *channel(2)).partition("bcnames")[0],
        "a.su2": su2(2).partition("FFD")[0],
        "a.xml": mesh,
    }[name]
    lines = text.strip().splitlines(keepends=True)
    for count in range(3, len(lines), 3):
        if lines[count].startswith("NMARK"):  # a whole mesh, which only draws a warning
            continue
        with pytest.raises(InputError, match="cut off"):
            read(tmp_path, name, "".join(lines[:count]))


def abaqus():
    """Nodes, cells in no set, and each end as two blocks of one set."""
    points, cells, facets, tags = channel(2)
    text = "*Node\n" + table(np.arange(len(points)) + 1, points)
    text += "*Element, type=CPS3\n" + table(np.arange(len(cells)) + 1, cells + 1)
    for number, (facet, tag) in enumerate(zip(facets, tags, strict=True), start=100):
        text += f"*Element, type=T2D2, elset=end{tag}\n" + table(number, [facet + 1])
    return "".join(
        line if line[0] == "*" else line.replace(" ", ",") for line in text.splitlines(True)
    )


@pytest.mark.parametrize("name", ["a.inp", "a.inp.gz"])
def test_abaqus_sets_that_element_lines_name(tmp_path, name):
    domain = read(
        tmp_path, name, f"*Part, name=A\n{abaqus()}*End Part\n*Instance, part=A\n*End Instance\n"
    )
    assert_channel(domain, 2)
    assert domain.names == {"end1": (1,), "end2": (2,)}


PART = f"*Part, name=A\n{abaqus()}*End Part\n"
INSTANCE = "*Instance, part=A\n{}*End Instance\n"
SOUND_BUT_UNREAD = {
    "instances.inp": PART + 2 * INSTANCE.format(""),
    "moved.inp": PART + INSTANCE.format("** a comment\n0, 2, 0\n"),
    "parts.inp": PART + PART,
    "nodes.inp": abaqus() + "*Node\n99, 0, 0, 0\n",
    "curved.inp": "*Node\n1, 0, 0\n*Element, type=CPS6\n1, 1, 1, 1, 1, 1, 1\n",
    "bulk.bdf": "GRID    1       0       0.0     0.0     0.0\nENDDATA\n",
    "zones.dat": 'VARIABLES = "X", "Y"\n'
    + 2 * "ZONE N=3, E=1, F=FEPOINT, ET=TRIANGLE\n0 0\n1 0\n0 1\n1 2 3\n",
    "zones.su2": "NZONE= 2\nIZONE= 1\n" + su2(2) + "IZONE= 2\n" + su2(2),
    "a.unv": "    -1\n  2411\n    -1\n",
    "grid.vtu": '<VTKFile type="ImageData"/>',
    "other.xml": "<NEKTAR/>",
}


@pytest.mark.parametrize("name", SOUND_BUT_UNREAD)
def test_a_sound_file_that_is_not_read_gets_advice(tmp_path, name):
    with pytest.raises(InputError, match="Convert") as refusal:
        read(tmp_path, name, SOUND_BUT_UNREAD[name])
    assert "damaged" not in str(refusal.value)
