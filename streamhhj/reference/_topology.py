"""Connected components and holes of a distributed mesh."""

from dataclasses import dataclass

import numpy as np
from dolfinx.mesh import Mesh, exterior_facet_indices
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components


@dataclass(frozen=True)
class Topology:
    """How the cells of a mesh hang together."""

    cell_facets: NDArray[np.int32]  # (owned cells, facets of a cell)
    boundary: NDArray[np.int32]  # owned boundary facets
    component: NDArray[np.intp]  # (owned cells,), numbered alike on all ranks
    components: int

    @classmethod
    def of(cls, mesh: Mesh) -> "Topology":
        dim = mesh.topology.dim
        mesh.topology.create_connectivity(dim - 1, dim)
        cell_facets = _incident(mesh, dim, dim - 1)[: mesh.topology.index_map(dim).size_local]
        component, count = _components(mesh, dim - 1, cell_facets)
        return cls(cell_facets, exterior_facet_indices(mesh.topology), component, count)

    def sides(self, facets: NDArray[np.int32]) -> NDArray[np.int32]:
        """The pairs (owned cell, facet of that cell) at which these facets lie."""
        return np.argwhere(np.isin(self.cell_facets, facets)).astype(np.int32)


def _incident(mesh: Mesh, dim: int, lower: int) -> NDArray[np.int32]:
    """The vertices (lower = 0) or facets (lower = dim - 1) of each local simplex of a dimension."""
    mesh.topology.create_connectivity(dim, lower)
    return mesh.topology.connectivity(dim, lower).array.reshape(-1, dim + 1)


def _least(names: NDArray, first: NDArray, second: NDArray) -> NDArray[np.int64]:
    """For each node of a graph with edges (first, second), the least name in its component."""
    graph = coo_array((np.ones(len(first)), (first, second)), shape=(len(names), len(names)))
    count, label = connected_components(graph, directed=False)
    least = np.full(count, np.iinfo(np.int64).max)
    np.minimum.at(least, label, names)
    return least[label]


def _components(mesh: Mesh, dim: int, rows: NDArray[np.int32]) -> tuple[NDArray[np.intp], int]:
    """Join the rows that share an entity of dimension `dim`: each row's component, and the count.

    Each rank joins its own rows. Only the entities between ranks are then gathered.
    """
    comm, entities = mesh.comm, mesh.topology.index_map(dim)
    start, stop = entities.local_range
    names = np.concatenate([np.arange(start, stop), entities.ghosts])
    local = _least(names, rows[:, :-1].ravel(), rows[:, 1:].ravel())

    shared = np.isin(names, np.concatenate(comm.allgather(np.array(entities.ghosts))))
    links = np.hstack(comm.allgather(np.array([names[shared], local[shared]])))
    nodes, ends = np.unique(links, return_inverse=True)
    merged = _least(nodes, *ends.reshape(2, -1))

    label = local[rows[:, 0]]
    linked = np.isin(label, nodes)
    label[linked] = merged[np.searchsorted(nodes, label[linked])]
    labels = np.unique(np.concatenate(comm.allgather(np.unique(label))))
    return np.searchsorted(labels, label), len(labels)


def has_holes(mesh: Mesh, topology: Topology) -> bool:
    """Whether the mesh has a hole, a handle or a cavity.

    The Euler characteristic counts components less holes in 2D, and components less handles plus
    cavities in 3D. Each hole in 2D and each cavity is one more piece of boundary.
    """
    dim = mesh.topology.dim
    euler = 0
    for d in range(dim + 1):
        mesh.topology.create_entities(d)
        euler += (-1) ** d * mesh.topology.index_map(d).size_global
    _, surfaces = _components(mesh, 0, _incident(mesh, dim - 1, 0)[topology.boundary])
    return euler != topology.components or surfaces != topology.components
