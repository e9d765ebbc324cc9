"""Which pictures a run gets. One that fails is a warning: it must never cost the solve.

The functions are collective, and give the files on rank 0. Only ranks that draw import Matplotlib.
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

# The module whose `render` draws it, and what gives its subject on rank 0.
type Picture = tuple[str, Callable[[], Any]]


def of_flow(flow: Solution) -> dict[str, bytes]:
    comm = flow.domain.mesh.comm
    pictures: dict[str, Picture] = {PICTURE: ("picture", lambda: view_of(flow))}
    if flow.domain.mesh.topology.dim == 3 and comm.allreduce(len(flow.boundary_fields.x)):
        pictures[WALL_PICTURE] = "wall_picture", lambda: wall_view_of(flow)
    if flow.rounds:
        pictures[ROUNDS_PICTURE] = "rounds_plot", lambda: flow.rounds
    return _drawn(comm, pictures)


def of_line(comm: MPI.Comm, file: str, name: str, table: Mapping[str, Array]) -> dict[str, bytes]:
    return _drawn(comm, {file: ("line_plot", lambda: (name, table))})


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


def _drawn(comm: MPI.Comm, pictures: Mapping[str, Picture]) -> dict[str, bytes]:
    """The files that can be made. Several ranks draw at once, one picture each."""
    subjects = {}
    for file, (_, subject) in pictures.items():
        with dispensable(file):
            subjects[file] = subject()
    shares = [dict(list(subjects.items())[rank :: comm.size]) for rank in range(comm.size)]
    files, failures = {}, {}
    for file, shown in comm.scatter(shares).items():
        try:
            with _no_collections():
                files[file] = import_module(f"streamhhj.output.{pictures[file][0]}").render(shown)
        except Exception as error:
            failures[file] = error
    for file in subjects:
        with dispensable(file), together(comm):
            if file in failures:
                raise failures[file]
    return {file: content for some in comm.gather(files) or [] for file, content in some.items()}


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
