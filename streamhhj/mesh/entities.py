"""Arrays that describe the local entities of a DOLFINx mesh."""

from math import comb
from typing import Any

import basix
import dolfinx
import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from streamhhj.parallel import total

SIMPLEX = {2: basix.CellType.triangle, 3: basix.CellType.tetrahedron}

type Element = Any  # a Basix element, whose own annotations make every array an ArrayLike


def lagrange(dim: int, order: int) -> Element:
    """The Lagrange element with equispaced nodes, which mesh files use for curved cells."""
    return basix.create_element(
        basix.ElementFamily.P, SIMPLEX[dim], order, basix.LagrangeVariant.equispaced
    )


def geometry_element(mesh: dolfinx.mesh.Mesh) -> Element:
    """The scalar element of the map from the reference cell."""
    domain: Any = mesh.ufl_domain()
    return domain.ufl_coordinate_element().basix_element


def lattice(dim: int, intervals: int) -> NDArray[np.float64]:
    """Equispaced points in the reference cell."""
    kind = basix.LatticeType.equispaced
    return np.asarray(basix.create_lattice(SIMPLEX[dim], intervals, kind, True))


def facet_corners(dim: int) -> NDArray[np.int64]:
    """The vertices of each facet of the reference cell. Facet i is opposite vertex i."""
    return np.array(basix.topology(SIMPLEX[dim])[dim - 1])


def incidence(mesh: dolfinx.mesh.Mesh, source: int, target: int) -> NDArray[np.int32]:
    """The entities of dimension `target` in each of the higher dimension `source`. Collective."""
    mesh.topology.create_connectivity(source, target)
    width = comb(source + 1, target + 1)
    return mesh.topology.connectivity(source, target).array.reshape(-1, width)


def owned(mesh: dolfinx.mesh.Mesh, dim: int) -> int:
    """The number of entities of that dimension which this rank owns. They come first."""
    return mesh.topology.index_map(dim).size_local


def cell_nodes(mesh: dolfinx.mesh.Mesh, cells: NDArray | None = None) -> NDArray[np.float64]:
    """The nodes of those cells, or of all owned ones, vertices first: (cells, nodes, gdim)."""
    chosen = slice(owned(mesh, mesh.topology.dim)) if cells is None else cells
    return mesh.geometry.x[:, : mesh.geometry.dim][mesh.geometry.dofmaps[0][chosen]]


def vertex_nodes(mesh: dolfinx.mesh.Mesh) -> NDArray[np.int32]:
    """The geometry node of each local vertex."""
    dim = mesh.topology.dim
    vertices = mesh.topology.index_map(0)
    nodes = np.empty(vertices.size_local + vertices.num_ghosts, dtype=np.int32)
    nodes[incidence(mesh, dim, 0)] = mesh.geometry.dofmaps[0][:, : dim + 1]
    return nodes


def vertex_points(mesh: dolfinx.mesh.Mesh) -> NDArray[np.float64]:
    """The position of each local vertex: (vertices, gdim)."""
    return mesh.geometry.x[vertex_nodes(mesh), : mesh.geometry.dim]


def bounds(mesh: dolfinx.mesh.Mesh) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The lowest and the highest corner of the box around all ranks' nodes. Collective."""
    x = mesh.geometry.x[:, : mesh.geometry.dim]
    low = total(mesh.comm, x.min(axis=0, initial=np.inf), MPI.MIN)
    return low, total(mesh.comm, x.max(axis=0, initial=-np.inf), MPI.MAX)


def on_any_rank(mesh: dolfinx.mesh.Mesh, dim: int, marked: NDArray) -> NDArray[np.int32]:
    """The local entities of that dimension, owned and ghost, which any rank marks. Collective."""
    marks = dolfinx.la.vector(mesh.topology.index_map(dim))
    marks.array[marked] = 1
    marks.scatter_reverse(dolfinx.la.InsertMode.add)
    marks.scatter_forward()
    return np.flatnonzero(marks.array).astype(np.int32)


def boundary_facets(mesh: dolfinx.mesh.Mesh) -> NDArray[np.int32]:
    """The owned facets on the boundary. Collective."""
    mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    return dolfinx.mesh.exterior_facet_indices(mesh.topology)


def facet_slots(mesh: dolfinx.mesh.Mesh) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """For each local facet, one of its cells, and which side of that cell it is. Collective."""
    dim = mesh.topology.dim
    first = np.unique(incidence(mesh, dim, dim - 1), return_index=True)[1]
    return first // (dim + 1), first % (dim + 1)


def facet_sizes(corners: NDArray[np.float64]) -> NDArray[np.float64]:
    """The length, or twice the area, of each facet of straight cells: (cells, facets)."""
    facets = corners[:, facet_corners(corners.shape[2])]
    return spanned(facets[:, :, 1:] - facets[:, :, :1])


def spanned(vectors: NDArray[np.float64]) -> NDArray[np.float64]:
    """The measure of the parallelepiped on each set of vectors, given as (..., vectors, dim)."""
    count, dim = vectors.shape[-2:]
    if count == dim:
        return np.abs(np.linalg.det(vectors))
    first, last = vectors[..., 0, :], vectors[..., -1, :]
    return np.linalg.norm(first if count == 1 else np.cross(first, last), axis=-1)


def position(point: NDArray[np.float64]) -> str:
    """A point as it appears in messages."""
    return "(" + ", ".join(f"{coordinate + 0.0:.6g}" for coordinate in point) + ")"


def first_place(comm: MPI.Comm, places: NDArray[np.float64]) -> tuple[int, str]:
    """How many places the ranks have, and the same one of them on any partition."""
    count = comm.allreduce(len(places))
    if count == 0:
        return 0, ""
    first_here = places[np.lexsort(places.T)[:1]]
    candidates = np.vstack(comm.allgather(first_here))
    return count, position(candidates[np.lexsort(candidates.T)[0]])
