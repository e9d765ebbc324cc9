"""Finding the cells that hold a point, or the points of a line, curved cells included."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
from mpi4py import MPI

from streamhhj.discretisation.basis import Array, Indices
from streamhhj.discretisation.cells import Cells, Chunk
from streamhhj.errors import InputError
from streamhhj.parallel import total
from streamhhj.solution.forces import checked_point
from streamhhj.solution.lattices import barycentric, lattice

# How far outside, as a share of a cell, still counts as on the boundary. A curved cell only
# approximates the wall on which a user puts a probe.
MARGIN_STRAIGHT, MARGIN_CURVED = 1e-5, 1e-2
_NEWTON_STEPS = 30


@dataclass(frozen=True)
class Place:
    """One cell, the numbers of the points that touch it, and their reference points."""

    chunk: Chunk
    numbers: Indices
    reference: Array  # (points, dim)


_probes: WeakKeyDictionary[Cells, dict[bytes, list[Place]]] = WeakKeyDictionary()
_boxes: WeakKeyDictionary[Cells, tuple[Array, Array]] = WeakKeyDictionary()


def locate(cells: Cells, point: Sequence[float], name: str | None = None) -> list[Place]:
    """This rank's cells that touch the point. Collective."""
    label = "probe" if name is None else f"probe {name!r}"
    x, known = checked_point(point, cells.dim, label), _probes.setdefault(cells, {})
    if x.tobytes() not in known:
        places = locate_along(cells, x[None])
        if not cells.comm.allreduce(len(places)):
            raise InputError(
                f"The {label} at {tuple(x.tolist())} is outside the domain. Move it into the "
                "fluid or onto a boundary facet; mind the mesh's units."
            )
        known[x.tobytes()] = places
    return known[x.tobytes()]


def locate_along(cells: Cells, x: Array) -> list[Place]:
    """This rank's cells that touch the evenly spaced points x (n, dim) of a line. Collective."""
    candidates, best = [], np.full(len(x), -np.inf)
    for cell, numbers in _near(cells, x):
        chunk = Chunk(np.array([cell]), bool(cells.curved[cell]))
        if chunk.curved:
            reference = _invert(cells, chunk, x[numbers])
        else:
            inverse = cells.straight.inverse[:, :, cell, 0]
            reference = (x[numbers] - cells.corners[cell, 0]) @ inverse.T
        depth = np.minimum(barycentric(reference).min(axis=1), 0)
        touch = depth > -(MARGIN_CURVED if chunk.curved else MARGIN_STRAIGHT)
        numbers, depth = numbers[touch], depth[touch]
        best[numbers] = np.maximum(best[numbers], depth)
        candidates.append((chunk, numbers, reference[touch], depth))

    # The margin is for points outside the mesh: a cell that holds a point beats those near it.
    best = total(cells.comm, best, MPI.MAX)
    places = []
    for chunk, numbers, reference, depth in candidates:
        if (nearest := depth > best[numbers] - 1e-9).any():
            places.append(Place(chunk, numbers[nearest], reference[nearest]))
    return places


def mean_values(
    cells: Cells,
    places: list[Place],
    shape: tuple[int, int],
    samplers: Sequence[Callable[[Chunk, Array], Array]],
) -> Array:
    """The samplers' values, of `shape` (points, components of all), NaN outside. Collective.

    Between cells, a value is the mean of theirs.
    """
    sums = np.zeros((shape[0], 1 + shape[1]))
    for place in places:
        count = len(place.numbers)
        values = [at(place.chunk, place.reference).reshape(-1, count) for at in samplers]
        sums[place.numbers] += np.vstack([np.ones(count), *values]).T
    sums = total(cells.comm, sums)
    with np.errstate(invalid="ignore"):
        return sums[:, 1:] / sums[:, :1]


def _near(cells: Cells, x: Array) -> Iterator[tuple[int, Indices]]:
    """Each cell whose box holds some of a line's points, with their numbers."""
    low, high = _bounding_boxes(cells)
    step = (x[-1] - x[0]) / max(len(x) - 1, 1)
    first, last = np.zeros(cells.count), np.full(cells.count, len(x) - 1.0)
    for axis, start in enumerate(x[0]):
        ends = np.array([low[:, axis], high[:, axis]]) - start
        if step[axis] == 0:
            last[(ends[0] > 0) | (ends[1] < 0)] = -1
        else:
            first = np.maximum(first, np.ceil((ends / step[axis]).min(axis=0)))
            last = np.minimum(last, np.floor((ends / step[axis]).max(axis=0)))
    for cell in np.flatnonzero(first <= last):
        yield int(cell), np.arange(int(first[cell]), int(last[cell]) + 1)


def _bounding_boxes(cells: Cells) -> tuple[Array, Array]:
    """The lower and upper corners, (cells, dim), with room for bulges and for the margins."""
    if cells not in _boxes:
        low, high = cells.corners.min(axis=1), cells.corners.max(axis=1)
        nodes = lattice(cells.dim, 2 * cells.geometry_degree)
        for chunk in cells.chunks(len(nodes), np.flatnonzero(cells.curved)):
            x = cells.positions(chunk, nodes)
            low[chunk.cells], high[chunk.cells] = x.min(axis=2).T, x.max(axis=2).T
        room = np.where(cells.curved, 0.1, 4 * MARGIN_STRAIGHT)[:, None] * (high - low)
        _boxes[cells] = low - room, high + room
    return _boxes[cells]


def _invert(cells: Cells, chunk: Chunk, x: Array) -> Array:
    """Newton's method for the reference points of x (n, dim); far outside where there is none.

    In a thin cell that bends by more than its thickness, the first steps lead far out of it.
    """
    reference = np.full(x.shape, 1 / (cells.dim + 1))
    settled, active = np.zeros(len(x), dtype=bool), np.arange(len(x))
    for _ in range(_NEWTON_STEPS):
        miss = x[active].T - cells.positions(chunk, reference[active])[:, 0]
        with np.errstate(all="ignore"):
            inverse = cells.map(chunk, reference[active]).inverse[:, :, 0]
            step = np.einsum("ijp,jp->pi", inverse, miss)
        reference[active] += step
        size = abs(step).max(axis=1)
        settled[active] = size < 1e-8
        active = active[(size >= 1e-8) & (size < 1e6)]
        if not len(active):
            break
    return np.where(settled[:, None], reference, -1.0)
