"""One run at a time in a results folder.

Rank 0 holds `flock` on a hidden file, which the system releases however the process ends. On
clusters such locks may be missing, or local to a node. So the file also names its holder, who
touches it every second. A file that the lock cannot vouch for is watched: if it is touched, its run
is alive; if not, it is taken over. A run that was stalled for so long finds another name in the
file, and stops before it writes.
"""

import fcntl
import os
import secrets
import socket
import threading
import time
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NoReturn

from mpi4py import MPI

from streamhhj.errors import InputError
from streamhhj.output import atomic
from streamhhj.output.folder import Folder
from streamhhj.output.names import printable
from streamhhj.parallel import on_root
from streamhhj.progress import log

LOCK = ".streamhhj.lock"
_BEAT, _WATCH = 1.0, 5.0  # seconds


class FolderLock:
    """This process's hold on a folder, which it makes if need be. Use it on one rank.

    The holds of one process share a lock. Each ends at `release`, or when it is collected.
    """

    def __init__(self, directory: Path) -> None:
        key = os.path.realpath(directory)
        file = _held.get(key)
        if file is None or not file.holds or file.is_gone():
            file = _held[key] = _LockFile(directory)
        file.holds += 1
        self._file = file
        self.release = weakref.finalize(self, file.drop)
        self.check()

    def check(self) -> None:
        """Raise `InputError` unless the folder is still ours to write to."""
        if not self._file.is_ours():
            raise InputError(
                f"this run no longer holds {self._file.directory}: it was closed or removed, or "
                "another run took it over. Give each run a folder of its own."
            )


@contextmanager
def locked(comm: MPI.Comm, directory: Path) -> Iterator[Callable[[], None]]:
    """Hold the folder during the block, and give `FolderLock.check` for rank 0 to call.

    A folder that was made for this, and stays empty, goes again.
    """
    holds: list[FolderLock] = []
    on_root(comm, lambda: holds.append(FolderLock(directory)))
    try:
        yield lambda: holds[0].check()
    finally:
        for hold in holds:
            hold.release()


class _LockFile:
    def __init__(self, directory: Path) -> None:
        self.directory, self.holds = directory, 0
        place = directory.absolute()
        self._path, self._process = place / LOCK, os.getpid()
        self._made = [folder for folder in (place, *place.parents) if not os.path.lexists(folder)]
        self._host = f" on {socket.gethostname()}\n"
        self._note = f"process {self._process}{self._host}{secrets.token_hex(8)}\n"
        self._ended = threading.Event()
        Folder(directory).create()
        with atomic.explained(directory):
            self._descriptor = self._acquire()
            try:
                os.ftruncate(self._descriptor, 0)
                os.write(self._descriptor, self._note.encode())
                os.fsync(self._descriptor)
            except OSError:
                self._path.unlink()
                os.close(self._descriptor)
                raise
        threading.Thread(target=self._beat, daemon=True).start()

    def is_ours(self) -> bool:
        return not self._ended.is_set() and self._state()[0] == self._note

    def is_gone(self) -> bool:
        """Whether someone has removed it, as with the whole folder."""
        return not self._path.exists()

    def drop(self) -> None:
        self.holds -= 1
        if self.holds or os.getpid() != self._process:  # a forked child holds nothing
            return
        is_ours = self.is_ours()
        self._ended.set()
        if is_ours:
            with suppress(OSError):
                self._path.unlink()
        os.close(self._descriptor)
        if is_ours:
            with suppress(OSError):
                for folder in self._made:
                    folder.rmdir()

    def _acquire(self) -> int:
        while True:
            try:
                descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666)
                is_new = True
            except FileExistsError:
                try:
                    descriptor, is_new = os.open(self._path, os.O_RDWR | os.O_NOFOLLOW), False
                except FileNotFoundError:  # its run has just ended
                    continue
                except PermissionError:  # another user's
                    self._watch()
                    self._path.unlink(missing_ok=True)
                    continue
            try:
                is_locked = self._lock(descriptor)
                if not is_new and not (is_locked and self._host in self._state()[0]):
                    self._watch()
                with suppress(FileNotFoundError):
                    if os.path.samestat(os.fstat(descriptor), self._path.stat()):
                        return descriptor
            except BaseException:
                os.close(descriptor)
                raise
            os.close(descriptor)

    def _lock(self, descriptor: int) -> bool:
        """Whether the file system has locks."""
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self._refuse()
        except OSError:
            return False
        return True

    def _watch(self) -> None:
        log.info(f"Waiting {_WATCH:g} s to see if another run still writes to {self.directory}")
        before, deadline = self._state(), time.monotonic() + _WATCH
        while time.monotonic() < deadline:
            time.sleep(_BEAT / 10)
            if not self._path.exists():
                return
            if self._state() != before:
                self._refuse()

    def _state(self) -> tuple[str, int]:
        """The note, and when it was touched. Opening a file makes NFS ask the server anew."""
        try:
            with open(self._path, errors="replace") as file:
                return file.read(1000), os.fstat(file.fileno()).st_mtime_ns
        except OSError:
            return "", 0

    def _beat(self) -> None:
        while not self._ended.wait(_BEAT):
            with suppress(OSError):
                if self.is_ours():
                    os.utime(self._path)

    def _refuse(self) -> NoReturn:
        holder = printable(self._state()[0].partition("\n")[0]) or "just started"
        raise InputError(
            f"another run ({holder}) is writing to {self.directory}. "
            "Wait until it ends, or choose another output folder."
        )


_held: weakref.WeakValueDictionary[str, _LockFile] = weakref.WeakValueDictionary()
