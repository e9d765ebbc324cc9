"""Ending a failed job with one message, whichever of its ranks failed.

A rank that fails waits briefly at a barrier of its own. If all arrive, as they do for the errors
that we raise, rank 0 reports and everyone exits. If not, the others are computing, or waiting for
this rank and would wait for ever: those that failed choose one to report, and it aborts the job.
"""

import os
import sys
import time
import traceback
from collections.abc import Callable
from typing import TYPE_CHECKING, NoReturn

from streamhhj.cli import console
from streamhhj.errors import ConvergenceError, InputError

if TYPE_CHECKING:
    from mpi4py import MPI

_WAIT_FOR_ALL = 3.0  # seconds
_WAIT_FOR_RIVALS = 0.5
_WAIT_FOR_OUTPUT = 0.3  # the launcher drops what it has not forwarded when the job is aborted


def guarded(command: Callable[[], int], debug: bool) -> int:
    """The exit status of a collective command."""
    try:
        comm = console.world().Dup()
    except InputError:
        comm = None
    try:
        status = command()
    except (Exception, KeyboardInterrupt) as error:
        status, message = _describe(error, debug)
        if comm is not None and not _all_failed(comm):
            _abort(comm, status, f"{message} [on rank {comm.rank} of {comm.size}]")
        if comm is None or comm.rank == 0:
            console.write(sys.stderr, message)
        status = status if comm is None else comm.bcast(status)
    if comm is not None:
        comm.Free()
    return status


def _describe(error: BaseException, debug: bool) -> tuple[int, str]:
    status, message = 1, str(error)
    if isinstance(error, InputError):
        status = 2
    elif isinstance(error, ConvergenceError):
        status = 3
    elif isinstance(error, KeyboardInterrupt):
        status, message = 130, "interrupted."
    elif isinstance(error, MemoryError):
        message = "out of memory. Use a coarser mesh, a lower degree or more nodes."
    else:
        message = (
            f"unexpected {type(error).__name__}: {' '.join(message.split()).rstrip('.')}. "
            "`streamhhj doctor` checks the installation; --debug shows the traceback."
        )
    trace = "".join(traceback.format_exception(error)) if debug else ""
    return status, f"{trace}error: {message}"


def _all_failed(comm: "MPI.Intracomm") -> bool:
    barrier, deadline = comm.Ibarrier(), time.monotonic() + _WAIT_FOR_ALL
    while not barrier.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.001)
    return True


def _abort(comm: "MPI.Intracomm", status: int, message: str) -> NoReturn:
    if _is_chosen(comm):
        console.write(sys.stderr, message)
        time.sleep(_WAIT_FOR_OUTPUT)
    else:
        time.sleep(2 * _WAIT_FOR_ALL)  # the chosen rank ends the job before this is over
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # MPI would add a message of its own
    # On a duplicate, MPICH would only exit, and the launcher might report the others' SIGKILL.
    console.world().Abort(status)


def _is_chosen(comm: "MPI.Intracomm") -> bool:
    """The first rank to claim the report gets it; of several at once, the lowest."""
    from mpi4py import MPI

    if comm.Iprobe():
        return False
    claims = [comm.Isend(b"", rank) for rank in range(comm.size) if rank != comm.rank]
    deadline = time.monotonic() + _WAIT_FOR_RIVALS
    while time.monotonic() < deadline:
        MPI.Request.Testall(claims)
        time.sleep(0.001)
    return not any(comm.Iprobe(rank) for rank in range(comm.rank))
