"""The surface in which a plane cuts the cells, as patches in their reference coordinates.

In a straight cell the cut is a polygon. A curved cell is first divided; the polygons in its parts
are then bent onto the plane, by moving their Lagrange nodes. A node on a facet moves within that
facet, and alike from both sides, so the patches leave no gap: the flux through them is exact.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from streamhhj.discretisation.basis import Array, Indices, area_vector
from streamhhj.discretisation.cells import Cells, Chunk
from streamhhj.parallel import total
from streamhhj.solution.lattices import (
    barycentric,
    lagrange_values,
    lattice,
    nearest_node,
    subdivision,
)

_PARTS, _PATCH_DEGREE = 4, 3  # of an edge of a curved cell; and of the patches in it
_SECANT_STEPS = 8


@dataclass(frozen=True)
class CutPieces:
    """Triangles, or segments in 2D, each a polynomial map of one degree into its cell.

    Attributes:
        cells: (patches,), all straight or all curved.
        nodes: (patches, nodes, dim): the reference points of the maps' Lagrange nodes.
        side: (patches,): +1 if the map's area vector points to the positive side, else -1.
        share: (patches,): a half where the other side counts the same patch, else one.
    """

    cells: Indices
    curved: bool
    degree: int
    nodes: Array
    side: Array
    share: Array


def plane_patches(cells: Cells, point: Array, normal: Array) -> Iterator[CutPieces]:
    """The cut of this rank's cells by the plane through `point` with the unit `normal`.

    Collective.
    """
    dim = cells.dim
    tolerance = _tolerance(cells, point, normal)
    for chunk in cells.chunks(64):
        parts = _PARTS if chunk.curved else 1
        heights = _heights(cells, chunk, lattice(dim, parts), point, normal)
        heights[abs(heights) < tolerance] = 0
        simplices = subdivision(dim, parts)
        near = (heights.min(axis=1) <= 0) & (heights.max(axis=1) >= 0)
        if not near.any():
            continue
        chunk = Chunk(chunk.cells[near], chunk.curved)
        heights = heights[near][:, nearest_node(parts, simplices)]  # (cells, simplices, vertices)
        rows, pieces, corners, is_facet = _polygons(heights)
        if not len(rows):
            continue

        heights, vertices = heights[rows, pieces], simplices[pieces]
        degree = _PATCH_DEGREE if chunk.curved else 1
        # (patches, nodes, vertices)
        weights: Array = barycentric(lattice(dim - 1, degree)) @ corners
        if chunk.curved:
            level = _heights(cells, chunk, lattice(dim, cells.geometry_degree), point, normal)
            weights = _bent(weights, heights, vertices, level[rows], cells.geometry_degree)
        rise = heights[:, 1:] - heights[:, :1]
        ahead = np.linalg.solve(vertices[:, 1:] - vertices[:, :1], rise[..., None])[..., 0]
        members = chunk.cells[rows]
        corners = corners @ vertices
        side = np.sign(np.sum(area_vectors(corners) * ahead, axis=1))
        share = np.where(is_facet, _facet_share(cells, members, corners), 1.0)
        yield CutPieces(members, chunk.curved, degree, weights @ vertices, side, share)


def area_vectors(corners: Array) -> Array:
    """(facets, dim): normal times area, from the `corners` (facets, dim, dim)."""
    return area_vector((corners[:, 1:] - corners[:, :1]).transpose(2, 1, 0)).T


def _tolerance(cells: Cells, point: Array, normal: Array) -> float:
    """How near a vertex must be to count as in the plane.

    A flat inlet that was stored in single precision is not quite flat, and must not be half missed.
    """
    round_off = 1e-14 * (abs(cells.centre) + cells.diameter + abs(point)) @ abs(normal)
    thickness = np.ptp(cells.corners @ normal, axis=1).min(initial=np.inf)
    thinnest = float(total(cells.comm, thickness, MPI.MIN))
    return max(float(round_off), min(2e-7 * cells.diameter, 1e-3 * thinnest))


def _heights(cells: Cells, chunk: Chunk, points: Array, origin: Array, normal: Array) -> Array:
    """(cells, points): the signed distance from the plane."""
    return np.tensordot(normal, cells.positions(chunk, points) - origin[:, None, None], 1)


def _polygons(heights: Array) -> tuple[Indices, Indices, Array, Array]:
    """Where linear functions vanish, from their values (cells, simplices, vertices).

    Returns:
        For each triangle or segment: its cell and its simplex; the barycentric coordinates of its
        corners, (patches, dim, vertices); and whether it is a facet of the simplex.
    """
    count = heights.shape[-1]
    unit, signs = np.eye(count), np.sign(heights)
    empty = np.zeros(0, dtype=int)
    found = [(empty, empty, np.zeros((0, count - 1, count)), np.zeros(0, dtype=bool))]
    for pattern in itertools.product((-1, 0, 1), repeat=count):
        below, on, above = ([v for v in range(count) if pattern[v] == s] for s in (-1, 0, 1))
        if len(on) + len(below) * len(above) < count - 1 or len(on) == count:
            continue
        rows, pieces = np.nonzero((signs == pattern).all(axis=-1))
        values = heights[rows, pieces]
        corners = [np.tile(unit[vertex], (len(rows), 1)) for vertex in on]
        for low, high in itertools.product(below, above):
            along = (values[:, low] / (values[:, low] - values[:, high]))[:, None]
            corners.append((1 - along) * unit[low] + along * unit[high])
        is_facet = np.full(len(rows), len(on) == count - 1)
        for first in range(len(corners) - count + 2):  # a quadrilateral is two triangles
            triangle = np.stack(corners[first : first + count - 1], axis=1)
            found.append((rows, pieces, triangle, is_facet))
    rows, pieces, triangles, is_facet = map(np.concatenate, zip(*found, strict=True))
    return rows, pieces, triangles, is_facet


def _bent(weights: Array, heights: Array, vertices: Array, level: Array, degree: int) -> Array:
    """Move nodes onto the plane, by shifting weight between the vertices below it and above it.

    Args:
        weights: (patches, nodes, vertices): the nodes' barycentric coordinates in their simplex.
        heights, vertices: (patches, vertices) and (patches, vertices, dim): of those simplices.
        level: (patches, nodes of the cell): the height, as a Lagrange polynomial of `degree`.
    """
    below, above = weights * (heights < 0)[:, None], weights * (heights > 0)[:, None]
    lower, upper = below.sum(axis=2, keepdims=True), above.sum(axis=2, keepdims=True)
    movable = (lower > 0) & (upper > 0)
    direction = movable * (
        above / np.where(movable, upper, 1) - below / np.where(movable, lower, 1)
    )

    def height(shift: Array) -> Array:
        return lagrange_values(degree, (weights + shift * direction) @ vertices) @ level[..., None]

    shift, value = np.zeros_like(lower), height(np.zeros_like(lower))
    slope = np.where(movable, direction @ heights[..., None], 1)
    for _ in range(_SECANT_STEPS):
        moved = np.clip(shift - value / slope, -upper, lower)
        step, new_value = moved - shift, height(moved)
        is_sound = (abs(step) > 1e-10) & ((new_value - value) * step > 0)
        np.divide(new_value - value, step, out=slope, where=is_sound)
        shift, value = moved, new_value
    return weights + shift * direction


def _facet_share(cells: Cells, members: Indices, corners: Array) -> Array:
    """Of patches along facets, with `corners` (patches, dim, dim): one on the boundary alone."""
    on_side = abs(barycentric(corners)).max(axis=1) < 1e-12  # (patches, sides)
    is_exterior = cells.unglued.sharing[cells.unglued.facets[members]] == 1
    return np.where((on_side & is_exterior).any(axis=1), 1.0, 0.5)
