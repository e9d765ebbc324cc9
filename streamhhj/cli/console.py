"""What the user sees: rank 0's progress on standard output, its warnings on standard error."""

import logging
import os
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import TYPE_CHECKING, TextIO

from streamhhj.errors import InputError

if TYPE_CHECKING:
    from mpi4py import MPI

_log = logging.getLogger("streamhhj")  # progress.log, whose module needs MPI to import
_CLEAR_LINE = "\r\x1b[K"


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


def write(stream: TextIO, text: str, end: str = "\n") -> None:
    """Print at once. Neither a closed pipe nor a terminal without UTF-8 may cost a long run."""
    encoding = stream.encoding or "utf-8"
    text = text.encode(encoding, "backslashreplace").decode(encoding)
    try:
        stream.write(_CLEAR_LINE * _is_terminal(stream) + text + end)
        stream.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def _is_terminal(stream: TextIO) -> bool:
    return stream.isatty() and os.environ.get("TERM") != "dumb"


def show(text: str) -> None:
    """Print once, whatever the number of ranks, and even with --quiet."""
    if _is_root():
        write(sys.stdout, text)


def table(rows: Sequence[Sequence[str]]) -> str:
    """Columns, the first flush left and the others flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = (
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    )
    return "\n".join(line.rstrip() for line in lines)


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
    """Redrawn in place on a terminal. In a log or under mpirun: a line each 5 %, or each minute."""

    _WIDTH = 20

    def __init__(self, done: int, total: int) -> None:
        self._first, self._total = done, total
        self._start = self._shown_at = time.monotonic()
        self._shown = done

    def update(self, done: int, text: str) -> None:
        if not (_is_root() and _log.isEnabledFor(logging.INFO)):
            return
        now, in_place = time.monotonic(), _is_terminal(sys.stdout)
        filled = self._WIDTH * done // self._total
        advanced = filled > self._WIDTH * self._shown // self._total
        waited = now - self._shown_at > (0.1 if in_place else 60)
        if not (advanced or waited or self._shown == self._first):
            return
        self._shown, self._shown_at = done, now
        line = f"[{'#' * filled:.<{self._WIDTH}}] step {done}/{self._total}, {text}"
        finished = done == self._total
        if not finished and done > self._first + 1:
            left = (now - self._start) / (done - self._first) * (self._total - done)
            line += f", {duration(left)} left"
        write(sys.stdout, line, end="" if in_place and not finished else "\n")
