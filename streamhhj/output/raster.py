"""Sampling fields at the pixels of a rectangle in the plane, or in a cut through a 3D mesh.

Each rank scan-converts its own cells. Along a row of pixels the barycentric coordinates of a cell
are affine, so the pixels inside it form one interval. A curved cell is widened by a bound on its
bulge, and Newton's method then finds the true reference points. Only pixels travel to rank 0.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from streamhhj.output.sampling import Array, Field, Geometry, Indices
from streamhhj.parallel import together

_TOLERANCE = 1e-7  # in barycentric coordinates
_BATCH = 16384  # pixels evaluated at once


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
        local = [self.u[columns], self.v[rows], np.full(len(rows), self.level)]
        return np.column_stack(local[: len(self.axes)]) @ self.axes


def sample(grid: Grid, fields: Sequence[Field]) -> Array | None:
    """(rows, columns, components of all fields) on rank 0, NaN outside the mesh. Collective."""
    geometry = fields[0].geometry
    pieces = []
    with together(geometry.comm):
        for cells, rows, columns, points in _located(grid, geometry):
            values = np.hstack([field(cells, points[:, None])[:, 0] for field in fields])
            pieces.append((rows * len(grid.u) + columns, values))
    gathered = geometry.comm.gather(pieces)
    if gathered is None:
        return None
    components = sum(int(np.prod(field.shape)) for field in fields)
    image = np.full((len(grid.v) * len(grid.u), components), np.nan)
    for pixels, values in (piece for pieces in gathered for piece in pieces):
        image[pixels] = values
    return image.reshape(len(grid.v), len(grid.u), components)


def _located(grid: Grid, geometry: Geometry) -> Iterator[tuple[Indices, Indices, Indices, Array]]:
    """Batches of (cell, row, column, reference point), one entry a pixel in an owned cell."""
    for chunk in geometry.chunks():
        nodes = grid.pixel_coordinates(geometry.nodes(chunk))  # (cells, nodes, dim)
        vertices = nodes[:, : geometry.dim + 1]
        inverse = np.linalg.inv(vertices[:, 1:] - vertices[:, :1])  # X = (p - p0) @ inverse
        straight = _barycentric(np.asarray(geometry.element.points))
        bulge = _barycentric((nodes - nodes[:, :1]) @ inverse) - straight
        margin = _TOLERANCE + (geometry.degree + 1) * np.abs(bulge).max(axis=(1, 2))
        owner, rows, columns, points = _scan(grid, vertices, inverse, margin)
        for start in range(0, len(owner), _BATCH):
            batch = np.arange(start, min(start + _BATCH, len(owner)))
            doubtful = batch[margin[owner[batch]] > 2 * _TOLERANCE]
            if len(doubtful):
                targets = grid.points(rows[doubtful], columns[doubtful])
                cells = chunk[owner[doubtful]]
                points[doubtful] = _pull_back(geometry, cells, targets, points[doubtful])
                batch = batch[_barycentric(points[batch]).min(axis=1) > -1e3 * _TOLERANCE]
            if len(batch):
                yield chunk[owner[batch]], rows[batch], columns[batch], points[batch]


def _scan(
    grid: Grid, vertices: Array, inverse: Array, margin: Array
) -> tuple[Indices, Indices, Indices, Array]:
    """The pixels whose barycentric coordinates in a straight cell are at least -margin."""
    centre = vertices.mean(axis=1, keepdims=True)
    widened = centre + (vertices - centre) * (1 + vertices.shape[1] * margin)[:, None, None]
    low, high = widened.min(axis=1), widened.max(axis=1)  # (cells, dim)
    off_plane = ((low[:, 2:] > 0) | (high[:, 2:] < 0)).any(axis=1)
    owner, rows = _integers(low[:, 1], np.where(off_plane, -1, high[:, 1]), len(grid.v))

    start = -vertices[owner, 0]  # (lines, dim): from vertex 0 to column 0 of the row
    start[:, 1] += rows
    origin, step = np.einsum("li,lij->lj", start, inverse[owner]), inverse[owner, 0]
    value = _barycentric(origin) + margin[owner, None]
    slope = np.column_stack([-step.sum(axis=1), step])
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        root = -value / slope
    first = np.where(slope > 0, root, -np.inf).max(axis=1)
    last = np.where(slope < 0, root, np.inf).min(axis=1)
    last[((slope == 0) & (value < 0)).any(axis=1)] = -1
    line, columns = _integers(first, last, len(grid.u))
    return owner[line], rows[line], columns, origin[line] + columns[:, None] * step[line]


def _integers(low: Array, high: Array, limit: int) -> tuple[Indices, Indices]:
    """All pairs (i, n) with low[i] <= n <= high[i] and 0 <= n < limit."""
    first = np.ceil(np.clip(low, 0, limit)).astype(np.int64)
    counts = np.maximum(np.floor(np.clip(high, -1, limit - 1)).astype(np.int64) - first + 1, 0)
    index = np.repeat(np.arange(len(counts)), counts)
    return index, np.arange(len(index)) + (first + counts - counts.cumsum())[index]


def _barycentric(points: Array) -> Array:
    return np.concatenate([1 - points.sum(axis=-1, keepdims=True), points], axis=-1)


def _pull_back(geometry: Geometry, cells: Indices, targets: Array, guess: Array) -> Array:
    """Solve x(X) = target by Newton's method; where that fails, give a point outside the cell."""
    points, active = guess.copy(), np.arange(len(cells))
    for _ in range(10):
        where = cells[active], points[active, None]
        residual = geometry.position(*where)[:, 0] - targets[active]
        change = np.linalg.solve(geometry.jacobian(*where)[:, 0], residual[..., None])[..., 0]
        points[active] = np.clip(points[active] - change, -0.5, 1.5)
        active = active[np.abs(change).max(axis=1) > 1e-4]
        if not len(active):
            break
    points[active] = -1
    return points
