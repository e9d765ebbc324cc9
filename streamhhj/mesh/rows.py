"""Integer tables: matching their rows, and sending rows between ranks."""

from collections.abc import Callable, Mapping

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray


def classify(rows: NDArray) -> NDArray[np.int64]:
    """Number the distinct rows from 0, and give each row its number."""
    order = np.lexsort(rows.T)
    ordered = rows[order]
    classes = np.zeros(len(rows), dtype=np.int64)
    classes[order[1:]] = np.cumsum((ordered[1:] != ordered[:-1]).any(axis=1))
    return classes


def multiplicity(rows: NDArray) -> NDArray[np.int64]:
    """How many times each row occurs."""
    classes = classify(rows)
    return np.bincount(classes)[classes]


def find(table: NDArray, rows: NDArray) -> NDArray[np.int64]:
    """The position of each of `rows` in `table`, or -1."""
    classes = classify(np.vstack([table, rows]))
    position = np.full(len(classes), -1, dtype=np.int64)
    position[classes[: len(table)]] = np.arange(len(table))
    return position[classes[len(table) :]]


def send(comm: MPI.Comm, rows: NDArray, ranks: NDArray) -> NDArray:
    """Send each row to its rank. Returns the rows received, in the order of their senders."""
    if comm.size == 1:
        return rows
    counts = np.bincount(ranks, minlength=comm.size)
    incoming = np.array(comm.alltoall(counts.tolist()))
    outgoing = np.ascontiguousarray(rows[np.argsort(ranks, kind="stable")])
    width = rows.shape[1]
    received = np.empty((incoming.sum(), width), dtype=rows.dtype)
    comm.Alltoallv([outgoing, counts * width], [received, incoming * width])
    return received


def meet(comm: MPI.Comm, rows: NDArray[np.int64]) -> NDArray[np.int64]:
    """Redistribute the rows so that equal ones are on the same rank."""
    return send(comm, rows, rows[:, 0] % comm.size)


def ask(comm: MPI.Comm, rows: NDArray, answer: Callable[[NDArray], NDArray]) -> NDArray:
    """One integer for each row, from `answer` on the rank where `meet` would send it."""
    ranks = rows[:, 0] % comm.size
    met = send(comm, np.column_stack([rows, np.full(len(rows), comm.rank)]), ranks)
    replies = send(comm, answer(met[:, :-1]).astype(np.int64)[:, None], met[:, -1])
    answers = np.empty(len(rows), dtype=np.int64)
    answers[np.argsort(ranks, kind="stable")] = replies[:, 0]
    return answers


def are_among(comm: MPI.Comm, numbers: NDArray, listed: NDArray) -> NDArray[np.bool_]:
    """Whether each of the numbers is `listed` on any rank."""
    held = meet(comm, listed[:, None].astype(np.int64))
    distinct, inverse = np.unique(numbers, return_inverse=True)
    return ask(comm, distinct[:, None], lambda met: np.isin(met[:, 0], held))[inverse] > 0


def labelled(groups: Mapping[int, NDArray], width: int) -> tuple[NDArray, NDArray[np.int64]]:
    """The rows (rows, width) of all the groups, and the key of each row's group."""
    stacked = np.vstack([np.empty((0, width), dtype=np.int64), *groups.values()])
    sizes = np.array([len(group) for group in groups.values()], dtype=np.int64)
    return stacked, np.repeat(np.array(list(groups), dtype=np.int64), sizes)


def offset(comm: MPI.Comm, count: int) -> int:
    """The sum of the counts of the lower ranks."""
    return sum(comm.allgather(count)[: comm.rank])


def share(comm: MPI.Comm, count: int) -> slice:
    """This rank's part of `count` items that are split evenly."""
    return slice(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)


def in_boxes(comm: MPI.Comm, points: NDArray, held: NDArray) -> tuple[NDArray, NDArray]:
    """Which ranks to ask about this rank's `points`: those whose `held` points surround them.

    Both are (n, dim). Gives the number of a point and a rank, for each such pair. Collective.
    """
    box = held.min(axis=0, initial=np.inf), held.max(axis=0, initial=-np.inf)
    inside = [
        np.flatnonzero(((low <= points) & (points <= high)).all(axis=1))
        for low, high in comm.allgather(box)
    ]
    return np.concatenate(inside), np.repeat(np.arange(comm.size), [len(some) for some in inside])
