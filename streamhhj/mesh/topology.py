"""The Betti numbers of the fluid, found without gathering the mesh.

The fluid is the interior of the mesh: cells that touch only at a vertex or along an edge are not
connected. Its Euler characteristic, b0 - b1 + b2, is the alternating count of the entities that
are not on the boundary. b0 counts the components of the cells. In 3D, by Alexander duality, b2
is the number of connected parts of the boundary less that of the closed mesh. b1 follows.
"""

from dataclasses import dataclass

import dolfinx
import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from streamhhj.mesh import entities, rows


@dataclass(frozen=True)
class Betti:
    """The numbers of separate parts, of holes (in 3D, handles) and of enclosed cavities."""

    components: int
    holes: int
    cavities: int


def betti_numbers(mesh: dolfinx.mesh.Mesh) -> Betti:
    """Collective."""
    comm, dim = mesh.comm, mesh.topology.dim
    boundary = entities.boundary_facets(mesh)
    cells = entities.owned(mesh, dim)
    euler = cells - (entities.owned(mesh, dim - 1) - len(boundary))
    for lower in range(dim - 1):
        mesh.topology.create_entities(lower)
        on_boundary = dolfinx.la.vector(mesh.topology.index_map(lower))
        on_boundary.array[entities.incidence(mesh, dim - 1, lower)[boundary]] = 1
        on_boundary.scatter_reverse(dolfinx.la.InsertMode.add)
        inside = np.sum(on_boundary.array[: entities.owned(mesh, lower)] == 0)
        euler += (-1) ** (dim - lower) * int(inside)

    components = _components(mesh, dim - 1, entities.incidence(mesh, dim, dim - 1)[:cells])
    cavities = 0
    if dim == 3:
        surfaces = _components(mesh, 0, entities.incidence(mesh, 2, 0)[boundary])
        cavities = surfaces - _components(mesh, 0, entities.incidence(mesh, 3, 0)[:cells])
    return Betti(components, components + cavities - comm.allreduce(euler), cavities)


def _components(mesh: dolfinx.mesh.Mesh, dim: int, links: NDArray[np.int32]) -> int:
    """The connected parts that rows of entities of dimension `dim` form over all ranks.

    Each rank labels its own parts. Only the pairs of labels that meet at a ghost are shared.
    """
    comm, index_map = mesh.comm, mesh.topology.index_map(dim)
    size = index_map.size_local + index_map.num_ghosts
    count, local = _label(size, np.repeat(links[:, 0], links.shape[1]), links.ravel())
    # Entities in no link are parts of their own so far: keep those that another rank links.
    linked = dolfinx.la.vector(index_map)
    linked.array[links] = 1
    linked.scatter_reverse(dolfinx.la.InsertMode.add)
    present = linked.array > 0

    labels = local.astype(np.int64) + rows.offset(comm, count)
    owners = dolfinx.la.vector(index_map, dtype=np.int64)
    owners.array[:] = labels
    owners.scatter_forward()
    pairs = np.column_stack([labels, owners.array])[present & (labels != owners.array)]
    pairs = np.vstack(comm.allgather(np.unique(pairs, axis=0)))
    joined, ends = np.unique(pairs.ravel(), return_inverse=True)
    merged, _ = _label(len(joined), ends[::2], ends[1::2])
    return comm.allreduce(len(np.unique(labels[present]))) - len(joined) + merged


def _label(size: int, starts: NDArray, ends: NDArray) -> tuple[int, NDArray[np.int32]]:
    graph = coo_array((np.ones(len(starts), dtype=bool), (starts, ends)), shape=(size, size))
    return connected_components(graph, directed=False)
