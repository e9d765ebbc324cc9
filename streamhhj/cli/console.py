"""What the user sees: rank 0's progress on standard output, its warnings on standard error."""

import errno
import io
import logging
import os
import re
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import TYPE_CHECKING, TextIO

from rich.console import Console, RenderableType
from rich.progress import BarColumn, Progress, TextColumn
from rich.table import Column, Table
from rich.text import Text

from streamhhj.errors import InputError

if TYPE_CHECKING:
    from mpi4py import MPI

_log = logging.getLogger("streamhhj")  # progress.log, whose module needs MPI to import
_CLEAR_LINE = "\r\x1b[K"
# Control characters but the newline; Unicode's own line breaks; and what reverses the text after it
_UNPRINTABLE = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")
_ANY_WIDTH = 10_000  # columns: a table is never wrapped or cut


def world() -> "MPI.Intracomm":
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:  # the second if libmpi is missing
        raise InputError(
            f"MPI cannot be loaded ({str(error).splitlines()[0]}). Use an environment with "
            'DOLFINx, or run `pip install ".[wheel]"` in the streamhhj source folder.'
        ) from error
    return MPI.COMM_WORLD


@cache
def _is_root() -> bool:
    try:
        return world().rank == 0
    except InputError:
        return True


def write(stream: TextIO | None, text: str, end: str = "\n") -> None:
    """Print at once, as text: control characters other than the newline are escaped."""
    _send(stream, _escaped(text) + end)


def _escaped(text: str) -> str:
    return _UNPRINTABLE.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def _send(stream: TextIO | None, text: str) -> None:
    """Neither a closed pipe or terminal, nor one without UTF-8, may cost a long run."""
    if stream is None:  # closed before Python started
        return
    encoding = stream.encoding or "utf-8"
    text = text.encode(encoding, "backslashreplace").decode(encoding)
    try:
        stream.write(_CLEAR_LINE + text if _is_terminal(stream) else text)
        stream.flush()
    except OSError as error:
        if error.errno not in (errno.EPIPE, errno.EIO):
            raise
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def _is_terminal(stream: TextIO | None) -> bool:
    if "OMPI_COMM_WORLD_SIZE" in os.environ:
        return False  # Open MPI gives each rank a terminal, even if its own output is a file
    return stream is not None and stream.isatty() and os.environ.get("TERM") != "dumb"


def show(text: str) -> None:
    """Print once, whatever the number of ranks, and even with --quiet."""
    if _is_root():
        write(sys.stdout, text)


def table(rows: Sequence[Sequence[str]]) -> str:
    """Columns, the first flush left and the others flush right."""
    grid = Table.grid(padding=(0, 2))
    for number in range(len(rows[0])):
        grid.add_column(justify="right" if number else "left")
    for row in rows:
        grid.add_row(*(Text(_escaped(cell).replace("\n", r"\n")) for cell in row))
    plain = Console(file=io.StringIO(), width=_ANY_WIDTH, color_system=None, force_jupyter=False)
    return "\n".join(line.rstrip() for line in _rendered(plain, grid).splitlines())


def _rendered(console: Console, renderable: RenderableType) -> str:
    with console.capture() as capture:
        console.print(renderable)
    return capture.get().removesuffix("\n")


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.1f} s"
    minutes = round(seconds / 60)
    return f"{minutes} min" if minutes < 100 else f"{minutes // 60} h {minutes % 60} min"


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if not _is_root():
            return
        if record.levelno >= logging.WARNING:
            write(sys.stderr, f"warning: {record.getMessage()}")
        else:
            write(sys.stdout, record.getMessage())


@contextmanager
def showing_progress(quiet: bool) -> Iterator[None]:
    handler, before = _Handler(), (_log.level, _log.propagate)
    _log.addHandler(handler)
    _log.setLevel(logging.WARNING if quiet else logging.INFO)
    _log.propagate = False
    try:
        yield
    finally:
        _log.removeHandler(handler)
        _log.setLevel(before[0])
        _log.propagate = before[1]


@contextmanager
def warnings_only() -> Iterator[None]:
    level = _log.level
    _log.setLevel(logging.WARNING)
    try:
        yield
    finally:
        _log.setLevel(level)


class ProgressBar:
    """Redrawn in place on a terminal. In a log or under mpirun: a line each 5 %, or each minute.

    Rich draws it, but not by its live display, which leaves the cursor hidden if the run is killed.
    """

    _LINES = 20

    def __init__(self, done: int, total: int) -> None:
        self._first, self._total = done, total
        self._shown, self._shown_at = done, time.monotonic()
        self._in_place = _is_terminal(sys.stdout)
        self._progress = Progress(
            BarColumn(bar_width=20),
            TextColumn("{task.description}", markup=False, table_column=Column(no_wrap=True)),
            console=Console(file=sys.stdout, force_jupyter=False),
            speed_estimate_period=3600,  # seconds, which must hold several steps
        )
        self._task = self._progress.add_task("", total=total, completed=done)

    def update(self, done: int, text: str) -> None:
        if not (_is_root() and _log.isEnabledFor(logging.INFO)):
            return
        self._progress.update(self._task, completed=done)
        if not self._is_due(done):
            return
        self._shown, self._shown_at = done, time.monotonic()
        line = f"step {done}/{self._total}, {text}"
        if seconds_left := self._progress.tasks[0].time_remaining:
            line += f", {duration(seconds_left)} left"
        if not self._in_place:
            write(sys.stdout, f"{100 * done // self._total:3} %  {line}")
            return
        self._progress.update(self._task, description=_escaped(line))
        drawn = _rendered(self._progress.console, self._progress.get_renderable())
        _send(sys.stdout, drawn + ("\n" if done == self._total else ""))

    def _is_due(self, done: int) -> bool:
        is_first = self._shown == self._first
        advanced = self._LINES * done // self._total > self._LINES * self._shown // self._total
        waited = time.monotonic() - self._shown_at > (0.1 if self._in_place else 60)
        return is_first or advanced or waited
