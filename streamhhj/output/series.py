"""The fields at many times, as a ParaView collection that is whole after every step."""

import os
from pathlib import Path
from xml.etree import ElementTree as xml

from mpi4py import MPI

from streamhhj.errors import InputError
from streamhhj.output import atomic
from streamhhj.output.folder import FIELDS, SERIES, Folder
from streamhhj.output.history import is_before
from streamhhj.output.paraview import Snapshot, collection
from streamhhj.output.sampling import Solution
from streamhhj.parallel import on_root


class Series:
    """Writes `series.pvd`, with the fields in single precision and compressed.

    With `resume_at`, the series in the folder is kept up to and including that time, whatever the
    number of ranks that wrote it. Without, earlier results move to `previous/`.
    """

    def __init__(
        self, directory: str | os.PathLike[str], comm: MPI.Comm, resume_at: float | None = None
    ) -> None:
        self._comm = comm
        self._folder = Folder(Path(directory))
        self._path = self._folder.path / SERIES
        self._steps: list[tuple[float, str]] = []  # on rank 0
        on_root(comm, lambda: self._open(resume_at))

    def _open(self, resume_at: float | None) -> None:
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
        with atomic.replacing(self._path) as (draft,):
            draft.write_bytes(collection(steps))
            if not self._steps:
                self._folder.claim([SERIES])
        self._steps = steps

    def write(self, flow: Solution) -> None:
        """Add the flow at its time, in place of any steps from that time on."""
        time = flow.time
        if time is None:
            raise InputError("a steady flow has no place in a time series. Use flow.write instead.")
        snapshot = Snapshot(flow, precision="Float32", compressed=True)
        earlier = [step for step in self._steps if is_before(step[0], time)]

        def publish() -> None:
            with atomic.explained(pieces):
                (pieces / "all.pvtu").write_bytes(snapshot.index())
                atomic.sync(pieces / "all.pvtu")
            self._publish([*earlier, (time, f"{FIELDS}/{pieces.name}/all.pvtu")])

        try:
            label = f"step{len(earlier):05d}"
            pieces = on_root(self._comm, lambda: self._folder.new_snapshot(label))
            snapshot.write(pieces)
            on_root(self._comm, publish)
        except Exception:
            if self._comm.rank == 0:
                self._folder.sweep()
            raise
