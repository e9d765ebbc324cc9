"""Replacing several files of a folder at one instant.

A rename changes one name. So for a moment each name becomes a symbolic link through one further
link, which leads to copies of the old files. One rename turns that link to the new files, and then
they take the links' places. A kill at any point leaves all of the old, or all of the new.

Nothing here communicates.
"""

import os
import shutil
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from streamhhj.output import atomic

_STAGE = ".streamhhj.switch"


def switch(folder: Path, files: Mapping[str, bytes], obsolete: Iterable[str]) -> None:
    """Write `files` and remove `obsolete`. The last of `files` marks the set as whole."""
    stage, names = folder / _STAGE, [*sorted(set(obsolete) - set(files)), *files]
    with atomic.explained(folder):
        settle(folder)
        try:
            (stage / "new").mkdir(parents=True)
            for name, content in files.items():
                (stage / "new" / name).write_bytes(content)
                atomic.sync(stage / "new" / name)
            try:
                os.symlink("old", stage / "current")
            except OSError:
                _remove_then_rename(folder, names)
            else:
                _turn_link(folder, names)
        finally:
            settle(folder)


def settle(folder: Path) -> None:
    """Put plain files in place of a switch's links, whether it was finished or cut short."""
    stage = folder / _STAGE
    if not stage.is_dir():
        return
    for path in list(folder.iterdir()):
        if path.is_symlink() and os.readlink(path) == _target(path.name):
            if path.exists():
                os.replace(folder / _target(path.name), path)
            else:
                path.unlink()
    shutil.rmtree(stage)


def _target(name: str) -> str:
    return f"{_STAGE}/current/{name}"


def _turn_link(folder: Path, names: list[str]) -> None:
    stage = folder / _STAGE

    def link(path: Path, target: str) -> None:
        os.symlink(target, stage / "link")
        os.replace(stage / "link", path)

    (stage / "old").mkdir()
    for name in names:
        with suppress(FileNotFoundError):
            shutil.copyfile(folder / name, stage / "old" / name)
            atomic.sync(stage / "old" / name)
    for name in names:
        link(folder / name, _target(name))
    link(stage / "current", "new")


def _remove_then_rename(folder: Path, names: list[str]) -> None:
    """Without links a kill can leave a part of one set, but never parts of both."""
    for name in reversed(names):
        (folder / name).unlink(missing_ok=True)
    for name in names:
        with suppress(FileNotFoundError):
            os.replace(folder / _STAGE / "new" / name, folder / name)
