"""Finding the cells that hold a point, curved ones included."""

from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np
from mpi4py import MPI

from streamhhj.discretisation.basis import Array
from streamhhj.discretisation.cells import Cells, Chunk
from streamhhj.errors import InputError
from streamhhj.solution.forces import checked_point

# How far outside, as a share of a cell, still counts as on the boundary. A curved cell only
# approximates the wall on which a user puts a probe.
MARGIN_STRAIGHT, MARGIN_CURVED = 1e-5, 1e-2

Places = list[tuple[Chunk, Array]]
_found: WeakKeyDictionary[Cells, dict[bytes, Places]] = WeakKeyDictionary()


def locate(cells: Cells, point: Sequence[float], name: str | None = None) -> Places:
    """This rank's cells that touch the point, each with its reference point. Collective."""
    label = "probe" if name is None else f"probe '{name}'"
    x, known = checked_point(point, cells.dim, label), _found.setdefault(cells, {})
    if x.tobytes() in known:
        return known[x.tobytes()]
    reference = np.einsum("ijc,cj->ci", cells.straight.inverse[..., 0], x - cells.corners[:, 0])
    candidates = []
    for cell in np.flatnonzero(_depth(reference) > np.where(cells.curved, -2, -MARGIN_STRAIGHT)):
        chunk, where = Chunk(np.array([cell]), bool(cells.curved[cell])), reference[[cell]]
        if chunk.curved:
            where = _invert(cells, chunk, x)
        if (depth := _depth(where)[0]) > -MARGIN_CURVED:
            candidates.append((min(depth, 0.0), chunk, where))
    best = cells.comm.allreduce(max((c[0] for c in candidates), default=-np.inf), op=MPI.MAX)
    if best == -np.inf:
        raise InputError(
            f"The {label} at {tuple(x.tolist())} is outside the domain. Move it into the fluid or "
            "onto a boundary facet; mind the mesh's units."
        )
    known[x.tobytes()] = [
        (chunk, where) for depth, chunk, where in candidates if depth > best - 1e-9
    ]
    return known[x.tobytes()]


def _depth(reference: Array) -> Array:
    return np.minimum(reference.min(axis=1), 1 - reference.sum(axis=1))


def _invert(cells: Cells, chunk: Chunk, x: Array) -> Array:
    """Newton's method for the reference point; one far outside if there is none near."""
    where = np.full((1, cells.dim), 1 / (cells.dim + 1))
    for _ in range(20):
        miss = x - cells.positions(chunk, where)[:, 0, 0]
        step = cells.map(chunk, where).inverse[:, :, 0, 0] @ miss
        where = where + step
        if not abs(where).max() < 3:
            break
        if abs(step).max() < 1e-9:
            return where
    return np.full_like(where, -1)
