"""Replacing files so that a reader, a kill or a full disk meets the old one or the new one, whole.

Nothing here communicates: call it on one rank, through `streamhhj.parallel.on_root`.
"""

import json
import math
import os
import re
import secrets
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from streamhhj.errors import InputError

_DRAFT = re.compile(r"\.(.+)\.[0-9a-f]{8}\.partial")


@contextmanager
def explained(path: Path) -> Iterator[None]:
    """Turn the system's refusal to write `path` into an `InputError`."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"cannot write {path}: {error.strerror or error}. "
            "Choose a place that you may write to and that has room."
        ) from error


@contextmanager
def replacing(*paths: Path) -> Iterator[list[Path]]:
    """Yield a draft to fill for each path; if the block succeeds, rename them into place in order.

    No path changes until every draft is on the disk.
    """
    drafts = [path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial") for path in paths]
    try:
        with explained(paths[0] if len(paths) == 1 else paths[0].parent):
            yield drafts
            for draft in drafts:
                sync(draft)
            for draft, path in zip(drafts, paths, strict=True):
                os.replace(draft, path)
    finally:
        for draft in drafts:
            with suppress(OSError):
                draft.unlink()


def sync(path: Path) -> None:
    """Wait until the file is on the disk. Network file systems report a full quota only now."""
    with open(path, "rb+") as file:
        os.fsync(file.fileno())


def drafted_name(path: Path) -> str | None:
    """The name that `path` was to get, if it is a draft that a killed run left behind."""
    match = _DRAFT.fullmatch(path.name)
    return match[1] if match else None


def write_bytes(path: str | os.PathLike[str], content: bytes) -> None:
    with replacing(Path(path)) as (draft,):
        draft.write_bytes(content)


def write_json(path: str | os.PathLike[str], content: Any) -> None:
    write_bytes(path, json_bytes(content))


def json_bytes(content: Any) -> bytes:
    """Strict JSON: arrays become lists, and numbers that are not finite become null."""
    return (json.dumps(_plain(content), indent=2) + "\n").encode()


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
