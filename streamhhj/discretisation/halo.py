"""Exchange of the rows of arrays between the rank that owns an entity and those that ghost it."""

import functools
import math

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from streamhhj.discretisation.basis import Indices


class Halo:
    """A distributed set of entities: the `owned` ones first, then the ghosts.

    `ghosts` are the ghosts' global numbers, and `owners` their ranks. A PETSc star forest moves the
    rows, so the arrays may have any type and trailing shape, and the ghosts' rows may be kept apart
    from the owned ones. All methods are collective.
    """

    def __init__(self, comm: MPI.Intracomm, owned: int, ghosts: Indices, owners: Indices) -> None:
        firsts = self._number(comm, owned, ghosts, owners)
        self._stars = None
        if comm.size > 1:
            ranks = self.owners[owned:]
            roots = np.column_stack([ranks, self.numbers[owned:] - firsts[ranks]])
            self._stars = PETSc.SF().create(comm)
            self._stars.setGraph(owned, None, roots.astype(PETSc.IntType).ravel())
            self._stars.setUp()

    def _number(self, comm: MPI.Intracomm, owned: int, ghosts: Indices, owners: Indices) -> Indices:
        """Set the entities' global `numbers` and `owners`; return each rank's first number."""
        self.comm, self.owned, self.size = comm, owned, owned + len(ghosts)
        firsts = np.cumsum([0, *comm.allgather(owned)])
        self.first = int(firsts[comm.rank])
        self.numbers = np.concatenate([self.first + np.arange(owned), ghosts]).astype(np.int64)
        self.owners = np.concatenate([np.full(owned, comm.rank), owners]).astype(np.int32)
        return firsts

    def fetch(self, owned: NDArray) -> NDArray:
        """The ghosts' rows, from the `owned` rows of their owners."""
        ghosts = np.empty((self.size - self.owned, *owned.shape[1:]), dtype=owned.dtype)
        row_bytes = owned.itemsize * math.prod(owned.shape[1:])
        if self._stars is not None and row_bytes:
            row, owned = _row_type(row_bytes), np.ascontiguousarray(owned)
            self._stars.bcastBegin(row, owned, ghosts, MPI.REPLACE)
            self._stars.bcastEnd(row, owned, ghosts, MPI.REPLACE)
        return ghosts

    def deliver(self, ghosts: NDArray, owned: NDArray) -> None:
        """Add the rows `ghosts` to their owners' rows `owned`, in place and in double precision."""
        width = math.prod(ghosts.shape[1:])
        if self._stars is None or not width:
            return
        in_place = owned.dtype == np.float64 and owned.flags.c_contiguous
        sums = owned if in_place else owned.astype(np.float64, order="C")
        row, ghosts = _row_type(8 * width), np.ascontiguousarray(ghosts, dtype=np.float64)
        self._stars.reduceBegin(row, ghosts, sums, MPI.SUM)
        self._stars.reduceEnd(row, ghosts, sums, MPI.SUM)
        if not in_place:
            owned[...] = sums

    def extended(self, owned: NDArray) -> NDArray:
        """A new array of the owned rows, followed by the ghosts'."""
        return np.concatenate([owned, self.fetch(owned)])

    def sum(self, values: NDArray) -> NDArray:
        """Replace each row, owned or ghost, by its sum over the ranks, in place."""
        self.deliver(values[self.owned :], values)
        values[self.owned :] = self.fetch(values)
        return values

    def accumulate(self, entities: Indices, values: NDArray | float = 1.0) -> NDArray:
        """Sum `values` into the entities, over all ranks: (size, trailing...).

        `values` has the shape of the local numbers `entities`, then any trailing shape.
        """
        trailing = np.shape(values)[entities.ndim :]
        count = entities.size
        weights = np.broadcast_to(values, entities.shape + trailing)
        if trailing:
            entries = np.ones(count), entities.ravel(), np.arange(count + 1)
            incidence = sparse.csc_array(entries, shape=(self.size, count))
            sums = incidence @ weights.reshape(count, math.prod(trailing))
        else:
            sums = np.bincount(entities.ravel(), weights.ravel(), self.size).astype(float)
        return self.sum(sums.reshape(self.size, *trailing))


@functools.cache
def _row_type(size: int) -> MPI.Datatype:
    """An MPI type of `size` bytes: doubles if it can be, which PETSc can add as well as copy."""
    unit = MPI.UNSIGNED_CHAR if size % 8 else MPI.DOUBLE
    return unit if size == unit.size else unit.Create_contiguous(size // unit.size).Commit()


def send_rows(comm: MPI.Comm, destinations: Indices, *arrays: NDArray) -> list[NDArray]:
    """Send row i of each array to rank `destinations[i]`; return what arrives, by rank."""
    order = np.argsort(destinations, kind="stable")
    parts = np.split(order, np.searchsorted(destinations[order], np.arange(1, comm.size)))
    return [np.concatenate(comm.alltoall([array[rows] for rows in parts])) for array in arrays]


def halo_for(base: Halo, numbers: Indices) -> tuple[Halo, Indices]:
    """A halo with the owned entities of `base` and the ghosts that global `numbers` call for, and
    those numbers as local ones. Collective.
    """
    local = numbers - base.first
    foreign = (local < 0) | (local >= base.owned)
    ghosts, ghost = np.unique(numbers[foreign], return_inverse=True)
    local[foreign] = base.owned + ghost
    ends = np.cumsum(base.comm.allgather(base.owned))
    owners = np.searchsorted(ends, ghosts, side="right")
    return Halo(base.comm, base.owned, ghosts, owners), local.astype(np.int32)


def least(halo: Halo, values: Indices) -> Indices:
    """(halo.size,) the least value that any rank has for each entity. Collective."""
    ghosts = slice(halo.owned, None)
    numbers, theirs = send_rows(
        halo.comm, halo.owners[ghosts], halo.numbers[ghosts], values[ghosts]
    )
    owned = values[: halo.owned].copy()
    np.minimum.at(owned, numbers - halo.first, theirs)
    return halo.extended(owned)
