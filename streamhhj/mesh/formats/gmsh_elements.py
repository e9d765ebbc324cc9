"""Gmsh's element types, and the order of the nodes of its curved simplices."""

import re
from functools import cache

import numpy as np
from meshio.gmsh import gmsh_to_meshio_type, meshio_to_gmsh_type
from numpy.typing import NDArray

from streamhhj.errors import InputError
from streamhhj.mesh import entities, rows
from streamhhj.mesh.arrays import order_of
from streamhhj.mesh.formats.contents import SIMPLICES

_VERTICES = {
    "vertex": 1,
    "line": 2,
    "triangle": 3,
    "tetra": 4,
    "quad": 4,
    "pyramid": 5,
    "wedge": 6,
    "hexahedron": 8,
}
_EDGES = {2: [(0, 1), (1, 2), (2, 0)], 3: [(0, 1), (1, 2), (2, 0), (3, 0), (3, 2), (3, 1)]}
_FACES = [(0, 2, 1), (0, 1, 3), (0, 3, 2), (3, 1, 2)]


@cache
def describe(kind: int) -> tuple[str, int]:
    """The shape and the number of nodes of an element type."""
    match = re.fullmatch(r"([a-z]+)(\d*)", gmsh_to_meshio_type.get(kind, ""))
    if match is None:
        raise InputError(
            f"The mesh has elements of Gmsh's type {kind}, which are not complete triangles or "
            "tetrahedra. Mesh again with those only (Mesh.SecondOrderIncomplete = 0)."
        )
    return match[1], int(match[2] or _VERTICES[match[1]])


def reorder(shape: str, nodes: NDArray[np.int64]) -> NDArray[np.int64]:
    """Put the nodes of each element in DOLFINx's order."""
    if shape not in SIMPLICES[2:]:
        return nodes
    dim = SIMPLICES.index(shape)
    return nodes[:, _permutation(dim, order_of(dim, nodes.shape[1]))]


def for_writing(dim: int, nodes: NDArray[np.int64]) -> tuple[int, NDArray[np.int64]]:
    """The type of straight lines, or of triangles or tetrahedra, and the nodes in Gmsh's order."""
    shape, count = SIMPLICES[dim], nodes.shape[1]
    kind = meshio_to_gmsh_type[shape if count == dim + 1 else f"{shape}{count}"]
    if dim == 1:
        return kind, nodes
    return kind, nodes[:, np.argsort(_permutation(dim, order_of(dim, count)))]


@cache
def _permutation(dim: int, order: int) -> NDArray[np.int64]:
    ours = np.rint(entities.lagrange(dim, order).points * order).astype(np.int64)
    return rows.find(lattice(dim, order)[:, 1:], ours)


def lattice(dim: int, order: int) -> NDArray[np.int64]:
    """The barycentric coordinates, times the order, of the nodes as Gmsh lists them.

    Vertices come first, then edges, then faces and the interior, each as a smaller simplex.
    """
    unit = np.eye(dim + 1, dtype=np.int64)
    if order <= 0:
        return np.zeros((int(order == 0), dim + 1), dtype=np.int64)
    steps = np.arange(1, order)[:, None]
    parts = [order * unit, *((order - steps) * unit[a] + steps * unit[b] for a, b in _EDGES[dim])]
    if dim == 3:
        parts += [(lattice(2, order - 3) + 1) @ unit[list(face)] for face in _FACES]
    return np.vstack([*parts, lattice(dim, order - dim - 1) + 1])
