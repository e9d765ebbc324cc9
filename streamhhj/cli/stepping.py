"""A run in time: its history, its time series, its checkpoints, and stopping on SIGTERM.

The history and the series are on the disk before each checkpoint, so a restart finds them complete
up to its time and cuts off the rest.
"""

import math
import os
import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from threading import Event
from typing import TYPE_CHECKING, Literal

from mpi4py import MPI

from streamhhj.case import Case
from streamhhj.case.build import data, keywords
from streamhhj.cli.console import ProgressBar
from streamhhj.errors import InputError
from streamhhj.output import History, Series, atomic
from streamhhj.parallel import on_root, total
from streamhhj.progress import log

if TYPE_CHECKING:
    from streamhhj.equations.evolution import Evolution
    from streamhhj.equations.problems import NavierStokes, Stokes
    from streamhhj.flow import Flow

CHECKPOINT = "checkpoint.bin"
EARLIER_CHECKPOINT = "checkpoint.previous.bin"
CHECKPOINT_SECONDS = 300  # of wall time, unless the case gives time.checkpoint_every


def find_checkpoint(
    case: Case, directory: Path, restart: Path | Literal[True] | None, comm: MPI.Comm
) -> Path | None:
    """The file that --restart means, or None for a run from the start."""
    own = directory / CHECKPOINT
    if case.time is not None and on_root(comm, own.is_dir):
        raise InputError(f"{own} is a folder, but the checkpoint needs that name. Move it.")
    if restart is None:
        return None
    if case.time is None:
        raise InputError(
            "--restart goes on with a run in time, but this case is steady. "
            "Leave out --restart, or add a [time] table."
        )
    path = own if restart is True else restart
    if on_root(comm, lambda: os.path.isdir(path)):
        path /= CHECKPOINT
    if not on_root(comm, lambda: os.path.isfile(path)):
        raise InputError(
            f"--restart: there is no checkpoint {path}. Give the earlier run's folder with -o, "
            "name the file after --restart, or leave out --restart to begin at t = 0."
        )
    return path


def evolve(
    problem: "Stokes | NavierStokes",
    case: Case,
    directory: Path,
    restart: Path | None,
    comm: MPI.Comm,
) -> "Flow | None":
    """The flow at the end time, or None if SIGTERM came first."""
    assert case.time is not None
    settings, checkpoint = case.time, directory / CHECKPOINT
    with _sigterm() as sigterm:
        evolution = problem.evolve(settings.step, settings.end, data(settings.initial))
        if restart is not None:
            evolution.restore(restart)
            log.info(f"Going on from t = {evolution.time:g}, read from {restart}")
        records = _Records(directory, evolution, restart, comm)
        bar = ProgressBar(evolution.index, evolution.steps)
        before, saved_at = evolution.time, -math.inf

        for flow in evolution:
            now, is_last = evolution.time, evolution.index == evolution.steps
            measurements = flow.measurements(case.probes, keywords(case.sections))
            overdue = time.monotonic() - saved_at > CHECKPOINT_SECONDS
            stop, overdue = total(comm, [sigterm.is_set(), overdue]) > 0
            writes = is_last or _passes_multiple(before, now, settings.write_every)
            if settings.checkpoint_every is None:
                saves = writes or overdue
            else:
                saves = _passes_multiple(before, now, settings.checkpoint_every)

            with problem.stopwatch.stage("output"):
                series, history = records.opened()
                history.append(now, measurements)
                if writes:
                    series.write(flow)
                if saves or stop or is_last or saved_at == -math.inf:
                    history.flush()
                    evolution.save(checkpoint)
                    saved_at = time.monotonic()
            bar.update(evolution.index, f"t = {now:.6g}")
            if stop and not is_last:
                log.warning(
                    f"Stopped by SIGTERM at t = {now:g} of {settings.end:g}, with the checkpoint "
                    f"{checkpoint}. To go on, run the same command with --restart."
                )
                return None
            before = now

        with problem.stopwatch.stage("output"):
            records.opened()[1].plot()
    return evolution.flow


def _passes_multiple(before: float, now: float, interval: float) -> bool:
    """Whether a multiple of the interval lies in (before, now], allowing for round-off."""
    slack = 1e-6 * (now - before)
    return now - before >= interval or (now + slack) // interval > (before + slack) // interval


class _Records:
    """The series and the history. The folder is left alone until a first step has succeeded."""

    def __init__(
        self, directory: Path, evolution: "Evolution", restart: Path | None, comm: MPI.Comm
    ) -> None:
        self._directory, self._comm = directory, comm
        # The history beside a checkpoint that was set aside belongs to the run that displaced it.
        resumes = restart is not None and restart.name != EARLIER_CHECKPOINT
        self._resume_at = evolution.time if resumes else None
        self._initial = None if resumes else evolution.flow
        self._files: tuple[Series, History] | None = None
        own = directory / CHECKPOINT
        self._displaces = on_root(
            comm, lambda: own.exists() and not (restart and own.samefile(restart))
        )
        if self._displaces:
            log.warning(
                f"{directory} holds an earlier run, which a plain --restart would go on with. "
                f"After the first step, its checkpoint is kept as {EARLIER_CHECKPOINT}, "
                "in place of any older one."
            )

    def opened(self) -> tuple[Series, History]:
        if self._files is None:
            if self._displaces:
                on_root(self._comm, self._set_checkpoint_aside)
            place = (self._directory, self._comm, self._resume_at)
            self._files = Series(*place), History(*place)
            if self._initial is not None:
                self._files[0].write(self._initial)
            self._initial = None
        return self._files

    def _set_checkpoint_aside(self) -> None:
        with atomic.explained(self._directory):
            (self._directory / CHECKPOINT).replace(self._directory / EARLIER_CHECKPOINT)


@contextmanager
def _sigterm() -> Iterator[Event]:
    """Note the signal, for the ranks to act on together once the step is done."""
    received = Event()
    earlier = signal.signal(signal.SIGTERM, lambda *_: received.set())
    signal.siginterrupt(signal.SIGTERM, False)  # a write in MPI-IO or HDF5 must not fail by EINTR
    try:
        yield received
    finally:
        signal.signal(signal.SIGTERM, earlier or signal.SIG_DFL)
