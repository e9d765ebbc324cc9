"""Evenly spaced points of the reference simplex, and the small simplices between them."""

import functools
import itertools

import basix
import numpy as np
from numpy.typing import NDArray

type Array = NDArray[np.floating]

_SIMPLEX = {1: basix.CellType.interval, 2: basix.CellType.triangle, 3: basix.CellType.tetrahedron}


@functools.cache
def lagrange(dim: int, degree: int) -> basix.finite_element.FiniteElement:
    """The Lagrange element with evenly spaced nodes."""
    variant = basix.LagrangeVariant.equispaced
    return basix.create_element(basix.ElementFamily.P, _SIMPLEX[dim], degree, variant)


def lattice(dim: int, degree: int) -> Array:
    """(nodes, dim): the nodes of that element, in Basix's order, so with the vertices first."""
    return np.array(lagrange(dim, degree).points)


def barycentric(points: Array) -> Array:
    """(..., dim + 1), of reference points (..., dim)."""
    return np.concatenate([1 - points.sum(axis=-1, keepdims=True), points], axis=-1)


def lagrange_values(degree: int, points: Array) -> Array:
    """(..., nodes): the basis of `lagrange` at reference points (..., dim).

    The function of the node with barycentric coordinates a / degree is the product of the binomial
    coefficients C(degree lambda_i, a_i). At many points that is several times faster than Basix.
    """
    dim = points.shape[-1]
    scaled = degree * np.moveaxis(barycentric(points), -1, 0).copy()  # (dim + 1, ...)
    binomials = [np.ones_like(scaled)]
    for n in range(degree):
        binomials.append(binomials[-1] * (scaled - n) / (n + 1))
    nodes = np.rint(degree * barycentric(lattice(dim, degree))).astype(int)
    values = np.ones((len(nodes), *points.shape[:-1]))
    for value, node in zip(values, nodes, strict=True):
        for vertex in np.flatnonzero(node):
            value *= binomials[node[vertex]][vertex]
    return np.moveaxis(values, 0, -1)


def nearest_node(degree: int, points: Array) -> NDArray[np.integer]:
    """The number in `lattice` of each of the points (..., dim)."""
    nodes = lattice(points.shape[-1], degree)
    return np.abs(points[..., None, :] - nodes).sum(axis=-1).argmin(axis=-1)


@functools.cache
def subdivision(dim: int, parts: int) -> Array:
    """(parts^dim, dim + 1, dim): the vertices of simplices that fill the reference one.

    This is Freudenthal's rule: walk along the edges of each small cube within
    x_1 >= ... >= x_dim, and shear that region onto the reference simplex. All are positively
    oriented, and a facet is divided in the same way whatever the order of its vertices.
    """
    simplices = []
    for corner in itertools.product(range(parts), repeat=dim):
        for steps in itertools.permutations(np.eye(dim)):
            walk = np.cumsum([np.array(corner), *steps], axis=0)
            vertices = -np.diff(walk, axis=1, append=0) / parts
            if vertices.min() < 0:
                continue
            if np.linalg.det(vertices[1:] - vertices[0]) < 0:
                vertices[[0, 1]] = vertices[[1, 0]]
            simplices.append(vertices)
    return np.array(simplices)
