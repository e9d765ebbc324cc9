"""Progress messages and the wall time of each stage of a run."""

import logging
import resource
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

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
        try:
            yield
        finally:
            elapsed = time.perf_counter() - start
            self.seconds[self._running.pop()] += elapsed
            if self._running:
                self.seconds[self._running[-1]] -= elapsed


def peak_memory_mb(comm: MPI.Comm) -> float:
    """The peak resident memory, summed over the ranks."""
    unit = 2**20 if sys.platform == "darwin" else 2**10
    return comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit)
