"""The result of a run: fields, pictures and summary, which replace the earlier ones together."""

import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

from streamhhj.errors import InputError
from streamhhj.output import atomic, paraview, pictures, tables
from streamhhj.output.folder import ADAPTED_MESH, EXACT, FIELDS, INDEX, SUMMARY, WALLS, Folder
from streamhhj.output.lock import locked
from streamhhj.output.mesh_file import write_mesh
from streamhhj.output.names import line_stems
from streamhhj.output.sampling import Array, Solution
from streamhhj.parallel import on_root

_GRIDS = {INDEX: paraview.write_joined, WALLS: paraview.write_walls, EXACT: paraview.write_exact}


def write_results(
    directory: str | os.PathLike[str],
    flow: Solution,
    summary: Mapping[str, Any] | Callable[[], Mapping[str, Any]],
    lines: Mapping[str, Mapping[str, Array]] | None = None,
) -> list[str]:
    """Write the fields for ParaView, the pictures and `summary.json`; return the results' names.

    Earlier results stay as they are until all of this is on the disk. A callable `summary` is
    called on every rank after the rest of the work, so that it can report the time that took.
    `lines` has, by name, what `Flow.line` returns.
    """
    comm, folder = flow.domain.mesh.comm, Folder(Path(directory))
    stems = line_stems(lines or {})
    with locked(comm, folder.path) as check_lock:
        on_root(comm, folder.create)
        try:
            snapshot = on_root(comm, lambda: folder.new_snapshot("flow"))
            prefix = f"{FIELDS}/{snapshot.name}/"
            files = {name: write(flow, snapshot, prefix) for name, write in _GRIDS.items()}
            files |= pictures.of_flow(flow)
            for name, table in (lines or {}).items():
                files[f"{stems[name]}.csv"] = tables.of_columns(table)
                files |= pictures.of_line(comm, f"{stems[name]}.png", name, table)
            if flow.rounds:
                write_mesh(folder.path / ADAPTED_MESH, flow.domain)
            content = summary() if callable(summary) else summary

            def publish() -> list[str]:
                check_lock()
                files[SUMMARY] = atomic.json_bytes(content)
                return folder.publish(files, steady=flow.time is None)

            return on_root(comm, publish) + [ADAPTED_MESH] * bool(flow.rounds)
        except Exception:
            if comm.rank == 0:
                with suppress(InputError):
                    check_lock()
                    folder.sweep()
            raise


def write_summary(
    directory: str | os.PathLike[str], comm: MPI.Comm, summary: Mapping[str, Any]
) -> list[str]:
    """The same for a result that has no flow."""
    folder = Folder(Path(directory))
    with locked(comm, folder.path):
        return on_root(comm, lambda: folder.publish({SUMMARY: atomic.json_bytes(summary)}, True))
