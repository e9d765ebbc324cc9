"""Progress messages and the wall time of each stage of a run."""

import logging
import resource
import sys
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar

from mpi4py import MPI

log = logging.getLogger("streamhhj")

STAGES = ("mesh", "compile", "assemble", "solve", "pressure", "output")


class Stopwatch:
    """Seconds by stage. A stage inside another is not counted twice."""

    def __init__(self) -> None:
        self.seconds = dict.fromkeys(STAGES, 0.0)
        self._running: list[str] = []

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        start = time.perf_counter()
        self._running.append(name)
        token = _running_stopwatch.set(self)
        try:
            yield
        finally:
            _running_stopwatch.reset(token)
            elapsed = time.perf_counter() - start
            self.seconds[self._running.pop()] += elapsed
            if self._running:
                self.seconds[self._running[-1]] -= elapsed


_running_stopwatch: ContextVar[Stopwatch | None] = ContextVar("stopwatch", default=None)


def compiling() -> AbstractContextManager[None]:
    """Count the block as compilation, whichever stage of whichever stopwatch is running."""
    stopwatch = _running_stopwatch.get()
    return nullcontext() if stopwatch is None else stopwatch.stage("compile")


def peak_memory_mb(comm: MPI.Comm) -> float:
    """The peak resident memory, summed over the ranks."""
    unit = 2**20 if sys.platform == "darwin" else 2**10
    return comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit)
