"""The cells of a DOLFINx mesh, or their children, as arrays.

Halving the edges of a cell of order p gives cells of order p whose nodes are the parent's
equispaced lattice of order 2p. So the degrees of freedom of a Lagrange space of degree 2p number
the new nodes across ranks, and each child is the parent's map restricted to a smaller simplex.
"""

import basix.ufl
import dolfinx
import numpy as np
from numpy.typing import NDArray

from streamhhj.mesh import entities, maps, rows
from streamhhj.mesh.arrays import Arrays, CellTags, Groups, Names

# A child's vertex "ij" is midway between the parent's vertices i and j.
_CORNERS = "00 01 02 03, 11 01 12 13, 22 02 12 23, 33 03 13 23"
_CHILDREN = {
    1: ["00 01, 01 11"],
    2: ["00 01 02, 11 12 01, 22 02 12, 01 12 02"],
    # The octahedron that is left between the corners can be cut along any of three diagonals.
    3: [
        _CORNERS + ", 01 23 02 03, 01 23 03 13, 01 23 13 12, 01 23 12 02",
        _CORNERS + ", 02 13 01 03, 02 13 03 23, 02 13 23 12, 02 13 12 01",
        _CORNERS + ", 03 12 01 02, 03 12 02 23, 03 12 23 13, 03 12 13 01",
    ],
}
_DIAGONALS = np.array([[1, 1, -1, -1], [1, -1, 1, -1], [1, -1, -1, 1]])


def to_arrays(
    mesh: dolfinx.mesh.Mesh,
    groups: Groups,
    names: Names,
    cell_groups: Groups,
    cell_names: Names,
    *,
    split: bool = False,
) -> Arrays:
    """This rank's cells, or their children, with equispaced nodes. Collective."""
    dim = mesh.topology.dim
    geometry = entities.geometry_element(mesh)
    degree = geometry.degree * (2 if split else 1)
    lattice = entities.lagrange(dim, degree)
    dofmap = dolfinx.fem.functionspace(mesh, basix.ufl.wrap_element(lattice)).dofmap
    local, numbers = dofmap.list, dofmap.index_map  # local: (cells with ghosts, lattice points)
    nodes = numbers.local_to_global(local.ravel()).reshape(local.shape)

    x = mesh.geometry.x[:, : mesh.geometry.dim][mesh.geometry.dofmaps[0]]
    points = np.empty((numbers.size_local + numbers.num_ghosts, mesh.geometry.dim))
    shape_functions = geometry.tabulate(0, lattice.points)[0, :, :, 0]
    if geometry.degree == 1:  # exact, so that a plane x = constant remains one
        shape_functions = np.rint(shape_functions * degree) / degree
    points[local] = shape_functions @ x

    def on_lattice(reference: NDArray[np.float64]) -> NDArray[np.int64]:
        found = rows.find(
            np.rint(lattice.points * degree), np.rint(reference.reshape(-1, dim) * degree)
        )
        return found.reshape(reference.shape[:-1])

    vertices = basix.geometry(entities.SIMPLEX[dim])
    child = entities.lagrange(dim, geometry.degree).points
    barycentric = maps.barycentric(child)
    tables = on_lattice(barycentric @ _pieces(vertices, split))  # (ways, children, nodes)
    count = entities.owned(mesh, dim)
    way = np.zeros(count, dtype=np.int64)
    if len(tables) > 1:
        way = _shortest_diagonal(x[:count, :4])
    parents = np.arange(count)[:, None, None]
    children = nodes[parents, tables[way]]  # (cells, children, nodes)
    cells = children.reshape(-1, len(child))
    tagged_cells = {
        tag: children[members, :, : dim + 1].reshape(-1, dim + 1)
        for tag, members in cell_groups.items()
    }
    cell_tags = CellTags(*rows.labelled(tagged_cells, dim + 1), cell_names)

    sides = np.array([_pieces(vertices[side], split)[0] for side in entities.facet_corners(dim)])
    side_tables = on_lattice(sides)  # (sides, children, dim)
    members = np.concatenate([np.empty(0, dtype=np.int32), *groups.values()])
    cell, side = (slot[members] for slot in entities.facet_slots(mesh))
    facets = nodes[cell[:, None, None], side_tables[side]].reshape(-1, dim)
    children_per_facet = sides.shape[1]
    sizes = np.array([len(group) for group in groups.values()], dtype=np.int64)
    tags = np.repeat(np.array(list(groups), dtype=np.int64), sizes * children_per_facet)
    return Arrays(dim, points[: numbers.size_local], cells, facets, tags, names, cell_tags)


def _pieces(vertices: NDArray[np.float64], split: bool) -> NDArray[np.float64]:
    """The vertices of the children of a simplex: (ways to split, children, vertices, dim)."""
    if not split:
        return vertices[None, None]
    ends = [
        [[[int(end) for end in vertex] for vertex in child.split()] for child in way.split(",")]
        for way in _CHILDREN[len(vertices) - 1]
    ]
    return vertices[np.array(ends)].mean(axis=3)


def _shortest_diagonal(corners: NDArray[np.float64]) -> NDArray[np.int64]:
    """The cut that keeps the children of each tetrahedron best shaped.

    The norm is slightly skewed, so that geometry breaks ties, and not the numbering.
    """
    skew = np.eye(3) + 1e-6 * np.sqrt([[2, 3, 5], [7, 11, 13], [17, 19, 23]])
    return np.linalg.norm(_DIAGONALS @ corners @ skew, axis=2).argmin(axis=1)
