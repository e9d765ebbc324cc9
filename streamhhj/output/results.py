"""The result of a run: fields, picture and summary, which replace the earlier ones together."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from streamhhj.output import atomic
from streamhhj.output.folder import FIELDS, FINAL_FILES, INDEX, PICTURE, SUMMARY, Folder
from streamhhj.output.paraview import Snapshot
from streamhhj.output.sampling import Solution
from streamhhj.output.view import view_of
from streamhhj.parallel import on_root


def write_results(
    directory: str | os.PathLike[str],
    flow: Solution,
    summary: Mapping[str, Any] | Callable[[], Mapping[str, Any]],
) -> None:
    """Write `flow.pvtu` with its pieces, `flow.png` and `summary.json`.

    Earlier results stay as they are until all of this is on the disk. A callable `summary` is
    called on every rank after the rest of the work, so that it can report the time that took.
    """
    comm = flow.domain.mesh.comm
    folder = Folder(Path(directory))
    snapshot = Snapshot(flow)
    view = view_of(flow)

    def draw() -> None:
        from streamhhj.output.picture import render  # only rank 0 pays for Matplotlib

        assert view is not None
        files[PICTURE] = render(view)

    def publish() -> None:
        files[SUMMARY] = atomic.json_bytes(content)
        with atomic.replacing(*(folder.path / name for name in FINAL_FILES)) as drafts:
            for draft, name in zip(drafts, FINAL_FILES, strict=True):
                draft.write_bytes(files[name])
            folder.claim(FINAL_FILES)
        folder.finish(steady=flow.time is None)

    on_root(comm, folder.create)
    try:
        pieces = on_root(comm, lambda: folder.new_snapshot("flow"))
        snapshot.write(pieces)
        files = {INDEX: snapshot.index(f"{FIELDS}/{pieces.name}/")}
        on_root(comm, draw)
        content = summary() if callable(summary) else summary
        on_root(comm, publish)
    except Exception:
        if comm.rank == 0:
            folder.sweep()
        raise
