"""What a mesh file holds, whatever its format, and the choice of cells and facets from it."""

from collections.abc import Sequence
from dataclasses import dataclass

import dolfinx
import numpy as np
from dolfinx.cpp.io import perm_vtk
from numpy.typing import NDArray

from streamhhj.errors import InputError
from streamhhj.mesh.arrays import Arrays, order_of
from streamhhj.progress import log

SIMPLICES = ("vertex", "line", "triangle", "tetra")
_OTHERS = {
    "quad": "quadrilaterals",
    "hexahedron": "hexahedra",
    "wedge": "prisms",
    "pyramid": "pyramids",
    "polygon": "polygons",
    "polyhedron": "polyhedra",
}
# The arrays in which well-known writers keep their tags, in order of preference.
TAG_ARRAYS = (
    "gmsh:physical",
    "medit:ref",
    "netgen:index",
    "su2:tag",
    "ugrid:ref",
    "tetgen:ref",
    "nastran:ref",
    "avsucd:material",
    "CellEntityIds",
    "name_to_read",
)


@dataclass(frozen=True)
class Block:
    """Elements of one shape and order."""

    shape: str  # one of SIMPLICES, or meshio's name for any other shape
    nodes: NDArray[np.int64]  # (elements, nodes); simplices are in DOLFINx's order
    tags: NDArray[np.int64] | None = None  # (elements,)


@dataclass(frozen=True)
class Name:
    """The name of a tag. Each dimension has its own tags."""

    text: str
    dim: int
    tag: int


@dataclass(frozen=True)
class Contents:
    """A file, or one rank's part of each of its arrays."""

    points: NDArray[np.float64] | None  # a file of tags may rely on the mesh's points
    blocks: Sequence[Block]
    names: Sequence[Name] = ()


def vtk_block(shape: str, nodes: NDArray, tags: NDArray | None = None) -> Block:
    """A block whose nodes are in VTK's order, which XDMF, Medit and meshio share."""
    nodes = integers(nodes)
    if shape in SIMPLICES[2:]:
        order_of(SIMPLICES.index(shape), nodes.shape[1])
        cell = dolfinx.mesh.to_type("triangle" if shape == "triangle" else "tetrahedron")
        nodes = np.take(nodes, perm_vtk(cell, nodes.shape[1]), axis=1)
    return Block(shape, nodes, None if tags is None else integers(tags))


def integers(values: NDArray) -> NDArray[np.int64]:
    """Numbers that must be whole."""
    if values.dtype.kind == "f" and not np.all((values == np.rint(values)) & np.isfinite(values)):
        raise InputError(
            "A node number, count or tag is not a whole number: the file is damaged. Export it "
            "again."
        )
    return values.astype(np.int64)


def tag_array(candidates: Sequence[str]) -> str | None:
    """Which of the named arrays of values on facets holds the tags."""
    candidates = [name for name in candidates if name != "gmsh:geometrical"]
    for name in TAG_ARRAYS:
        if name in candidates:
            return name
    if len(candidates) > 1:
        log.warning(
            f"The facets carry several arrays ({', '.join(candidates)}), so none is read as their "
            "tags. Save just one, or call it name_to_read."
        )
    return candidates[0] if len(candidates) == 1 else None


def refuse_other_shapes(blocks: Sequence[Block]) -> None:
    """Only simplices can be solved on."""
    others = sorted({_OTHERS.get(b.shape, b.shape) for b in blocks if b.shape not in SIMPLICES})
    if others:
        raise InputError(
            f"The mesh has {' and '.join(others)}, but the method needs triangles or tetrahedra "
            "only. Mesh again without recombining (in Gmsh, remove Recombine)."
        )


def select(contents: Contents) -> Arrays:
    """Take the elements of the highest dimension as cells, and the next as tagged facets."""
    refuse_other_shapes(contents.blocks)
    dim = max((SIMPLICES.index(block.shape) for block in contents.blocks), default=0)
    if dim < 2:
        raise InputError(
            "The file has no triangles or tetrahedra. Mesh the domain (gmsh -2 or -3), and if "
            "there are physical groups, put the fluid's surface or volume in one too."
        )
    if contents.points is None:
        raise InputError("The file has no points. If it holds only tags, give it as tags_file.")
    if contents.points.ndim != 2 or not dim <= contents.points.shape[1] <= 3:
        raise InputError(f"The points do not have the coordinates of a {dim}D mesh.")
    cells = [block.nodes for block in contents.blocks if block.shape == SIMPLICES[dim]]
    widths = {nodes.shape[1] for nodes in cells}
    if len(widths) > 1:
        raise InputError(
            f"The mesh mixes cells of different orders, with {sorted(widths)} nodes. Give all "
            "its cells the same order."
        )
    points = np.asarray(contents.points, dtype=np.float64)
    return Arrays(dim, points, np.vstack(cells), *tagged_facets(contents, dim))


def tagged_facets(
    contents: Contents, dim: int
) -> tuple[NDArray[np.int64], NDArray[np.int64], dict[str, tuple[int, ...]]]:
    """The vertices and tag of each tagged facet of a mesh of that dimension, and the names."""
    facets, tags = [np.empty((0, dim), dtype=np.int64)], [np.empty(0, dtype=np.int64)]
    for block in contents.blocks:
        if block.shape == SIMPLICES[dim - 1] and block.tags is not None:
            facets.append(block.nodes[:, :dim])
            tags.append(block.tags)
    names: dict[str, tuple[int, ...]] = {}
    for name in contents.names:
        if name.dim == dim - 1 and name.text and name.tag not in names.get(name.text, ()):
            names[name.text] = (*names.get(name.text, ()), name.tag)
    return np.vstack(facets), np.concatenate(tags), names
