"""Which files of a results folder are ours, and which run they belong to.

A folder may hold the user's files too. We move or remove only the names that a hidden record says
we wrote, and snapshots under `fields/` whose names follow our pattern. A snapshot is never
overwritten: it counts once an index at the top of the folder points to it.
"""

import json
import os
import re
import secrets
import tempfile
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from streamhhj.errors import InputError
from streamhhj.output import atomic, switch
from streamhhj.parallel import on_root, together

GRID_FILES = INDEX, WALLS, EXACT = ("flow.pvtu", "walls.pvtu", "exact.pvtu")
PICTURE, WALL_PICTURE, SUMMARY = "flow.png", "walls.png", "summary.json"
SERIES_FILES = SERIES, WALL_SERIES = ("series.pvd", "walls.pvd")
HISTORY, FORCES = "history.csv", "forces.png"
TIME_FILES = (*SERIES_FILES, HISTORY, FORCES)
ROUNDS_PICTURE = "adapt.png"
ADAPTED_MESH = "adapted.msh"  # never removed: a later run into this folder may read it
FILES = (*GRID_FILES, PICTURE, WALL_PICTURE, SUMMARY, *TIME_FILES)
FIELDS = "fields"
PREVIOUS = "previous"

_RECORD = ".streamhhj.json"
_SNAPSHOT = re.compile(r"(?:flow|step\d+)-[0-9a-f]{8}")
_PIECE = re.compile(r"(?:rank\d+|walls\d+|flow)\.vtu|(?:all|walls)\.pvtu")
_OF_LINE = re.compile(r"[^./\0][^/\0]*\.(?:csv|png)")
_THIS_PROCESS = secrets.token_hex(8)


def check_writable(
    comm: MPI.Comm, directory: str | os.PathLike[str], names: Iterable[str] = ()
) -> None:
    """Raise `InputError` unless every rank can write results there. Leaves nothing behind.

    `names` are any files that are to be written besides the usual ones.
    """
    path = Path(directory)
    missing = [folder for folder in (path, *path.parents) if not os.path.lexists(folder)]
    comm.Barrier()
    try:
        on_root(comm, lambda: Folder(path).create(names))
        with together(comm), atomic.explained(path):
            if not path.is_dir():
                raise InputError(
                    f"rank {comm.rank} does not see the folder {path}. "
                    "Write the results to a file system that all nodes share."
                )
            for folder in filter(Path.is_dir, (path, path / FIELDS)):
                with tempfile.TemporaryFile(dir=folder) as probe:
                    probe.write(bytes(4096))
    finally:
        if comm.rank == 0:
            for folder in missing:
                with suppress(OSError):
                    folder.rmdir()
    comm.Barrier()


class Folder:
    """The book-keeping of one results folder. Use it on one rank."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def create(self, names: Iterable[str] = ()) -> None:
        """Make the folder, and check that the usual files and these can be written."""
        with atomic.explained(self.path):
            for folder in (self.path, self.path / FIELDS):
                if folder.exists() and not folder.is_dir():
                    raise InputError(
                        f"{folder} is a file, but the results need a folder of that name. "
                        "Move it, or choose another output folder."
                    )
            for file in (self.path / name for name in (*FILES, *names)):
                if file.is_dir():
                    raise InputError(
                        f"{file} is a folder, but the results need a file of that name. "
                        "Move it, or choose another output folder."
                    )
            self.path.mkdir(parents=True, exist_ok=True)

    def _record(self) -> tuple[set[str], set[str]]:
        """The files that are ours, and those of them that this process wrote or took over."""
        try:
            writers = json.loads((self.path / _RECORD).read_bytes())["files"]
            results = (name for name in writers if name in FILES or _OF_LINE.fullmatch(name))
            ours = {name for name in results if (self.path / name).is_file()}
            return ours, {name for name in ours if writers[name] == _THIS_PROCESS}
        except (OSError, ValueError, KeyError, TypeError):
            return set(), set()

    def claim(self, names: Iterable[str]) -> None:
        """Record that these files are, or are about to be, written by this process."""
        ours, current = self._record()
        self._write_record(ours, {*current, *names})

    def _write_record(self, ours: set[str], current: set[str]) -> None:
        writers = {
            name: _THIS_PROCESS if name in current else "" for name in sorted(ours | current)
        }
        atomic.write_json(self.path / _RECORD, {"format": 1, "files": writers})

    def begin(self, resume: bool) -> None:
        """Get ready for a run that writes as it goes.

        Earlier results move to `previous/`, where they stay whole until this run has finished;
        those of an unfinished run never displace what is there. A resumed run takes over the
        series and the history.
        """
        self.create()
        with atomic.explained(self.path):
            switch.settle(self.path)
        ours, current = self._record()
        previous = Folder(self.path / PREVIOUS)
        if resume:
            if SUMMARY in ours:
                self._move_to(previous, ours - {*SERIES_FILES, HISTORY})
            self.claim(ours & {*SERIES_FILES, HISTORY})
            self._remove(ours & {FORCES})
        elif SUMMARY in ours or ours - current:
            if SUMMARY in ours or not previous._record()[0]:
                self._move_to(previous, ours)
            self._clear()

    def publish(self, files: Mapping[str, bytes], steady: bool) -> list[str]:
        """Put a run's last files in place of all that earlier runs left; list the results."""
        self.create(files)
        ours, current = self._record()
        kept = [name for name in TIME_FILES if name in current and not steady]
        self.claim(files)
        try:
            switch.switch(self.path, files, obsolete=ours.difference(kept))
        except InputError:
            with suppress(InputError):
                self._write_record(ours, current)
            raise
        self.claim(())
        self.sweep()
        previous = Folder(self.path / PREVIOUS)
        if os.path.isfile(previous.path / _RECORD) and not previous.path.is_symlink():
            with suppress(OSError, InputError):
                previous._clear()
                previous.path.rmdir()
        return [*files, *kept]

    def _move_to(self, other: "Folder", names: set[str]) -> None:
        other.create()
        other._clear()
        if taken := [name for name in sorted(names) if (other.path / name).exists()]:
            raise InputError(
                f"the earlier results cannot be kept in {other.path}, which holds a {taken[0]} "
                "of yours. Move it, or choose another output folder."
            )
        other.claim(names)
        with atomic.explained(other.path):
            (other.path / FIELDS).mkdir(exist_ok=True)
            for name in [*(f"{FIELDS}/{snapshot}" for snapshot in self._indexed(names)), *names]:
                with suppress(FileNotFoundError):
                    (self.path / name).rename(other.path / name)

    def _clear(self) -> None:
        self._remove([*self._record()[0], _RECORD])
        self.sweep()

    def _remove(self, names: Iterable[str]) -> None:
        with atomic.explained(self.path):
            for name in names:
                (self.path / name).unlink(missing_ok=True)

    def new_snapshot(self, label: str) -> Path:
        """Make an empty folder for the fields at one instant."""
        snapshot = self.path / FIELDS / f"{label}-{secrets.token_hex(4)}"
        with atomic.explained(self.path):
            snapshot.mkdir(parents=True)
        return snapshot

    def _indexed(self, names: Iterable[str] = FILES) -> set[str]:
        """The snapshots to which the indices among these files point."""
        paths = [self.path / name for name in names if name in (*GRID_FILES, *SERIES_FILES)]
        indices = filter(Path.is_file, paths)
        texts = [index.read_text("utf-8", errors="replace") for index in indices]
        return set(_SNAPSHOT.findall(" ".join(texts)))

    def sweep(self) -> None:
        """Remove drafts, and snapshots that no index points to. What will not go is harmless."""
        with suppress(OSError):
            for file in list(self.path.iterdir()):
                if atomic.drafted_name(file) in (*FILES, _RECORD):
                    file.unlink()
            indexed = self._indexed()
            for snapshot in list((self.path / FIELDS).iterdir()):
                if _SNAPSHOT.fullmatch(snapshot.name) and snapshot.name not in indexed:
                    with suppress(OSError):
                        for file in list(snapshot.iterdir()):
                            if _PIECE.fullmatch(file.name):
                                file.unlink()
                        snapshot.rmdir()
            (self.path / FIELDS).rmdir()
