"""A `Domain` from arrays of points, cells and tagged facets."""

from collections.abc import Mapping, Sequence

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray

from streamhhj.errors import InputError
from streamhhj.mesh.arrays import Arrays, held_by_root
from streamhhj.mesh.domain import Domain
from streamhhj.mesh.partition import partition
from streamhhj.parallel import together


def distribute(comm: MPI.Comm, arrays: Arrays, owners: NDArray | None = None) -> Domain:
    """Check and partition a mesh. `owners` gives the rank of each cell, if rank 0 has them all."""
    return Domain(*partition(comm, arrays, owners))


def from_arrays(
    comm: MPI.Comm,
    points: ArrayLike | None,
    cells: ArrayLike | None,
    facets: Mapping[int, ArrayLike] | None = None,
    names: Mapping[str, int | Sequence[int]] | None = None,
    *,
    owners: ArrayLike | None = None,
) -> Domain:
    """Distribute a mesh that rank 0 holds. The arguments of the other ranks are ignored.

    Args:
        comm: The ranks that will share the mesh.
        points: (points, dim). The number of columns says whether cells are triangles.
        cells: (cells, nodes) in DOLFINx's order. The number of columns gives the order.
        facets: For each tag, the (facets, dim) vertices of its facets.
        names: The tag, or tags, of each name.
        owners: The rank of each cell, or one rank for all. By default a partitioner decides.
    """

    def collect() -> Arrays:
        x = np.asarray(points, dtype=np.float64)
        nodes = np.asarray(cells, dtype=np.int64)
        if x.ndim != 2 or x.shape[1] not in (2, 3) or nodes.ndim != 2:
            raise InputError("Give points of shape (n, 2) or (n, 3), and a row for each cell.")
        dim = x.shape[1]
        groups = {t: np.reshape(group, (-1, dim)) for t, group in (facets or {}).items()}
        corners = np.vstack([np.empty((0, dim)), *groups.values()]).astype(np.int64)
        tags = np.array([t for t, group in groups.items() for _ in group], dtype=np.int64)
        named = {name: tuple(np.atleast_1d(t).tolist()) for name, t in (names or {}).items()}
        return Arrays(dim, x, nodes, corners, tags, named)

    arrays = held_by_root(comm, collect)
    if comm.bcast(owners is None):
        return distribute(comm, arrays)
    with together(comm):
        ranks = np.broadcast_to(np.asarray(owners if comm.rank == 0 else 0), len(arrays.cells))
        if np.any((ranks < 0) | (ranks >= comm.size)):
            raise InputError(f"The owners of cells must be ranks from 0 to {comm.size - 1}.")
    return distribute(comm, arrays, ranks)
