"""The bytes of a checkpoint, which all ranks write and read together through MPI-IO.

Format 2: the 16 bytes of `MAGIC`; a JSON header, padded with spaces to end at byte 1024; then
`cells` records, each of 1 + `width` little-endian 64-bit words. In the header, `checksum` is the
sum of the records' hashes modulo 2^64, and `header_checksum` is the CRC-32 of the first 1024 bytes
with its own eight hexadecimal digits set to 0. Format 1 lacks `header_checksum`.
"""

import json
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from streamhhj.errors import InputError
from streamhhj.parallel import on_root, together

type Header = dict[str, Any]
type Words = NDArray[np.uint64]

FORMAT = 2
MAGIC = b"streamhhj state\n"
HEADER_BYTES = 1024

_WORD_BYTES = 8
_UNSIGNED = b'"header_checksum": "00000000"'


def write(comm: MPI.Intracomm, path: Path, header: Header, records: Words) -> None:
    """Write each rank's records, (cells, 1 + width). `path` changes once all has been read back."""
    count = len(records)
    sizes = {"cells": comm.allreduce(count), "width": records.shape[1] - 1}
    head = _encode(sizes | {"checksum": _checksum(comm, records)} | header)
    first = comm.scan(count) - count
    draft = path.with_name(f".{path.name}.partial")
    try:
        on_root(comm, lambda: draft.write_bytes(b""))
        _write_draft(comm, draft, head, first, records)
        _verify(comm, draft, head)
        on_root(comm, lambda: draft.replace(path))
    except (OSError, MPI.Exception) as error:
        with suppress(OSError):
            on_root(comm, draft.unlink)
        raise InputError(
            f"The checkpoint {path} could not be written: {_reason(error)}. Any earlier one is "
            "kept. Free some space, or choose another folder, which all nodes can see."
        ) from error


def read_header(comm: MPI.Intracomm, path: Path) -> Header:
    """The header, checked against its checksum and the length of the file."""
    return on_root(comm, lambda: _read_header(path))


def read_records(comm: MPI.Intracomm, path: Path, header: Header) -> Words:
    """An equal share of the records for each rank, (share, 1 + width), checked."""
    # A rank takes the share of one far from it, which another node will have written.
    share = (comm.rank + comm.size // 2) % comm.size
    first = header["cells"] * share // comm.size
    end = header["cells"] * (share + 1) // comm.size
    records = np.zeros((end - first, 1 + header["width"]), dtype="<u8")
    try:
        with _opened(comm, path, MPI.MODE_RDONLY) as file, together(comm):
            file.Read_at(_offset(first, records), [records, MPI.UINT64_T])
    except MPI.Exception as error:
        raise _unreadable(path, error) from error
    if _checksum(comm, records) != header["checksum"]:
        raise _damaged(path)
    return records


def hashes(rows: Words) -> Words:
    """Chain each row through the finaliser of SplitMix64: (rows, words) to (rows,)."""
    state = np.zeros(len(rows), dtype=np.uint64)
    for column in rows.T:
        state = state + column + np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    return state


def _checksum(comm: MPI.Intracomm, records: Words) -> int:
    return comm.allreduce(int(hashes(records).sum())) % 2**64


def _offset(first: int, records: Words) -> int:
    """The byte at which the record numbered `first` begins."""
    return HEADER_BYTES + first * records.shape[1] * _WORD_BYTES


@contextmanager
def _opened(comm: MPI.Intracomm, path: Path, mode: int) -> Iterator[MPI.File]:
    """The file, open on all ranks. Errors in the block must be raised on all of them."""
    with together(comm):
        file = MPI.File.Open(comm, os.fsencode(path), mode)  # type: ignore[arg-type]
    try:
        yield file
    finally:
        with together(comm):
            file.Close()


def _write_draft(comm: MPI.Intracomm, draft: Path, head: bytes, first: int, records: Words) -> None:
    """The writes are independent ones: a collective one can hang if it fails on some ranks."""
    with _opened(comm, draft, MPI.MODE_WRONLY) as file:
        with together(comm):
            if comm.rank == 0:
                file.Write_at(0, head)
            file.Write_at(_offset(first, records), [np.ascontiguousarray(records), MPI.UINT64_T])
        with together(comm):
            file.Sync()


def _verify(comm: MPI.Intracomm, draft: Path, head: bytes) -> None:
    """Read the draft as a restart would, from the file system and not from a node's memory."""
    with together(comm), draft.open("rb") as file:
        if hasattr(os, "posix_fadvise"):
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    try:
        header = read_header(comm, draft)
        if header != json.loads(head[len(MAGIC) :]):
            raise _damaged(draft)
        read_records(comm, draft, header)
    except InputError as error:
        raise OSError("what was read back differs from what was written") from error


def _encode(header: Header) -> bytes:
    text = json.dumps({"format": FORMAT, "header_checksum": "00000000"} | header)
    head = (MAGIC + text.encode()).ljust(HEADER_BYTES)
    if len(head) > HEADER_BYTES:
        raise ValueError(f"A checkpoint's header must fit in {HEADER_BYTES} bytes.")
    return head.replace(_UNSIGNED, _signature(zlib.crc32(head)))


def _signature(checksum: int) -> bytes:
    return f'"header_checksum": "{checksum:08x}"'.encode()


def _is_intact(head: bytes, header: Header) -> bool:
    if header["format"] == 1 and "header_checksum" not in header:
        return all(type(header[key]) is int for key in ("cells", "width", "checksum"))
    stated = int(header["header_checksum"], 16)
    return zlib.crc32(head.replace(_signature(stated), _UNSIGNED)) == stated


def _read_header(path: Path) -> Header:
    try:
        with path.open("rb") as file:
            head = file.read(HEADER_BYTES)
            size = os.fstat(file.fileno()).st_size
    except OSError as error:
        raise _unreadable(path, error) from None
    if not MAGIC.startswith(head[: len(MAGIC)]):
        raise InputError(f"{path} is not a streamhhj checkpoint. Give a file that a run has saved.")
    cut_off = InputError(f"The checkpoint {path} is cut off. Use another, or start afresh.")
    if size < HEADER_BYTES:
        raise cut_off
    try:
        header = json.loads(head[len(MAGIC) :])
        is_later = header["format"] > FORMAT
        is_intact = is_later or _is_intact(head, header)
    except (ValueError, KeyError, TypeError):
        raise _damaged(path) from None
    if is_later:
        raise InputError(
            f"The checkpoint {path} has format {header['format']}, from a later streamhhj. "
            "Upgrade to read it."
        )
    if not is_intact or header["width"] < 0:
        raise _damaged(path)
    if size < HEADER_BYTES + header["cells"] * (1 + header["width"]) * _WORD_BYTES:
        raise cut_off
    return header


def _damaged(path: Path) -> InputError:
    return InputError(f"The checkpoint {path} is damaged. Use another, or start afresh.")


def _unreadable(path: Path, error: OSError | MPI.Exception) -> InputError:
    return InputError(
        f"The checkpoint {path} cannot be read: {_reason(error)}. "
        "Check its path, and that all nodes can see it."
    )


def _reason(error: OSError | MPI.Exception) -> str:
    """MPI's messages are a stack, whose last line is the cause."""
    if isinstance(error, OSError):
        return error.strerror or str(error)
    return str(error).strip().splitlines()[-1].split("): ")[-1].strip()
