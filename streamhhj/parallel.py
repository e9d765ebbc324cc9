"""Agreement between ranks: on failures, and on sums."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray


def shared(comm: MPI.Intracomm) -> MPI.Intracomm:
    """One communicator for all meshes on the whole world; any other stays as it is.

    In parallel, PETSc frees a dropped object only on request, communicator by communicator. With a
    communicator for each mesh, nobody would be left to ask.
    """
    return _world() if comm.Compare(MPI.COMM_WORLD) in (MPI.IDENT, MPI.CONGRUENT) else comm


@cache
def _world() -> MPI.Intracomm:
    return MPI.COMM_WORLD.Dup()


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what the block raised on any. The block must not communicate."""
    failure: Exception | None = None
    try:
        yield
    except Exception as error:
        failure = error
    first = comm.allreduce(comm.size if failure is None else comm.rank, op=MPI.MIN)
    if first == comm.size:
        return
    theirs = comm.bcast(_portable(failure) if comm.rank == first else None, root=first)
    raise failure if failure is not None and comm.rank == first else theirs


def _portable(error: Exception | None) -> Exception:
    """The error itself if it survives pickling, else its text."""
    try:
        return MPI.pickle.loads(MPI.pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def on_root[T](comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Run `work` on rank 0, and give every rank its (small) result or its exception."""
    with together(comm):
        result = work() if comm.rank == 0 else None
    return comm.bcast(result)


def total(comm: MPI.Comm, values: ArrayLike, op: MPI.Op = MPI.SUM) -> NDArray[np.float64]:
    """Reduce an array over the ranks, entry by entry."""
    result = np.array(values, dtype=np.float64, order="C")
    comm.Allreduce(MPI.IN_PLACE, result, op=op)
    return result
