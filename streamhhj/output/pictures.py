"""Which pictures a run gets. One that fails is a warning: it must never cost the solve.

The functions are collective, and give the files on rank 0, which alone imports Matplotlib.
"""

import gc
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from mpi4py import MPI

from streamhhj.output.folder import PICTURE, ROUNDS_PICTURE, WALL_PICTURE
from streamhhj.output.sampling import Array, Solution
from streamhhj.output.view import view_of
from streamhhj.output.wall_view import wall_view_of
from streamhhj.parallel import together
from streamhhj.progress import log


def of_flow(flow: Solution) -> dict[str, bytes]:
    comm = flow.domain.mesh.comm
    files = _drawn(comm, PICTURE, "picture", lambda: view_of(flow))
    if flow.domain.mesh.topology.dim == 3 and comm.allreduce(len(flow.boundary_fields.x)):
        files |= _drawn(comm, WALL_PICTURE, "wall_picture", lambda: wall_view_of(flow))
    if flow.rounds:
        files |= _drawn(comm, ROUNDS_PICTURE, "rounds_plot", lambda: flow.rounds)
    return files


def of_line(comm: MPI.Comm, file: str, name: str, table: Mapping[str, Array]) -> dict[str, bytes]:
    return _drawn(comm, file, "line_plot", lambda: (name, table))


@contextmanager
def dispensable(file: str) -> Iterator[None]:
    """Turn a failure to draw that file into a warning."""
    try:
        yield
    except Exception as error:
        log.warning(
            f"{file} could not be drawn ({type(error).__name__}: {error}). The other results are "
            "not affected; `streamhhj doctor` checks the installation."
        )


def _drawn(comm: MPI.Comm, file: str, module: str, subject: Callable[[], Any]) -> dict[str, bytes]:
    """The file that a module's `render` makes of the subject, or nothing."""
    files = {}
    with dispensable(file):
        shown = subject()
        with together(comm), _no_collections():
            if comm.rank == 0:
                files[file] = import_module(f"streamhhj.output.{module}").render(shown)
    return files


@contextmanager
def _no_collections() -> Iterator[None]:
    """Matplotlib makes so many objects that Python's collector would add a tenth to its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
