"""What a mesh file holds, whatever its format, and the choice of cells and facets from it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from streamhhj.errors import InputError
from streamhhj.mesh.arrays import Arrays, CellTags

SIMPLICES = ("vertex", "line", "triangle", "tetra")
_OTHERS = {
    "quad": "quadrilaterals",
    "hexahedron": "hexahedra",
    "wedge": "prisms",
    "pyramid": "pyramids",
    "polygon": "polygons",
    "polyhedron": "polyhedra",
}
# Beyond this, the floating-point numbers that text is read into skip whole numbers.
LARGEST_NUMBER = 2**53 - 1


@dataclass(frozen=True)
class Block:
    """Elements of one shape and order. Those of any dimension may carry tags."""

    shape: str  # one of SIMPLICES, or meshio's name for any other shape
    nodes: NDArray[np.int64]  # (elements, nodes); simplices are in DOLFINx's order
    tags: NDArray[np.int64] | None = None  # (elements,)
    listed_again: bool = False  # cells of other blocks, which are here for their tags alone

    def select(self, chosen: NDArray) -> "Block":
        """Some of the elements, with their tags."""
        tags = None if self.tags is None else self.tags[chosen]
        return Block(self.shape, self.nodes[chosen], tags, self.listed_again)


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


def other_shape(shape: str) -> Block:
    """A block that only records that the file has elements of this shape."""
    return Block(shape, np.empty((0, 0), dtype=np.int64))


def integers(values: NDArray) -> NDArray[np.int64]:
    """Numbers that must be whole."""
    if values.dtype.kind == "f" and not np.all((values == np.rint(values)) & np.isfinite(values)):
        raise InputError(
            "A node number, count or tag is not a whole number: the file is damaged. Export it "
            "again."
        )
    if (
        values.size
        and not -LARGEST_NUMBER <= values.min().item() <= values.max().item() <= LARGEST_NUMBER
    ):
        largest = max(values.min().item(), values.max().item(), key=abs)
        raise InputError(
            f"The tag or node number {largest:.0f} is too large: the limit is {LARGEST_NUMBER}. "
            "Number the groups and nodes again."
        )
    return values.astype(np.int64)


def is_marked(tags: NDArray) -> NDArray[np.bool_]:
    """Legacy DOLFIN gives unmarked facets the largest unsigned integer of 32 or 64 bits."""
    return ~np.isin(tags.astype(np.float64), [2.0**32 - 1, 2.0**64])


def positions_of(nodes: NDArray[np.int64], numbers: NDArray[np.int64]) -> NDArray[np.int64]:
    """Replace the file's own numbers of nodes by their positions in the list `numbers`."""
    order = np.argsort(numbers)
    ordered = numbers[order]
    twice = ordered[1:] == ordered[:-1]
    if twice.any():
        raise InputError(f"Node {ordered[twice.argmax()]} is defined twice. Export the mesh again.")
    missing = ~np.isin(nodes, ordered)
    if missing.any():
        raise InputError(
            f"An element refers to node {nodes[missing][0]}, which the file does not define. "
            "Export the mesh again."
        )
    return order[np.searchsorted(ordered, nodes)]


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
    solids = [block for block in contents.blocks if block.shape == SIMPLICES[dim]]
    cells = [block.nodes for block in solids if not block.listed_again]
    widths = {nodes.shape[1] for nodes in cells}
    if len(widths) > 1:
        raise InputError(
            f"The mesh mixes cells of different orders, with {sorted(widths)} nodes. Give all "
            "its cells the same order."
        )
    points = np.asarray(contents.points, dtype=np.float64)
    cell_tags = CellTags(*_tagged(contents, dim))
    return Arrays(dim, points, np.vstack(cells), *tagged_facets(contents, dim), cell_tags)


def tagged_facets(
    contents: Contents, dim: int
) -> tuple[NDArray[np.int64], NDArray[np.int64], dict[str, tuple[int, ...]]]:
    """The vertices and tag of each tagged facet of a mesh of that dimension, and the names."""
    return _tagged(contents, dim - 1)


def _tagged(
    contents: Contents, dim: int
) -> tuple[NDArray[np.int64], NDArray[np.int64], dict[str, tuple[int, ...]]]:
    """The vertices and tag of each tagged element of that dimension, and the names."""
    vertices, tags = [np.empty((0, dim + 1), dtype=np.int64)], [np.empty(0, dtype=np.int64)]
    for block in contents.blocks:
        if block.shape == SIMPLICES[dim] and block.tags is not None:
            vertices.append(block.nodes[:, : dim + 1])
            tags.append(block.tags)
    names: dict[str, tuple[int, ...]] = {}
    for name in contents.names:
        if name.dim == dim and name.text and name.tag not in names.get(name.text, ()):
            names[name.text] = (*names.get(name.text, ()), name.tag)
    return np.vstack(vertices), np.concatenate(tags), names
