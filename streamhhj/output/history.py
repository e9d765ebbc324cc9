"""The measurements of every time step, as `history.csv`, and a plot of the forces among them."""

import csv
import io
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from streamhhj.errors import InputError
from streamhhj.output import atomic, tables
from streamhhj.output.folder import FORCES, HISTORY, Folder
from streamhhj.output.lock import FolderLock
from streamhhj.output.pictures import dispensable
from streamhhj.parallel import on_root


def is_before(time: float, other: float) -> bool:
    """Whether `time` comes first, by more than round-off."""
    return time < other and not math.isclose(time, other, rel_tol=1e-11)


class History:
    """Writes `history.csv`, a row at a time, and `forces.png`.

    With `resume_at`, the rows in the folder are kept up to and including that time. Without,
    earlier results move to `previous/`. Other processes cannot write to the folder until this is
    closed or collected.
    """

    def __init__(
        self, directory: str | os.PathLike[str], comm: MPI.Comm, resume_at: float | None = None
    ) -> None:
        self._comm = comm
        self._folder = Folder(Path(directory))
        self._path = self._folder.path / HISTORY
        self._columns: list[str] = []  # on rank 0; empty until the file is ours
        self._last = -math.inf
        on_root(comm, lambda: self._open(resume_at))

    def append(self, t: float, measurements: Mapping[str, Any]) -> None:
        """Add the row of `Flow.measurements`, in place of any rows from that time on."""
        on_root(self._comm, lambda: self._append({"t": f"{t:.15g}"} | _row(measurements)))

    def flush(self) -> None:
        """Wait until the rows are on the disk. Call it before saving a checkpoint."""
        on_root(self._comm, self._flush)

    def plot(self) -> None:
        """Draw the force on each boundary against time, resumed rows included."""
        on_root(self._comm, self._plot)

    def close(self) -> None:
        """Leave the folder to other processes."""
        on_root(self._comm, lambda: self._lock.release())

    def _open(self, resume_at: float | None) -> None:
        self._lock = FolderLock(self._folder.path)
        self._folder.begin(resume=resume_at is not None)
        if resume_at is not None and self._path.exists():
            self._rewrite(
                [row for row in self._read() if not is_before(resume_at, float(row["t"]))]
            )

    def _read(self) -> list[dict[str, str]]:
        """The rows, without a last one that a kill cut short."""
        try:
            content = self._path.read_bytes()
            text = content[: content.rfind(b"\n") + 1].decode("utf-8-sig")
            rows = list(csv.DictReader(io.StringIO(text, newline=""), restval=""))
            for row in rows:
                np.array([row["t"], *filter(None, row.values())], dtype=float)
        except (OSError, csv.Error, KeyError, ValueError) as error:
            raise InputError(
                f"cannot continue {self._path}, which is no longer as it was written ({error}). "
                "Move that file away to go on with a new history."
            ) from error
        return rows

    def _rewrite(self, rows: list[dict[str, str]]) -> None:
        columns = list(dict.fromkeys(["t", *(name for row in rows for name in row)]))
        lines = [columns, *([row.get(name, "") for name in columns] for row in rows)]
        with atomic.replacing(self._path) as (draft,):
            draft.write_bytes(tables.of_rows(lines))
            self._folder.claim([HISTORY])
        self._columns = columns
        self._last = float(rows[-1]["t"]) if rows else -math.inf

    def _append(self, row: dict[str, str]) -> None:
        self._lock.check()
        time = float(row["t"])
        if row.keys() - self._columns or not is_before(self._last, time):
            earlier = self._read() if self._columns else []
            self._rewrite([*(old for old in earlier if is_before(float(old["t"]), time)), row])
            return
        with atomic.explained(self._path):
            size = self._path.stat().st_size
            try:
                with open(self._path, "ab") as file:
                    file.write(tables.of_rows([[row.get(name, "") for name in self._columns]]))
            except OSError:
                os.truncate(self._path, size)
                raise
        self._last = time

    def _flush(self) -> None:
        if self._columns:
            with atomic.explained(self._path):
                atomic.sync(self._path)

    def _plot(self) -> None:
        self._lock.check()
        with dispensable(FORCES):
            self._draw()

    def _draw(self) -> None:
        from streamhhj.output.forces_plot import render  # only rank 0 pays for Matplotlib

        rows = self._read() if self._columns else []
        forces: dict[str, dict[str, np.ndarray]] = {}
        for column in self._columns:
            name, _, quantity = column.rpartition(".")
            if quantity.startswith("force_"):
                values = np.array([row[column] or "nan" for row in rows], dtype=float)
                name = name[1:] if name[1:] and _as_text(name[1:]) == name else name
                forces.setdefault(name, {})[quantity[-1]] = values
        if rows and forces:
            picture = render(np.array([row["t"] for row in rows], dtype=float), forces)
            with atomic.replacing(self._folder.path / FORCES) as (draft,):
                draft.write_bytes(picture)
                self._folder.claim([FORCES])


def _row(measurements: Mapping[str, Any]) -> dict[str, str]:
    """Columns such as `cylinder.force_x`, with numbers that read back exactly."""
    row: dict[str, str] = {}
    for group in ("boundaries", "probes", "sections"):
        for name, quantities in measurements.get(group, {}).items():
            while group == "sections" and f"{_as_text(str(name))}.flux" in row:
                name = f"sections.{name}"  # a boundary has the same name and quantities
            for quantity, value in quantities.items():
                column = f"{_as_text(str(name))}.{quantity}"
                if np.ndim(value):
                    row |= {f"{column}_{a}": repr(float(v)) for a, v in zip("xyz", value)}  # noqa: B905
                else:
                    row[column] = "" if value is None else repr(float(value))
    return row


def _as_text(name: str) -> str:
    """Put an apostrophe before what a spreadsheet would run as a formula."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@", "'")) else name
