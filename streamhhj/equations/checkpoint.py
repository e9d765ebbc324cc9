"""Checkpoints, which any number of ranks writes and reads in parallel.

There is one record for each cell, in any order: a key, which is the hash of the cell's sorted
vertices, and then the cell's values as doubles. `checkpoint_file` has the format of the file.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from streamhhj.discretisation.basis import Array, Basis
from streamhhj.discretisation.cells import Cells
from streamhhj.discretisation.halo import send_rows
from streamhhj.equations import checkpoint_file
from streamhhj.equations.checkpoint_file import Header, Words
from streamhhj.errors import InputError
from streamhhj.parallel import together


@dataclass(frozen=True)
class Saved:
    """A run after `index` steps of the length `step`."""

    time: float
    index: int
    step: float
    load: Array  # (cells, load size), of the last step
    now: Array  # (cells, size) unknowns
    before: Array  # those of the step before


def save(path: Path, cells: Cells, basis: Basis, saved: Saved) -> None:
    """Write a run. A cell's values are its volume, its load, and the two velocities.

    They are Legendre coefficients, which do not depend on the choice of bubbles.
    """
    functionals = basis.functionals.reshape(basis.load_size, -1)
    columns = [cells.volumes[:, None], saved.load @ functionals]
    for unknowns in (saved.now, saved.before):
        columns.append(unknowns @ basis.coefficients[: basis.size])
        columns.append(unknowns[:, basis.tangential.ravel()])
    header = {"degree": basis.degree, "time": saved.time, "index": saved.index, "step": saved.step}
    write(path, cells, header, np.hstack(columns))


def load(path: Path, cells: Cells, basis: Basis) -> Saved:
    """What `save` wrote, unless that was for another mesh or degree."""
    header, values = read(path, cells)
    with together(cells.comm):
        if not np.allclose(values[:, 0], cells.volumes, rtol=1e-9, atol=0):
            raise from_another_mesh(path)
    if header["degree"] != basis.degree:
        raise InputError(
            f"The checkpoint {path} has degree {header['degree']}, not {basis.degree}. "
            "Use that degree, or start afresh."
        )
    width = basis.dim * basis.scalars
    moments, velocities = np.split(values[:, 1:], [width], axis=1)
    functionals = basis.functionals[: basis.size].reshape(basis.size, -1)
    levels = []
    for velocity in np.split(velocities, 2, axis=1):
        unknowns = velocity[:, :width] @ functionals.T
        unknowns[:, basis.tangential.ravel()] = velocity[:, width:]
        levels.append(unknowns)
    cell_loads = moments @ basis.coefficients.T
    return Saved(header["time"], header["index"], header["step"], cell_loads, *levels)


def write(path: Path, cells: Cells, header: Header, values: Array) -> None:
    """Write (cells, width) values. The file appears whole and verified, or not at all."""
    words = np.ascontiguousarray(values, "<f8").view("<u8")
    records = np.column_stack([_keys(cells), words])
    checkpoint_file.write(cells.comm, path, header, records)


def read(path: Path, cells: Cells) -> tuple[Header, Array]:
    """The header, and the values of this rank's cells, (cells, width)."""
    comm = cells.comm
    header = checkpoint_file.read_header(comm, path)
    if header["cells"] != cells.global_count:
        raise from_another_mesh(path)
    records = checkpoint_file.read_records(comm, path, header)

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
    records = records[np.argsort(records[:, 0])]
    order = np.argsort(wanted)
    with together(comm):
        if not np.array_equal(wanted[order], records[:, 0]):
            raise from_another_mesh(path)
    records, places = send_rows(comm, ranks[order], records, places[order])
    words = records[np.argsort(places), 1:]
    return header, np.ascontiguousarray(words).view("<f8")


def from_another_mesh(path: Path) -> InputError:
    return InputError(
        f"The checkpoint {path} is from another mesh. Use the mesh that it was written for, with "
        "the same scale and refinement, or start afresh."
    )


def _keys(cells: Cells) -> Words:
    corners = cells.corners.reshape(cells.count, cells.dim * (cells.dim + 1)) + 0.0  # no -0.0
    return checkpoint_file.hashes(corners.astype("<f8").view("<u8"))
