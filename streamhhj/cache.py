"""The cache of compiled code, which jobs on any number of unlike nodes may share.

An entry is a folder. It is built under a private name and published by one atomic rename, so no
process sees it half written, and no lock is needed. If two jobs build the same entry, the second
rename fails and its work is dropped. A published entry is never changed or replaced: on NFS that
would crash the processes of other nodes that have loaded it.
"""

import hashlib
import json
import os
import platform
import re
import shutil
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

from streamhhj.errors import InputError
from streamhhj.runtime import cache_directory

_MANIFEST = "sizes.json"
_UNPUBLISHED = "building-"
_ABANDONED_SECONDS = 24 * 3600
_COPIES = 16  # of one entry; all but the last are damaged, as by a purge of old files


def entry_name(kind: str, *inputs: object) -> str:
    """A name for what is compiled from `inputs`, by this compiler, for this node's processor."""
    compiler = [os.environ.get(name) for name in ("CC", "CFLAGS", "LDFLAGS")]
    description = repr((inputs, compiler, processor(), platform.libc_ver()))
    return f"{kind}-{hashlib.sha256(description.encode()).hexdigest()[:24]}"


@cache
def processor() -> str:
    """The architecture and its instruction sets; where these are unknown, the node's name."""
    try:
        description = Path("/proc/cpuinfo").read_text()
    except OSError:
        description = ""
    features = re.search(r"^(?:flags|Features)\s*:(.*)", description, re.MULTILINE)
    return f"{platform.machine()} {features[1] if features else platform.node()}"


def find(name: str) -> Path | None:
    """The entry's folder, if it is published and whole."""
    for folder in _copies(name):
        if not folder.exists():
            break
        if _is_whole(folder):
            return folder
    return None


def find_or_build(name: str, build: Callable[[Path], object]) -> Path:
    """The entry's folder. If there is none, `build` is first given an empty folder to fill."""
    for folder in _copies(name):
        if not folder.exists():
            _publish(folder, build)
        if _is_whole(folder):
            return folder
    raise InputError(f"The compiled code in {cache_directory()} is damaged. Remove that folder.")


def _copies(name: str) -> list[Path]:
    return [cache_directory() / f"{name}-{number}" for number in range(_COPIES)]


def _is_whole(folder: Path) -> bool:
    try:
        sizes = json.loads((folder / _MANIFEST).read_text())
        return all((folder / file).stat().st_size == size for file, size in sizes.items())
    except (OSError, ValueError):
        return False


def _publish(folder: Path, build: Callable[[Path], object]) -> None:
    _remove_abandoned(folder.parent)
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(
            prefix=_UNPUBLISHED, dir=folder.parent, ignore_cleanup_errors=True
        ) as private:
            draft = Path(private, folder.name)
            draft.mkdir()
            build(draft)
            _seal(draft)
            draft.rename(folder)
    except OSError as error:
        if not folder.exists():  # else another job came first
            raise InputError(
                f"Compiled code cannot be stored in {folder.parent}: {error.strerror or error}. "
                "Free some space, or set XDG_CACHE_HOME to another folder."
            ) from error


def _seal(draft: Path) -> None:
    """List the files' sizes, and flush all to the disk, so that the rename cannot overtake them."""
    sizes = {file.name: file.stat().st_size for file in draft.iterdir() if file.is_file()}
    (draft / _MANIFEST).write_text(json.dumps(sizes))
    for name in (*sizes, _MANIFEST):
        with (draft / name).open("rb") as file:
            os.fsync(file.fileno())


def _remove_abandoned(root: Path) -> None:
    """Remove what killed builds have left."""
    for private in root.glob(f"{_UNPUBLISHED}*"):
        with suppress(OSError):
            if time.time() - private.stat().st_mtime > _ABANDONED_SECONDS:
                shutil.rmtree(private)
