"""The extent of a set of vertices, and how far a file's format may have rounded a mesh's."""

import numpy as np
from mpi4py import MPI

from streamhhj.discretisation.basis import Array
from streamhhj.discretisation.cells import Cells
from streamhhj.discretisation.halo import send_rows
from streamhhj.parallel import total

# The relative error of six significant digits, the default of C and C++. Float32 has 6e-8.
_SIX_DIGITS = 5e-6
# Rounded values lie on a grid. Refinement, or the next lower decade, makes it this much finer.
_FINER_GRID = 32
# Moving a rounded mesh hides its grid. Of each axis's extent and of the diameter, these remain.
_OF_EXTENT, _OF_DIAMETER = 1e-6, 2e-7
_LARGEST = 1e-2  # of the diameter


def bounding_box(comm: MPI.Comm, points: Array) -> tuple[Array, Array]:
    """The least and greatest coordinates (dim,) of all ranks' points (..., dim). Collective."""
    points = points.reshape(-1, points.shape[-1])
    low = total(comm, points.min(axis=0, initial=np.inf), MPI.MIN)
    high = total(comm, points.max(axis=0, initial=-np.inf), MPI.MAX)
    return low, high


def describe_box(comm: MPI.Comm, points: Array) -> str:
    """Words such as "x 0 to 1, y 2 to 3" for all ranks' points (..., dim). Collective."""
    low, high = bounding_box(comm, points)
    spans = [f"{'xyz'[axis]} {low[axis]:.6g} to {high[axis]:.6g}" for axis in range(len(low))]
    return ", ".join(spans)


def rounding_bound(cells: Cells) -> Array:
    """A generous bound (dim,) on the error in each coordinate of the boundary. Collective.

    A mesh does not record its precision, so this assumes the worst of the usual formats, as far
    as the coordinates do not disprove it. That matters far from the origin, where six digits of
    a map coordinate would be metres.
    """
    comm, cells = cells.comm, cells.unglued
    facets = cells.facets[cells.sharing[cells.facets] == 1]
    points = cells.points[np.unique(cells.facet_vertices[facets])]  # (vertices, dim)
    low, high = bounding_box(comm, points)
    magnitudes = np.maximum(abs(low), abs(high))
    gaps = [_finest_gap(comm, abs(points[:, axis]), magnitudes[axis]) for axis in range(cells.dim)]

    significant_digits = np.minimum(_SIX_DIGITS * magnitudes, _FINER_GRID * np.array(gaps))
    stored = np.maximum(significant_digits, _error_of_fixed_decimals(comm, points))
    moved = _OF_EXTENT * (high - low) + _OF_DIAMETER * cells.diameter
    return np.minimum(stored + moved, _LARGEST * cells.diameter)


def _finest_gap(comm: MPI.Comm, values: Array, largest: float) -> float:
    """The least difference, beyond round-off, among all ranks' values above `largest` / 2."""
    values = np.unique(values[values >= largest / 2])
    # Sort over the ranks: each takes an interval, and the least value of the ones above.
    position = 2 * values / largest - 1  # from 0 to 1
    ranks = np.clip((position * comm.size).astype(int), 0, comm.size - 1)
    (mine,) = send_rows(comm, ranks, values)
    firsts = comm.allgather(mine.min(initial=2 * largest))
    following = min(firsts[comm.rank + 1 :], default=2 * largest)
    gaps = np.diff(np.unique(np.append(mine, following)))
    finest = gaps[gaps > 1e-12 * largest].min(initial=largest)
    return comm.allreduce(float(finest), op=MPI.MIN)


def _error_of_fixed_decimals(comm: MPI.Comm, points: Array) -> float:
    """Half of the last place, if all ranks' points have 5 to 12 decimals; otherwise zero.

    With fewer they are taken for round numbers, not rounded ones.
    """
    places = np.arange(4, 13)
    remainders = []
    for place in places:
        units = points * 10.0**place
        remainders.append(abs(units - np.rint(units)).max(initial=0))
    enough = places[total(comm, remainders, MPI.MAX) < 1e-3]
    if not len(enough) or enough[0] == places[0]:
        return 0.0
    return 0.5 / 10.0 ** enough[0]
