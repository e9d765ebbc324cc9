"""A mesh that cannot be solved on is refused with its cause, on every rank."""

import gzip

import meshio
import numpy as np
import pytest
from mesh_files import COMM, grid, msh, plane, shared

from streamhhj import InputError, box, read_mesh
from streamhhj.mesh import refinement
from streamhhj.mesh.build import from_arrays
from streamhhj.mesh.entities import lagrange
from streamhhj.mesh.formats import expansion, others

pytestmark = [pytest.mark.parallel, pytest.mark.skipif(COMM.size > 2, reason="two ranks suffice")]

POINTS, CELLS = grid(2)
SOLID_POINTS, SOLID_CELLS = grid(3, 1)
SOUND = msh(POINTS, [(1, plane(POINTS, CELLS, 0, 0), [1]), (2, CELLS, [1])])
QUADRATIC = np.array([[0, 0], [2, 0], [0, 2], [1, 0], [1, 1], [0, 1.0]])
MEDIT = b"MeshVersionFormatted 2 Dimension 2 Vertices 4 0 0 0 1 0 0 1 1 0 0 1 0 "


def triangles(points=POINTS, cells=CELLS, **options):
    points = np.pad(points, ((0, 0), (0, 3 - np.shape(points)[1])))
    return msh(points, [(2, cells, [1])], **options)


def moved(points, index, position):
    points = points.copy()
    points[index, : len(position)] = position
    return points


def written(cells, points=POINTS, **data):
    return meshio.Mesh(points, cells, cell_data=data).write


FILES = {
    "quad.msh": (msh(POINTS, [(2, CELLS, []), (2, [[0, 4, 5, 1]], [])]), "quadrilaterals"),
    "hex.msh": (msh(SOLID_POINTS, [(3, [range(8)], [])], version=2.2), "hexahedra"),
    "quad.xdmf": (written({"quad": [[0, 4, 5, 1]]}), "quadrilaterals"),
    "hex.vtu": (written({"hexahedron": [range(8)]}, SOLID_POINTS), "hexahedra"),
    "quad.mesh": (MEDIT + b"Quadrilaterals 1 1 2 3 4 0 End", "quadrilaterals"),
    "incomplete.msh": (triangles(cells=[range(9)]), "not complete triangles"),
    "orders.msh": (msh(POINTS, [(2, CELLS, []), (2, [range(6)], [])]), "different orders"),
    "lines.msh": (msh(POINTS, [(1, [[0, 1]], [1])]), "no triangles or tetrahedra"),
    "surface.msh": (triangles(moved(POINTS, 5, [1, 1, 0.5])), "surface with no volume"),
    "surface.xdmf": (written({"triangle": CELLS}, moved(POINTS, 15, [3, 3, 1])), "no volume"),
    "upright.msh": (triangles(POINTS[:, [0, 2, 1]]), "plane of constant y"),
    "flat.msh": (triangles(moved(POINTS, 3, [0.5, 2.5])), "1 flat cell.*no area"),
    "flat3.msh": (msh(POINTS, [(3, [[0, 1, 4, 5]], [])]), "1 flat cell.*no volume"),
    "collapsed.msh": (triangles(cells=[*CELLS, [0, 0, 1]]), "1 flat cell"),
    "repeated.msh": (triangles(cells=[*CELLS, CELLS[3, ::-1]]), "1 repeated cell"),
    "repeated.xdmf": (written({"triangle": [*CELLS, CELLS[0]]}), "1 repeated cell"),
    "branched.msh": (triangles(cells=[*CELLS, [0, 5, 12]]), "1 facet.*more than two cells"),
    "folded.msh": (triangles(moved(POINTS, 5, [2.4, 1.1])), "folded"),
    "nan.msh": (triangles(moved(POINTS, 5, [np.nan])), "not finite"),
    "inf.xdmf": (written({"triangle": CELLS}, moved(POINTS, 15, [np.inf])), "not finite"),
    "tangled.msh": (triangles(moved(QUADRATIC, 3, [1, 1.2]), [range(6)]), "1 tangled"),
    "twice.msh": (triangles(numbers=np.array([2, *range(2, 17)])), "Node 2 is defined twice"),
    "unknown.msh": (SOUND.replace(b"\n16\n", b"\n17\n"), "node 16, which the file does not"),
    "unknown.xdmf": (written({"triangle": [*CELLS, [0, 1, 16]]}), "not among the 16"),
    "commas.msh": (SOUND.replace(b"3.0", b"3,0"), "'3,0' in .Nodes is not a number"),
    "miscounted.msh": (triangles(version=2.2).replace(b"s\n18\n", b"s\n17\n"), "damaged"),
    "cut.msh.gz": (gzip.compress(SOUND)[:-20], "cut off"),
    "cut.mesh": (MEDIT + b"Triangles 2 1 2 3 0 1 3", "cut off or damaged in Triangles"),
    "cut.xdmf": (b"<Xdmf><Domain><Grid>", "cut off"),
    "cut.vtu": (b'<VTKFile type="UnstructuredGrid">', "cut off"),
    "empty.msh": (b"", "empty"),
    "old.msh": (b"$NOD\n0\n$ENDNOD\n", "version 1"),
    "new.msh": (SOUND.replace(b"4.1", b"5.0"), "version 5.0"),
    "fluent.msh": (b'(0 "grid")\n(2 2)\n', "not a Gmsh mesh.*Fluent"),
    "mfem.mesh": (b"MFEM mesh v1.0\n", "not a Medit mesh"),
    "pipe.geo": (b"Point(1) = {0, 0, 0};\n", "a geometry, not a mesh"),
    "notes.txt": (b"mesh", "not that of a known mesh format"),
    "absent.msh": (lambda path: None, "no such file"),
    "folder.msh": (lambda path: path.mkdir(), "a folder"),
}


@pytest.mark.parametrize("name", FILES)
def test_file(tmp_path, name):
    content, cause = FILES[name]
    with pytest.raises(InputError, match=f"{name}: .*{cause}"):
        read_mesh(shared(tmp_path, name, content))


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("version", [2.2, 4.1])
def test_gmsh_file_cut_anywhere(tmp_path, version, binary):
    content = triangles(version=version, binary=binary)
    for length in [*range(3, len(content) - 1, len(content) // 12), content.index(b"$Elements")]:
        with pytest.raises(InputError, match="cut off"):
            read_mesh(shared(tmp_path, f"{length}.msh", content[:length]))


def test_a_file_on_which_meshio_never_returns(tmp_path, monkeypatch):
    monkeypatch.setattr(others, "SECONDS", 0.05)
    with pytest.raises(InputError, match="cut off"):
        read_mesh(shared(tmp_path, "a.off", b"OFF\n"))


def test_a_script_called_msh_is_not_run(tmp_path):
    marker = COMM.bcast(tmp_path) / "ran"
    with pytest.raises(InputError, match="not a Gmsh mesh"):
        read_mesh(shared(tmp_path, "a.msh", f'Printf("ran") > "{marker}";\n'.encode()))
    assert not marker.exists()


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda path: path.unlink(), "a.h5 is missing"),
        (lambda path: path.write_bytes(path.read_bytes()[:3000]), "cut off or damaged in a.h5"),
    ],
)
def test_data_file_of_xdmf(tmp_path, damage, cause):
    path = shared(tmp_path, "a.xdmf", written({"triangle": CELLS}))
    shared(tmp_path, "a.h5", damage)
    with pytest.raises(InputError, match=cause):
        read_mesh(path)


@pytest.mark.parametrize(
    ("tags", "cause"),
    [
        (written({"line": [[0, 1]]}, POINTS + 0.3, f=[[1]]), "do not match the vertices"),
        (written({"triangle": CELLS}, f=[np.ones(len(CELLS))]), "no tags on the facets"),
        (written({"line": [[0, 1]]}, f=[[1.5]]), "not a whole number"),
    ],
)
def test_tags_file(tmp_path, tags, cause):
    path = shared(tmp_path, "a.xdmf", written({"triangle": CELLS}))
    with pytest.raises(InputError, match=f"tags.xdmf: .*{cause}"):
        read_mesh(path, tags_file=shared(tmp_path, "tags.xdmf", tags))


def test_a_tangle_between_the_nodes():
    """The Jacobian of (x, y) -> (x, g(x) y) is g, which is negative for x in (0.07, 0.27) only."""
    x, y = lagrange(2, 3).points.T
    narrow, tangled = (np.column_stack([x, ((x - 0.17) ** 2 + gap) * y]) for gap in (0.01, -0.01))
    assert from_arrays(COMM, narrow, [range(10)]).mesh.geometry.cmaps[0].degree == 3
    with pytest.raises(InputError, match="tangled"):
        from_arrays(COMM, tangled, [range(10)])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"scale": 0}, "scale"),
        ({"scale": np.nan}, "scale"),
        ({"refine": -1}, "refine"),
        ({"refine": 1.5}, "refine"),
        ({"refine": 30}, "32-bit"),
        ({"cells": [10**6, 10**6]}, "32-bit"),
        ({"cells": [2, 0]}, "cells"),
        ({"cells": [2, 2, 2]}, "2 entries each"),
        ({"size": [1, -1]}, "size"),
        ({"perturb": 0.5}, "perturb"),
    ],
)
def test_options(options, cause):
    with pytest.raises(InputError, match=cause):
        box(**{"size": [1, 1], "cells": [2, 2], **options})


@pytest.mark.parametrize(("cells", "refine"), [([4, 2], 11), ([8000, 8000], 0), ([2, 2, 1], 7)])
def test_a_mesh_that_cannot_fit_is_refused_before_it_is_built(monkeypatch, cells, refine):
    monkeypatch.setattr(refinement, "memory_limit", lambda: 16e9)
    with pytest.raises(InputError, match=r"needs at least .* GB of memory on a node that has 16"):
        box([1] * len(cells), cells, refine=refine)


def test_a_file_refined_beyond_the_memory_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(refinement, "memory_limit", lambda: 16e9)
    with pytest.raises(InputError, match=r"75,497,472 cells \(18 with refine = 11\)"):
        read_mesh(shared(tmp_path, "a.msh", SOUND), refine=11)


def test_a_tag_beyond_the_integers(tmp_path):
    content = msh(POINTS, [(1, [[0, 1]], [7777]), (2, CELLS, [1])], version=2.2)
    with pytest.raises(InputError, match="18446744073709551616 is too large"):
        read_mesh(shared(tmp_path, "a.msh", content.replace(b"7777", b"%d" % 2**64)))


@pytest.mark.slow
def test_a_small_file_of_gigabytes_of_blanks(tmp_path):
    blanks = gzip.compress(b" " * 10**6) * 2000
    with pytest.raises(InputError, match=r"expands to over 2\d\d MB from 2\.\d MB"):
        read_mesh(shared(tmp_path, "a.msh.gz", gzip.compress(SOUND) + blanks))


@pytest.mark.parametrize("name", ["a.vtu", "a.xdmf", "a.med", "a.msh.gz", "a.vol.gz", "a.stl.gz"])
def test_files_that_expand_too_far(tmp_path, monkeypatch, name):
    monkeypatch.setattr(expansion, "ALWAYS_ALLOWED", 0)
    monkeypatch.setattr(expansion, "MAX_RATIO", 0.01)
    content = gzip.compress(SOUND) if name.endswith(".gz") else written({"triangle": CELLS})
    with pytest.raises(InputError, match="expands to over"):
        read_mesh(shared(tmp_path, name, content))
