"""Sampling fields at the pixels of a rectangle in the plane, or in a cut through a 3D mesh.

Each rank scan-converts its own cells. Along a row of pixels the barycentric coordinates of a cell
are affine, so the pixels inside it form one interval. A curved cell is widened to hold its Bezier
control points, and Newton's method then finds the reference points. Only pixels travel to rank 0.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce

import basix
import numpy as np
from numpy.typing import NDArray

from streamhhj.output.sampling import (
    Array,
    Geometry,
    Indices,
    SampledFunction,
    determinant,
    interpolated,
    solved,
)
from streamhhj.parallel import together
from streamhhj.solution.lattices import barycentric

_TOLERANCE = 1e-7  # in barycentric coordinates
_BLOCK = 16  # pixels of one cell that share its coefficients
_BATCH = 1024  # blocks evaluated at once


@dataclass(frozen=True)
class Grid:
    """Pixel (row, column) is at `(u[column], v[row], level) @ axes`; in 2D there is no level."""

    axes: Array  # (dim, dim), orthonormal rows: rightwards, upwards, normal
    u: Array  # evenly spaced
    v: Array
    level: float

    def pixel_coordinates(self, x: Array) -> Array:
        """(column, row, height above the plane) of points (..., dim)."""
        dim = len(self.axes)
        step = [self.u[1] - self.u[0], self.v[1] - self.v[0], self.u[1] - self.u[0]]
        return (x @ self.axes.T - [self.u[0], self.v[0], self.level][:dim]) / step[:dim]

    def points(self, rows: Indices, columns: Indices) -> Array:
        local = [self.u[columns], self.v[rows], np.full(rows.shape, self.level)]
        return np.stack(local[: len(self.axes)], axis=-1) @ self.axes


def sample(grid: Grid, fields: Sequence[SampledFunction]) -> Array | None:
    """(rows, columns, components of all fields) on rank 0, NaN outside the mesh. Collective."""
    geometry = fields[0].geometry
    pieces = []
    with together(geometry.comm):
        for cells, pixels, points, inside in _located(grid, geometry):
            values = interpolated(fields, cells, points)
            pieces.append(
                (pixels[inside], values.reshape(inside.size, -1).compress(inside.ravel(), 0))
            )
    gathered = geometry.comm.gather(pieces)
    if gathered is None:
        return None
    components = sum(field.size for field in fields)
    image = np.full((len(grid.v) * len(grid.u), components), np.nan)
    for pixels, values in (piece for pieces in gathered for piece in pieces):
        image[pixels] = values
    return image.reshape(len(grid.v), len(grid.u), components)


def covered(
    shape: tuple[int, int], triangles: Array, values: Array
) -> tuple[Indices, Indices, Array]:
    """Interpolate linearly over flat triangles, whose corners (triangles, 3, 2) are in pixels.

    Args:
        shape: The image's rows and columns.
        values: (triangles, 3, layers), at the corners.

    Returns:
        For each pair of a triangle and a pixel in it: their numbers, and values (layers, pairs).
    """
    edges = triangles[:, 1:] - triangles[:, :1]
    visible = np.flatnonzero(np.abs(determinant(edges)) > 1e-9)
    margin = np.full((len(visible), 3), _TOLERANCE)
    inverse = np.linalg.inv(edges[visible])
    owner, rows, columns, points = _scan(shape, triangles[visible], inverse, margin)
    owner = visible[owner]
    first, second, third = values.transpose(1, 2, 0)
    result = first.take(owner, axis=1)
    for rise, weight in zip((second - first, third - first), points.T.copy(), strict=True):
        result += rise.take(owner, axis=1) * weight
    return owner, rows * shape[1] + columns, result


def _located(grid: Grid, geometry: Geometry) -> Iterator[tuple[Indices, Indices, Array, NDArray]]:
    """Batches of blocks: (cell, pixel numbers, reference points, whether they are in the cell)."""
    straight = barycentric(np.asarray(geometry.element.points))
    bernstein = basix.create_element(
        basix.ElementFamily.P,
        geometry.element.cell_type,
        geometry.degree,
        basix.LagrangeVariant.bernstein,
    )
    to_control = np.linalg.inv(np.asarray(bernstein.tabulate(0, straight[:, 1:].copy()))[0, ..., 0])
    for chunk in geometry.chunks():
        nodes = grid.pixel_coordinates(geometry.nodes(chunk))  # (cells, nodes, dim)
        if geometry.degree == 1 and geometry.dim == 3:
            near = (nodes[..., 2].min(axis=1) < 1e-3) & (nodes[..., 2].max(axis=1) > -1e-3)
            chunk, nodes = chunk[near], nodes[near]
        vertices = nodes[:, : geometry.dim + 1]
        inverse = np.linalg.inv(vertices[:, 1:] - vertices[:, :1])  # X = (p - p0) @ inverse
        actual = barycentric((nodes - nodes[:, :1]) @ inverse)
        curved = np.abs(actual - straight).max(axis=(1, 2)) > _TOLERANCE
        margin = _TOLERANCE - (to_control @ actual).min(axis=1)  # (cells, dim + 1)
        owner, rows, columns, points = _scan((len(grid.v), len(grid.u)), vertices, inverse, margin)
        blocks = _blocks(owner)
        for start in range(0, len(blocks), _BATCH):
            batch = blocks[start : start + _BATCH]
            cells, reference = chunk[owner[batch[:, 0]]], points.take(batch, axis=0)
            inside = np.diff(batch, prepend=-1) > 0  # not the repeats that fill a block
            if (bent := curved[owner[batch[:, 0]]]).any():
                targets = grid.points(rows[batch[bent]], columns[batch[bent]])
                reference[bent], inside[bent] = _pull_back(
                    geometry, cells[bent], targets, reference[bent]
                )
            yield cells, rows[batch] * len(grid.u) + columns[batch], reference, inside


def _blocks(owner: Indices) -> Indices:
    """(blocks, _BLOCK) indices into a sorted array, each row with one owner; the last repeats."""
    counts = np.bincount(owner)
    ends = counts.cumsum()
    cell, block = _integers(0 * counts, (counts - 1) // _BLOCK, len(owner))
    first = (ends - counts)[cell] + _BLOCK * block
    return np.minimum(first[:, None] + np.arange(_BLOCK), ends[cell, None] - 1)


def _scan(
    shape: tuple[int, int], vertices: Array, inverse: Array, margin: Array
) -> tuple[Indices, Indices, Indices, Array]:
    """The pixels whose barycentric coordinates in a straight cell are at least -margin."""
    widened = vertices + (
        margin[:, None, :, None] * (vertices[:, :, None] - vertices[:, None])
    ).sum(2)
    low, high = widened.min(axis=1), widened.max(axis=1)  # (cells, dim)
    off_plane = ((low[:, 2:] > 0) | (high[:, 2:] < 0)).any(axis=1)
    owner, rows = _integers(low[:, 1], np.where(off_plane, -1, high[:, 1]), shape[0])

    start = -vertices[owner, 0]  # (lines, dim): from vertex 0 to column 0 of the row
    start[:, 1] += rows
    origin, step = np.einsum("li,lij->lj", start, inverse[owner]), inverse[owner, 0]
    value = barycentric(origin) + margin[owner]
    slope = np.column_stack([-step.sum(axis=1), step])
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        root = -value / slope
    first = np.where(slope > 0, root, -np.inf).max(axis=1)
    last = np.where(slope < 0, root, np.inf).min(axis=1)
    last[((slope == 0) & (value < 0)).any(axis=1)] = -1
    line, columns = _integers(first, last, shape[1])
    points = origin.take(line, axis=0) + columns[:, None] * step.take(line, axis=0)
    return owner[line], rows[line], columns, points


def _integers(low: NDArray, high: NDArray, limit: int) -> tuple[Indices, Indices]:
    """All pairs (i, n) with low[i] <= n <= high[i] and 0 <= n < limit."""
    first = np.ceil(np.clip(low, 0, limit)).astype(np.int64)
    counts = np.maximum(np.floor(np.clip(high, -1, limit - 1)).astype(np.int64) - first + 1, 0)
    index = np.repeat(np.arange(len(counts)), counts)
    return index, np.arange(len(index)) + (first + counts - counts.cumsum())[index]


def _pull_back(
    geometry: Geometry, cells: Indices, targets: Array, guess: Array
) -> tuple[Array, NDArray]:
    """Solve x(X) = target by Newton's method, and tell whether X was found, inside the cell."""
    points, found = guess.copy(), np.zeros(guess.shape[:2], dtype=bool)
    active = np.arange(len(cells))
    for iteration in range(10):
        where = cells[active], points[active]
        change = solved(geometry.jacobian(*where), geometry.position(*where) - targets[active])
        points[active] = new = np.clip(np.nan_to_num(where[1] - change), -0.5, 1.5)
        size = np.sqrt(np.einsum("cpi,cpi->cp", change, change))
        depth = reduce(np.minimum, [1 - new @ np.ones(geometry.dim), *new.transpose(2, 0, 1)])
        found[active] = (size < 1e-4) & (depth > -1e-4)
        settled = (size < 1e-4) | ((depth < -3 * size) & (iteration > 0))
        if not len(active := active[~settled.all(axis=1)]):
            break
    return points, found


def neighbourhood(operation: np.ufunc, image: NDArray, reach: int, outside: float) -> NDArray:
    """Reduce over the square within `reach` of each pixel. (scipy.ndimage is slow to import.)"""
    image = np.pad(image, reach, constant_values=outside)
    for _ in range(2):
        shifts = (image[i : len(image) - 2 * reach + i] for i in range(2 * reach + 1))
        image = reduce(operation, shifts).T
    return image
