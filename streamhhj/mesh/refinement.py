"""Scaling and uniform refinement, which keep the tags and the curved geometry.

Halving the edges of a cell of order p gives cells of order p whose nodes are the parent's
equispaced lattice of order 2p. So the degrees of freedom of a Lagrange space of degree 2p number
the new nodes across ranks, and each child is the parent's map restricted to a smaller simplex.
"""

from dataclasses import replace
from numbers import Integral, Real

import basix.ufl
import dolfinx
import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from streamhhj.errors import InputError
from streamhhj.mesh import entities, rows
from streamhhj.mesh.build import Arrays, distribute
from streamhhj.mesh.domain import Domain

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

# Facets are the most numerous entities, and a rank indexes them with 32 bits.
MAX_CELLS_PER_RANK = 2**31 // 16


def check_options(scale: float, refine: int) -> None:
    """Refuse a wrong `scale` or `refine` before any work is done."""
    if isinstance(scale, bool) or not isinstance(scale, Real) or not 0 < scale < np.inf:
        raise InputError(f"The mesh's scale must be a positive number, not {scale!r}.")
    if isinstance(refine, bool) or not isinstance(refine, Integral) or refine < 0:
        raise InputError(f"The mesh's refine must be a whole number, 0 or more, not {refine!r}.")


def check_size(comm: MPI.Comm, dim: int, cells: int, refine: int) -> None:
    """Refuse a mesh that is beyond DOLFINx's indices."""
    if cells * 2 ** (dim * min(int(refine), 64)) > MAX_CELLS_PER_RANK * comm.size:
        raise InputError(
            f"A mesh of {cells} cells with refine = {refine} has more than {MAX_CELLS_PER_RANK} "
            "cells on a rank, too many for 32-bit indices. Use fewer cells or more ranks."
        )


def scaled(arrays: Arrays, scale: float) -> Arrays:
    """The mesh with all its coordinates multiplied by `scale`."""
    return replace(arrays, points=arrays.points * scale)


def refined(domain: Domain, levels: int) -> Domain:
    """Split each triangle into 4, or each tetrahedron into 8, `levels` times. Collective."""
    comm, topology = domain.mesh.comm, domain.mesh.topology
    check_size(comm, topology.dim, topology.index_map(topology.dim).size_global, levels)
    for _ in range(levels):
        domain = distribute(comm, to_arrays(domain, split=True))
    return domain


def to_arrays(domain: Domain, *, split: bool = False) -> Arrays:
    """This rank's cells, or their children, with equispaced nodes. Collective."""
    mesh, dim = domain.mesh, domain.mesh.topology.dim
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
    barycentric = np.column_stack([1 - child.sum(axis=1), child])
    tables = on_lattice(barycentric @ _pieces(vertices, split))  # (ways, children, nodes)
    count = entities.owned(mesh, dim)
    way = np.zeros(count, dtype=np.int64)
    if len(tables) > 1:
        way = _shortest_diagonal(x[:count, :4])
    cells = nodes[np.arange(count)[:, None, None], tables[way]].reshape(-1, len(child))

    sides = np.array([_pieces(vertices[side], split)[0] for side in entities.facet_corners(dim)])
    side_tables = on_lattice(sides)  # (sides, children, dim)
    members = np.concatenate([np.empty(0, dtype=np.int32), *domain.groups.values()])
    cell, side = (slot[members] for slot in entities.facet_slots(mesh))
    facets = nodes[cell[:, None, None], side_tables[side]].reshape(-1, dim)
    sizes = [len(group) * sides.shape[1] for group in domain.groups.values()]
    tags = np.repeat(np.array(list(domain.groups), dtype=np.int64), np.array(sizes, dtype=int))
    return Arrays(dim, points[: numbers.size_local], cells, facets, tags, domain.names)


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
