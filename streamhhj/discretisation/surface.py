"""Boundary facets, and their geometry at quadrature points.

A *slot* is `cell * sides + side`: one side of one of this rank's cells.
"""

import functools
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from streamhhj.discretisation.basis import Array, Basis, Indices, area_vector, legendre, quadrature
from streamhhj.discretisation.cells import Cells, Chunk
from streamhhj.parallel import together
from streamhhj.problem.data import Field


class Surface:
    """Values on it have the shape (components..., facets, points).

    Attributes:
        tangents: The facet map's derivatives t_i, (dim, dim - 1, ...); `cotangents` are their
            duals.
        normal: The unit normal out of the fluid.
        stretch: The area element; an integral is the mean of the integrand times this.
        bending: n . d t_i / d xi_j, the second fundamental form.
    """

    def __init__(
        self, cells: Cells, basis: Basis, slots: Indices, rule: tuple[Array, Array] | None = None
    ) -> None:
        self.cells, self.basis, self.slots = cells, basis, slots
        self.members, self.sides = np.divmod(slots, basis.sides)
        self.facets = cells.facets.ravel()[slots]
        self.outward = cells.outward.ravel()[slots]
        self.degree = basis.degree + 2  # of the expansions of data
        dim = cells.dim
        self.points, self.weights = rule or quadrature(dim - 1, 2 * self.degree + 2)
        self.table = legendre(self.degree, self.points, 1)
        shape = len(slots), len(self.points)
        self.x, self.tangents = np.zeros((dim, *shape)), np.zeros((dim, dim - 1, *shape))
        self.bending = np.zeros((dim - 1, dim - 1, *shape))
        for rows, chunk, where in self.parts(np.ones(len(slots), dtype=bool)):
            edges, geometry = basis.simplex.tangents[self.sides[rows[0]]], cells.map(chunk, where)
            self.x[:, rows] = cells.positions(chunk, where)
            self.tangents[:, :, rows] = np.einsum("ia...,ab->ib...", geometry.jacobian, edges)
            if geometry.hessian is not None:
                area = area_vector(self.tangents[:, :, rows]) * self.outward[rows, None]
                normal = np.einsum("i...,iab...->ab...", area, geometry.hessian)
                normal /= np.linalg.norm(area, axis=0)
                self.bending[:, :, rows] = np.einsum("ab...,ai,bj->ij...", normal, edges, edges)
        area = area_vector(self.tangents) * self.outward[:, None]
        self.stretch = np.linalg.norm(area, axis=0)
        self.normal = area / self.stretch

    def parts(self, chosen: NDArray[np.bool_]) -> Iterator[tuple[Indices, Chunk, Array]]:
        """The chosen facets in groups: their rows, their cells, and the points in those."""
        for side in np.unique(self.sides[chosen]):
            where = self.basis.simplex.on_facet(side, self.points)
            rows = np.flatnonzero(chosen & (self.sides == side))
            for chunk in self.cells.chunks(len(where), self.members[rows]):
                yield rows[np.searchsorted(self.members[rows], chunk.cells)], chunk, where

    @functools.cached_property
    def cotangents(self) -> Array:
        """(dim - 1, dim, facets, points)"""
        edges = self.tangents
        if self.cells.dim == 2:
            return (edges / self.stretch**2).swapaxes(0, 1)
        normal = self.normal * self.outward[:, None] / (2 * self.stretch)
        return np.array(
            [np.cross(edges[:, 1], normal, axis=0), np.cross(normal, edges[:, 0], axis=0)]
        )

    def integrals(self, values: Array | float) -> Array:
        """The integral over each facet."""
        return (values * self.stretch) @ self.weights

    def expand(self, values: Array, count: int | None = None) -> Array:
        """The first `count` Legendre coefficients on each facet."""
        return values @ (self.table[0, :count] * self.weights).T

    def evaluate(self, expansion: Array) -> Array:
        return expansion @ self.table[0, : expansion.shape[-1]]

    def blocks(self, velocity: Array) -> Array:
        """The facets' unknowns for a velocity: (facets, block)."""
        basis, scale = self.basis, self.cells.length**self.cells.dim
        flux = np.sum(velocity * self.normal, axis=0) * self.stretch * self.outward[:, None]
        along = np.einsum("ai...,i...->a...", self.cotangents, velocity) * scale
        tangential = self.expand(along, basis.tangential_moments)
        return np.hstack([self.expand(flux, basis.normal_moments), *tangential])

    def sample(self, field: Field, time: float) -> Array:
        """Evaluate a user's data. Collective."""
        native = self.cells.orders[self.cells.frames[self.members], self.sides]
        sampler = field.sampler(self.points, time)
        with together(self.cells.comm):
            values = sampler(np.column_stack([self.members, native]), self.x)
        return values
