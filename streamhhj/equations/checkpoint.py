"""Checkpoint files, which any number of ranks writes and reads in parallel.

Format 1: the 16 bytes of `MAGIC`; a JSON header, padded with spaces to end at byte 1024; then one
record for each cell, in any order. A record is a 64-bit key, the hash of the cell's sorted
vertices, and `width` little-endian doubles. The header's `checksum` is the sum of the records'
hashes.
"""

import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from streamhhj.discretisation.basis import Array
from streamhhj.discretisation.cells import Cells
from streamhhj.discretisation.halo import send_rows
from streamhhj.errors import InputError
from streamhhj.parallel import on_root, together

FORMAT = 1
MAGIC = b"streamhhj state\n"
HEADER_BYTES = 1024


def write(path: Path, cells: Cells, header: dict[str, Any], values: Array) -> None:
    """Write (cells, width) values. The file appears whole or not at all."""
    comm = cells.comm
    records = np.column_stack([_keys(cells), np.ascontiguousarray(values, "<f8").view("<u8")])
    records = np.ascontiguousarray(records)
    checksum = comm.allreduce(int(_hashes(records).sum())) % 2**64
    sizes = {"cells": cells.global_count, "width": values.shape[1], "checksum": checksum}
    head = (MAGIC + json.dumps({"format": FORMAT} | sizes | header).encode()).ljust(HEADER_BYTES)
    partial = path.with_name(f".{path.name}.partial")
    offset = HEADER_BYTES + (comm.scan(cells.count) - cells.count) * 8 * records.shape[1]
    try:
        on_root(comm, lambda: partial.write_bytes(head))
        with together(comm), partial.open("r+b") as file:
            file.seek(offset)
            file.write(records.tobytes())
            file.flush()
            os.fsync(file.fileno())
        on_root(comm, lambda: partial.replace(path))
    except OSError as error:
        with suppress(OSError):
            partial.unlink()
        raise InputError(
            f"The checkpoint {path} could not be written: {error.strerror}. Any earlier one is "
            "kept. Free some space, or choose another folder."
        ) from error


def read(path: Path, cells: Cells) -> tuple[dict[str, Any], Array]:
    """The header, and the values of this rank's cells."""
    comm = cells.comm
    header = on_root(comm, lambda: _read_header(path))
    if header["cells"] != cells.global_count:
        raise from_another_mesh(path)
    width = header["width"] + 1
    first, end = (cells.global_count * rank // comm.size for rank in (comm.rank, comm.rank + 1))
    with together(comm):
        words = np.fromfile(
            path, "<u8", (end - first) * width, offset=HEADER_BYTES + 8 * first * width
        )
        records: np.ndarray = words.reshape(-1, width)
    if comm.allreduce(int(_hashes(records).sum())) % 2**64 != header["checksum"]:
        raise InputError(f"The checkpoint {path} is damaged. Use another, or start afresh.")

    # A record, and the cell that wants it, meet on the rank that their key names.
    keys = _keys(cells)
    (records,) = send_rows(comm, (records[:, 0] % comm.size).astype(int), records)
    wanted, ranks, places = send_rows(
        comm,
        (keys % comm.size).astype(int),
        keys,
        np.full(len(keys), comm.rank),
        np.arange(len(keys)),
    )
    with together(comm):
        if not np.array_equal(np.sort(wanted), np.sort(records[:, 0])):
            raise from_another_mesh(path)
    order = np.argsort(wanted)
    records, places = send_rows(
        comm, ranks[order], records[np.argsort(records[:, 0])], places[order]
    )
    return header, np.ascontiguousarray(records[np.argsort(places), 1:]).view("<f8")


def from_another_mesh(path: Path) -> InputError:
    return InputError(
        f"The checkpoint {path} is from another mesh. Use the mesh that it was written for, with "
        "the same scale and refinement, or start afresh."
    )


def _read_header(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            head, size = file.read(HEADER_BYTES), os.fstat(file.fileno()).st_size
    except OSError as error:
        raise InputError(
            f"The checkpoint {path} cannot be read: {error.strerror}. Check its path."
        ) from None
    if not MAGIC.startswith(head[: len(MAGIC)]):
        raise InputError(f"{path} is not a streamhhj checkpoint. Give a file that a run has saved.")
    cut_off = InputError(f"The checkpoint {path} is cut off. Use another, or start afresh.")
    if size < HEADER_BYTES:
        raise cut_off
    try:
        header = json.loads(head[len(MAGIC) :])
        if header["format"] > FORMAT:
            raise InputError(
                f"The checkpoint {path} has format {header['format']}, from a later streamhhj. "
                "Upgrade to read it."
            )
        expected = HEADER_BYTES + 8 * header["cells"] * (header["width"] + 1)
    except (json.JSONDecodeError, UnicodeError, KeyError, TypeError):
        raise InputError(
            f"The checkpoint {path} is damaged. Use another, or start afresh."
        ) from None
    if size < expected:
        raise cut_off
    return header


def _keys(cells: Cells) -> np.ndarray:
    corners = cells.corners.reshape(cells.count, cells.dim * (cells.dim + 1)) + 0.0  # no -0.0
    return _hashes(corners.astype("<f8").view("<u8"))


def _hashes(rows: np.ndarray) -> np.ndarray:
    """Chain each row through the finaliser of SplitMix64."""
    state = np.zeros(len(rows), dtype=np.uint64)
    for column in rows.T:
        state = state + column + np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    return state
