"""The map from the reference cell to straight or curved cells: x(X) = sum of nodes times basis.

`element` is `entities.geometry_element(mesh)`, and `nodes` are rows of `entities.cell_nodes(mesh)`
with the shape (cells, nodes, dim). `points` are reference coordinates: (points, dim) if all cells
share them, and otherwise (cells, points, dim).
"""

import numpy as np
from numpy.typing import NDArray

from streamhhj.mesh.entities import Element

type Array = NDArray[np.float64]

NEWTON_STEPS = 6


def positions(element: Element, nodes: Array, points: Array) -> Array:
    """The images of the points: (cells, points, dim)."""
    return _basis(element, points, 0)[0] @ nodes


def jacobians(element: Element, nodes: Array, points: Array) -> Array:
    """The derivatives dx_i / dX_j: (cells, points, i, j)."""
    gradients = _basis(element, points, 1)[1:]
    offsets = nodes - nodes[:, :1]  # no digits are lost far from the origin
    return np.stack([along_axis @ offsets for along_axis in gradients], axis=-1)


def barycentric(points: Array) -> Array:
    """From reference coordinates (..., dim) to barycentric ones (..., dim + 1)."""
    return np.concatenate([1 - points.sum(axis=-1, keepdims=True), points], axis=-1)


def pull_back(element: Element, nodes: Array, x: Array) -> Array:
    """The reference coordinates of one point for each cell: from (cells, dim) to (cells, dim).

    On curved cells, Newton's method starts from the straight cell. The result is NaN where it
    does not settle, or where the point is far outside.
    """
    dim = x.shape[1]
    x, nodes = x - nodes[:, 0], nodes - nodes[:, :1]
    edges = nodes[:, 1 : dim + 1].swapaxes(1, 2)
    points = np.linalg.solve(edges, x[..., None])[..., 0]
    if element.degree == 1:
        return points

    result = np.full_like(points, np.nan)
    active = np.arange(len(points))
    for _ in range(NEWTON_STEPS):
        active = active[barycentric(points[active]).min(axis=1) > -0.5]
        guess = points[active, None]
        residual = x[active] - positions(element, nodes[active], guess)[:, 0]
        jacobian = jacobians(element, nodes[active], guess)[:, 0]
        regular = np.linalg.det(jacobian) != 0
        active = active[regular]
        step = np.linalg.solve(jacobian[regular], residual[regular, :, None])[..., 0]
        points[active] += step
        settled = np.abs(step).max(axis=1) < 1e-8
        result[active[settled]] = points[active[settled]]
        active = active[~settled]
    return result


def _basis(element: Element, points: Array, derivatives: int) -> Array:
    """The shape functions and their derivatives: (derivatives, [cells,] points, nodes)."""
    dim = points.shape[-1]
    shape = (1 + dim * derivatives, *points.shape[:-1], element.dim)
    if points.size == 0:
        return np.empty(shape)
    flat = np.ascontiguousarray(points.reshape(-1, dim))
    return element.tabulate(derivatives, flat).reshape(shape)
