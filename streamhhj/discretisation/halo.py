"""Exchange of the rows of arrays between the rank that owns an entity and those that ghost it."""

from collections.abc import Mapping

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from streamhhj.discretisation.basis import Indices

_TAG = 7301


class Halo:
    """A distributed set of entities: the owned ones first, then the ghosts.

    Unlike a DOLFINx vector, it serves arrays of any type and any trailing shape.
    """

    def __init__(self, comm: MPI.Intracomm, owned: int, ghosts: Indices, owners: Indices) -> None:
        self.comm, self.owned, self.size = comm, owned, owned + len(ghosts)
        self.first = comm.scan(owned) - owned
        self.numbers = np.concatenate([self.first + np.arange(owned), ghosts]).astype(np.int64)
        self.owners = np.concatenate([np.full(owned, comm.rank), owners]).astype(np.int32)
        self._ghosts = {int(rank): np.flatnonzero(owners == rank) for rank in np.unique(owners)}
        requests = [
            ghosts[self._ghosts[r]] if r in self._ghosts else None for r in range(comm.size)
        ]
        self._shared = {
            rank: wanted - self.first
            for rank, wanted in enumerate(comm.alltoall(requests))
            if wanted is not None
        }

    def fetch(self, owned: NDArray) -> NDArray:
        """The ghosts' rows, from their owners."""
        ghosts = np.empty((self.size - self.owned, *owned.shape[1:]), dtype=owned.dtype)
        for rows, values in self._exchange(owned, self._shared, self._ghosts):
            ghosts[rows] = values
        return ghosts

    def deliver(self, ghosts: NDArray, owned: NDArray) -> None:
        """Add the ghosts' rows to their owners'."""
        for rows, values in self._exchange(ghosts, self._ghosts, self._shared):
            owned[rows] += values

    def extended(self, owned: NDArray) -> NDArray:
        """The owned rows followed by the ghosts'."""
        return np.concatenate([owned, self.fetch(owned)])

    def sum(self, values: NDArray) -> NDArray:
        """Replace each row, in place, by its sum over the ranks."""
        self.deliver(values[self.owned :], values)
        values[self.owned :] = self.fetch(values)
        return values

    def accumulate(self, entities: Indices, values: NDArray | float = 1.0) -> NDArray:
        """Sum `values` (entities' shape, then any other) into the entities, over all ranks."""
        trailing = np.shape(values)[entities.ndim :]
        width = int(np.prod(trailing))
        places = entities.reshape(-1, 1).astype(np.int64) * width + np.arange(width)
        weights = np.broadcast_to(values, entities.shape + trailing).ravel()
        sums = np.bincount(places.ravel(), weights, self.size * width).astype(float, copy=False)
        return self.sum(sums.reshape(self.size, *trailing))

    def _exchange(
        self, values: NDArray, send: Mapping[int, Indices], receive: Mapping[int, Indices]
    ) -> list[tuple[Indices, NDArray]]:
        shape = values.shape[1:]
        inbox = {
            rank: np.empty((len(rows), *shape), values.dtype) for rank, rows in receive.items()
        }
        outbox = {rank: np.ascontiguousarray(values[rows]) for rank, rows in send.items()}
        requests = [self.comm.Irecv(data, rank, _TAG) for rank, data in inbox.items()]
        requests += [self.comm.Isend(data, rank, _TAG) for rank, data in outbox.items()]
        MPI.Request.Waitall(requests)
        return [(receive[rank], data) for rank, data in inbox.items()]


def send_rows(comm: MPI.Comm, destinations: Indices, *arrays: NDArray) -> list[NDArray]:
    """Send row i of each array to rank `destinations[i]`; return what arrives, by rank."""
    order = np.argsort(destinations, kind="stable")
    parts = np.split(order, np.searchsorted(destinations[order], np.arange(1, comm.size)))
    return [np.concatenate(comm.alltoall([array[rows] for rows in parts])) for array in arrays]
