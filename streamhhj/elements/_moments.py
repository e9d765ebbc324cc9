"""Quadrature, orthonormal polynomials and tables of functionals on the reference simplices."""

import basix
import numpy as np
from numpy.typing import NDArray

type Array = NDArray[np.floating]

SIMPLEX = {1: basix.CellType.interval, 2: basix.CellType.triangle, 3: basix.CellType.tetrahedron}


def quadrature(dim: int, degree: int) -> tuple[Array, Array]:
    """Points and weights on the reference simplex of that dimension."""
    points, weights = basix.make_quadrature(SIMPLEX[dim], degree)
    return np.asarray(points), np.asarray(weights)


def orthonormal(degree: int, points: Array) -> Array:
    """Orthonormal polynomials, by increasing degree: (polynomials, points). None if degree < 0."""
    if degree < 0:
        return np.zeros((0, len(points)))
    cell = SIMPLEX[points.shape[1]]
    return np.asarray(
        basix.tabulate_polynomials(basix.PolynomialType.legendre, cell, degree, points)
    )


def entities(dim: int, entity_dim: int) -> list[tuple[Array, Array]]:
    """The first vertex (dim,) and the axes (entity_dim, dim) of each sub-entity of the cell."""
    vertices = np.asarray(basix.geometry(SIMPLEX[dim]))
    return [
        (vertices[first], vertices[others] - vertices[first])
        for first, *others in basix.topology(SIMPLEX[dim])[entity_dim]
    ]


def no_functionals(dim: int, value_size: int) -> tuple[list[list[Array]], list[list[Array]]]:
    """Empty tables of points and weights, by entity, in the layout of a custom Basix element."""
    counts = [len(level) for level in basix.topology(SIMPLEX[dim])] + [0] * (3 - dim)
    points: list[list[Array]]
    weights: list[list[Array]]
    points = [[np.zeros((0, dim)) for _ in range(count)] for count in counts]
    weights = [[np.zeros((0, value_size, 0, 1)) for _ in range(count)] for count in counts]
    return points, weights


def as_functionals(weights: Array) -> Array:
    """Weights (functionals, components, points) with Basix's last axis, for derivatives."""
    return np.ascontiguousarray(weights[..., None])


def kernel(constraints: Array, rank: int) -> Array:
    """Orthonormal rows that span the null space of a matrix of known rank."""
    return np.linalg.svd(constraints)[2][rank:]
