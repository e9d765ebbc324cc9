"""Rectangles and boxes, split into simplices as DOLFINx splits its unit square and cube."""

from collections.abc import Sequence
from math import prod
from numbers import Integral, Real
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from streamhhj.errors import InputError
from streamhhj.mesh import entities, refinement, rows
from streamhhj.mesh.arrays import Arrays
from streamhhj.mesh.build import distribute
from streamhhj.mesh.domain import Domain

SIDES = ("left", "right", "bottom", "top", "back", "front")

# Bit a of a corner's number is its offset along axis a.
_SIMPLICES = {
    2: [[0, 1, 3], [0, 2, 3]],
    3: [[0, 1, 3, 7], [0, 1, 7, 5], [0, 5, 7, 4], [0, 3, 2, 7], [0, 6, 4, 7], [0, 2, 6, 7]],
}


def box(
    size: Sequence[float],
    cells: Sequence[int],
    *,
    perturb: float = 0.0,
    scale: float = 1.0,
    refine: int = 0,
    periodic: Any = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """Mesh the rectangle or box from the origin to `size`. Collective.

    The sides have the tags 1, 2, ... and the names left, right (x), bottom, top (y), and
    back, front (z).

    Args:
        size: Two or three lengths.
        cells: The number of intervals along each axis.
        perturb: Moves each coordinate of the interior vertices at random by up to this fraction
            of an interval, in the same way in each run and on any number of ranks.
        scale: Multiplies the coordinates.
        refine: How many times to halve every edge, after the vertices are moved.
        periodic: The axes along which opposite sides are joined, as for `Domain.periodic`.
        comm: The ranks that share the mesh.
    """
    _check(size, cells, perturb)
    refinement.check_options(scale, refine)
    dim = len(size)
    bricks = prod(map(int, cells))
    refinement.check_size(comm, dim, bricks * len(_SIMPLICES[dim]), refine)

    counts = np.array(cells, dtype=np.int64)
    numbers, lattice = lattice_points(comm, counts)
    interior = ((lattice > 0) & (lattice < counts)).all(axis=1, keepdims=True)
    shift = perturb * interior * _noise(numbers[:, None] * dim + np.arange(dim))
    points = (lattice + shift) / counts * np.array(size, dtype=np.float64)

    origins = _unravel(_my_numbers(comm, bricks), counts)  # (bricks, dim)
    offsets, simplices = _corner_offsets(dim), split_bricks(origins, counts)

    facets = []
    corners = entities.facet_corners(dim)
    for axis in range(dim):
        for end in (0, 1):
            on_side = (offsets[:, corners, axis] == end).all(axis=2)  # (cells, facets)
            outer = simplices[origins[:, axis] == end * (counts[axis] - 1)]
            facets.append(outer[:, :, corners][:, on_side].reshape(-1, dim))
    tags = np.repeat(np.arange(1, 2 * dim + 1), [len(side) for side in facets])
    names = {name: (tag,) for tag, name in enumerate(SIDES[: 2 * dim], start=1)}

    arrays = Arrays(dim, points, simplices.reshape(-1, dim + 1), np.vstack(facets), tags, names)
    domain = distribute(comm, refinement.scaled(arrays, scale))
    return refinement.refined(domain if periodic is None else domain.periodic(periodic), refine)


def lattice_points(
    comm: MPI.Comm, counts: NDArray[np.int64]
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """This rank's share of the corners of `counts` bricks: numbers, and places (points, dim)."""
    numbers = _my_numbers(comm, prod(counts + 1))
    return numbers, _unravel(numbers, counts + 1)


def split_bricks(origins: NDArray[np.int64], counts: NDArray[np.int64]) -> NDArray[np.int64]:
    """The simplices (bricks, cells, vertices) of the bricks at `origins` (bricks, dim)."""
    strides = np.cumprod([1, *(counts[:-1] + 1)])
    return (origins @ strides)[:, None, None] + _corner_offsets(len(counts)) @ strides


def _corner_offsets(dim: int) -> NDArray[np.int64]:
    """(cells, vertices, dim): where in a brick the vertices of its simplices lie."""
    return (np.array(_SIMPLICES[dim])[:, :, None] >> np.arange(dim)) & 1


def _check(size: Sequence[float], cells: Sequence[int], perturb: float) -> None:
    if np.shape(size) not in ((2,), (3,)) or np.shape(cells) != np.shape(size):
        raise InputError(
            f"A box needs a size and cells with 2 entries each, or 3 each, not {size} and {cells}."
        )
    if not all(isinstance(length, Real) and 0 < length < np.inf for length in size):
        raise InputError(f"The size of a box must be positive numbers, not {size}.")
    if not all(isinstance(count, Integral) and count >= 1 for count in cells):
        raise InputError(f"The cells of a box must be whole numbers, 1 or more, not {cells}.")
    if not (isinstance(perturb, Real) and 0 <= perturb < 0.5):
        raise InputError(f"perturb must be at least 0 and below 0.5, not {perturb!r}.")


def _my_numbers(comm: MPI.Comm, count: int) -> NDArray[np.int64]:
    """This rank's even share of the numbers below `count`."""
    part = rows.share(comm, count)
    return np.arange(part.start, part.stop)


def _unravel(numbers: NDArray[np.int64], shape: NDArray[np.int64]) -> NDArray[np.int64]:
    """Lattice coordinates from running numbers, with x the fastest."""
    return np.column_stack(np.unravel_index(numbers, tuple(shape), order="F"))


def _noise(counters: NDArray[np.int64]) -> NDArray[np.float64]:
    """Uniform numbers in [-1, 1) that depend on the counter alone (the SplitMix64 generator)."""
    z = (counters.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (z ^ (z >> np.uint64(31))) / 2.0**63 - 1
