"""The fields at many times, as a ParaView collection that is whole after every step."""

import os
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree as xml

from mpi4py import MPI

from streamhhj.errors import InputError
from streamhhj.output import atomic, paraview
from streamhhj.output.folder import FIELDS, SERIES, WALL_SERIES, Folder
from streamhhj.output.history import is_before
from streamhhj.output.lock import FolderLock
from streamhhj.output.sampling import Solution
from streamhhj.output.vtk_files import collection
from streamhhj.parallel import on_root


class Series:
    """Writes `series.pvd` and `walls.pvd`, with the fields in single precision and compressed.

    With `resume_at`, the series in the folder is kept up to and including that time, whatever the
    number of ranks that wrote it. Without, earlier results move to `previous/`. With `exact`, the
    fields keep their jumps, as in `exact.pvtu`. Other processes cannot write to the folder until
    this is closed or collected.
    """

    def __init__(
        self,
        directory: str | os.PathLike[str],
        comm: MPI.Comm,
        resume_at: float | None = None,
        exact: bool = False,
    ) -> None:
        self._comm, self._exact = comm, exact
        self._folder = Folder(Path(directory))
        self._path = self._folder.path / SERIES
        self._steps: list[tuple[float, str]] = []  # on rank 0
        self._wall_free: set[str] = set()
        on_root(comm, lambda: self._open(resume_at))

    def close(self) -> None:
        """Leave the folder to other processes."""
        on_root(self._comm, lambda: self._lock.release())

    def _open(self, resume_at: float | None) -> None:
        self._lock = FolderLock(self._folder.path)
        self._folder.begin(resume=resume_at is not None)
        if resume_at is None or not self._path.exists():
            return
        try:
            entries = xml.parse(self._path).iter("DataSet")
            steps = [(float(entry.attrib["timestep"]), entry.attrib["file"]) for entry in entries]
        except (OSError, xml.ParseError, KeyError, ValueError) as error:
            raise InputError(
                f"cannot continue the time series {self._path}: {error}. "
                "Move that file away to go on with a new series."
            ) from error
        self._publish([step for step in steps if not is_before(resume_at, step[0])])
        self._folder.sweep()

    def _publish(self, steps: list[tuple[float, str]]) -> None:
        walls = [(time, file.replace("/all.pvtu", "/walls.pvtu")) for time, file in steps]
        if not self._steps:  # the steps of a resumed series may have none
            self._wall_free = {file for _, file in walls if not (self._folder.path / file).exists()}
        with atomic.replacing(self._folder.path / WALL_SERIES, self._path) as drafts:
            drafts[0].write_bytes(collection(s for s in walls if s[1] not in self._wall_free))
            drafts[1].write_bytes(collection(steps))
            if not self._steps:
                self._folder.claim([SERIES, WALL_SERIES])
        self._steps = steps

    def write(self, flow: Solution) -> None:
        """Add the flow at its time, in place of any steps from that time on."""
        time = flow.time
        if time is None:
            raise InputError("a steady flow has no place in a time series. Use flow.write instead.")
        earlier = [step for step in self._steps if is_before(step[0], time)]
        write_fields = paraview.write_exact if self._exact else paraview.write_joined

        def publish() -> None:
            self._lock.check()
            with atomic.explained(pieces):
                for name, content in indices.items():
                    (pieces / name).write_bytes(content)
                    atomic.sync(pieces / name)
            self._publish([*earlier, (time, f"{FIELDS}/{pieces.name}/all.pvtu")])

        on_root(self._comm, lambda: self._lock.check())
        try:
            label = f"step{len(earlier):05d}"
            pieces = on_root(self._comm, lambda: self._folder.new_snapshot(label))
            indices = {
                "all.pvtu": write_fields(flow, pieces, compact=True),
                "walls.pvtu": paraview.write_walls(flow, pieces, compact=True),
            }
            on_root(self._comm, publish)
        except Exception:
            if self._comm.rank == 0:
                with suppress(InputError):
                    self._lock.check()
                    self._folder.sweep()
            raise
