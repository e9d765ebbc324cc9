"""Writing a flow's grids into a snapshot's folder. Each function is collective, and returns the
`.pvtu` index for pieces whose paths relative to it start with `prefix`."""

from pathlib import Path

from mpi4py import MPI

from streamhhj.output import atomic, vtk_files
from streamhhj.output.grids import JoinedGrid, VtkGrid, exact_grid, wall_grid
from streamhhj.output.sampling import Solution
from streamhhj.parallel import together


def write_joined(flow: Solution, folder: Path, prefix: str = "", compact: bool = False) -> bytes:
    """One piece, since VTK's pieces share no nodes and its streamlines get lost between them."""
    grid, comm = JoinedGrid(flow).share(), flow.domain.mesh.comm
    private = comm.Dup()
    try:
        with together(comm), atomic.explained(folder):
            vtk_files.write_piece(folder / "flow.vtu", grid, compact, private)
    finally:
        private.Free()
    return vtk_files.index(grid, compact, [prefix + "flow.vtu"])


def write_exact(flow: Solution, folder: Path, prefix: str = "", compact: bool = False) -> bytes:
    return _by_rank(flow.domain.mesh.comm, exact_grid(flow), folder / "rank", prefix, compact)


def write_walls(flow: Solution, folder: Path, prefix: str = "", compact: bool = False) -> bytes:
    return _by_rank(flow.domain.mesh.comm, wall_grid(flow), folder / "walls", prefix, compact)


def _by_rank(comm: MPI.Comm, grid: VtkGrid, stem: Path, prefix: str, compact: bool) -> bytes:
    """A piece for each rank that has cells."""
    counts = comm.allgather(len(grid.cells))
    pieces = {rank: f"{stem.name}{rank}.vtu" for rank, count in enumerate(counts) if count}
    with together(comm), atomic.explained(stem.parent):
        if comm.rank in pieces:
            vtk_files.write_piece(stem.with_name(pieces[comm.rank]), grid, compact)
    return vtk_files.index(grid, compact, [prefix + piece for piece in pieces.values()])
