"""VTK's types of cells and order of nodes, which XDMF, MED, SU2, Medit and meshio share."""

from collections.abc import Iterator

import dolfinx
import numpy as np
from dolfinx.cpp.io import perm_vtk
from numpy.typing import NDArray

from streamhhj.errors import InputError
from streamhhj.mesh.arrays import order_of
from streamhhj.mesh.formats import text
from streamhhj.mesh.formats.contents import SIMPLICES, Block, integers, other_shape

POLY_VERTEX, POLY_LINE, TRIANGLE_STRIP, POLYGON = 2, 4, 6, 7

# The shape of each type, and its number of nodes if that is fixed.
_TYPES: dict[int, tuple[str, int | None]] = {
    1: ("vertex", 1),
    POLY_VERTEX: ("vertex", None),
    3: ("line", 2),
    POLY_LINE: ("line", None),
    5: ("triangle", 3),
    TRIANGLE_STRIP: ("triangle", None),
    POLYGON: ("polygon", None),
    8: ("quad", 4),
    9: ("quad", 4),
    10: ("tetra", 4),
    11: ("hexahedron", 8),
    12: ("hexahedron", 8),
    13: ("wedge", 6),
    14: ("pyramid", 5),
    21: ("line", 3),
    22: ("triangle", 6),
    23: ("quad", 8),
    24: ("tetra", 10),
    25: ("hexahedron", 20),
    26: ("wedge", 15),
    27: ("pyramid", 13),
    28: ("quad", 9),
    29: ("hexahedron", 27),
    35: ("line", 4),
    42: ("polyhedron", None),
    68: ("line", None),  # Lagrange cells of any order
    69: ("triangle", None),
    70: ("quad", None),
    71: ("tetra", None),
    72: ("hexahedron", None),
    73: ("wedge", None),
}


def describe(kind: int) -> tuple[str, int | None]:
    """The shape of a type of cell, and its number of nodes if that is fixed."""
    if kind not in _TYPES:
        raise unknown(kind)
    return _TYPES[kind]


def unknown(kind: int) -> InputError:
    """The error for a type of cell that is not read."""
    return InputError(
        f"The mesh has elements of type {kind}, which are not read. Convert them to linear, "
        "quadratic or Lagrange triangles or tetrahedra."
    )


def block(shape: str, nodes: NDArray, tags: NDArray | None = None) -> Block:
    """A block from elements (elements, nodes) whose nodes are in VTK's order."""
    nodes = integers(nodes)
    if shape in SIMPLICES[2:]:
        order_of(SIMPLICES.index(shape), nodes.shape[1])
        cell = dolfinx.mesh.to_type("triangle" if shape == "triangle" else "tetrahedron")
        nodes = np.take(nodes, perm_vtk(cell, nodes.shape[1]), axis=1)
    return Block(shape, nodes, None if tags is None else integers(tags))


def split(
    kinds: NDArray, starts: NDArray, sizes: NDArray, connectivity: NDArray
) -> Iterator[tuple[Block, NDArray[np.int64]]]:
    """Sort a list of mixed cells into blocks, each with the positions of its elements in the list.

    Cell i has the type `kinds[i]`, and `sizes[i]` nodes from `connectivity[starts[i]]` on.
    """
    if np.any((starts < 0) | (sizes < 0) | (starts + sizes > len(connectivity))):
        raise text.cut_off("in its list of cells")
    for kind in np.unique(kinds[sizes > 0]).tolist():
        shape, fixed_size = describe(kind)
        for size in np.unique(sizes[kinds == kind]).tolist():
            members = np.flatnonzero((kinds == kind) & (sizes == size))
            nodes = connectivity[starts[members, None] + np.arange(size)]
            if kind == POLYGON and size == 3:
                yield block("triangle", nodes), members
            elif shape not in SIMPLICES:
                yield other_shape(shape), members[:0]
            elif kind in (POLY_LINE, TRIANGLE_STRIP):
                corners = SIMPLICES.index(shape) + 1
                for first in range(size - corners + 1):
                    yield block(shape, nodes[:, first : first + corners]), members
            elif fixed_size in (size, None):
                yield block(shape, nodes), members
            else:
                raise text.cut_off("in its list of cells")
