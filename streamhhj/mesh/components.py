"""Connected components of a distributed mesh, on SciPy's graph search."""

import dolfinx
import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from streamhhj.mesh import rows


def components(
    mesh: dolfinx.mesh.Mesh, dim: int, links: NDArray[np.integer]
) -> tuple[NDArray[np.int64], int]:
    """Join the items, such as cells, that share an entity of dimension `dim`. Collective.

    Each rank labels its own items. Only the pairs of labels that meet at a ghost are gathered.

    Args:
        mesh: The mesh whose entities connect the items.
        dim: The dimension of those entities.
        links: (items, entities of an item), the local entities of each of this rank's items.

    Returns:
        The component of each item, numbered from 0 alike on all ranks, and their number.
    """
    comm, index_map = mesh.comm, mesh.topology.index_map(dim)
    size = index_map.size_local + index_map.num_ghosts
    first_entities = np.repeat(links[:, 0], links.shape[1])
    count, local = _label(size, first_entities, links.ravel())
    labels = local.astype(np.int64) + rows.offset(comm, count)  # (entities,), unique to a rank

    at_owner = dolfinx.la.vector(index_map, dtype=np.int64)
    at_owner.array[:] = labels
    at_owner.scatter_forward()
    ghosts = np.unique(links[links >= index_map.size_local])
    pairs = np.column_stack([labels[ghosts], at_owner.array[ghosts]])
    pairs = np.vstack(comm.allgather(np.unique(pairs, axis=0)))

    # Labels that meet are all replaced by the first of them.
    meeting, ends = np.unique(pairs.ravel(), return_inverse=True)
    _, merged = _label(len(meeting), ends[::2], ends[1::2])
    _, first = np.unique(merged, return_index=True)
    item_labels = labels[links[:, 0]]
    meets = np.isin(item_labels, meeting)
    item_labels[meets] = meeting[first][merged[np.searchsorted(meeting, item_labels[meets])]]

    distinct = np.unique(np.concatenate(comm.allgather(np.unique(item_labels))))
    return np.searchsorted(distinct, item_labels), len(distinct)


def _label(size: int, starts: NDArray, ends: NDArray) -> tuple[int, NDArray[np.int32]]:
    """The number of components of a graph with these edges, and the component of each node."""
    graph = coo_array((np.ones(len(starts), dtype=bool), (starts, ends)), shape=(size, size))
    return connected_components(graph, directed=False)
