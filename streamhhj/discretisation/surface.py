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
    """Some facets, with a quadrature rule. Values have the shape (components..., facets, points).

    Args:
        cells: The mesh's cells.
        basis: The reference cell's functions.
        slots: The facets, sorted. A *row* is an index into these.
        rule: Points (points, dim - 1) on the reference facet, and weights that sum to one.

    Attributes:
        members, sides, facets: Each row's cell, its side of that cell, and its facet.
        outward: 1 where the facet's own normal points out of the fluid, and otherwise -1.
        degree: That of the Legendre expansions of data.
        table: Those polynomials and their first derivatives, (dim, polynomials, points).
        x: The positions, (dim, facets, points).
        tangents: The facet map's derivatives t_i, (dim, dim - 1, ...); `cotangents` are their
            duals.
        normal: The unit normal out of the fluid.
        stretch: The area element; an integral is the mean of the integrand times this.
        bending: n . d t_i / d xi_j, the second fundamental form, (dim - 1, dim - 1, ...).
    """

    def __init__(
        self, cells: Cells, basis: Basis, slots: Indices, rule: tuple[Array, Array] | None = None
    ) -> None:
        dim = cells.dim
        self.cells, self.basis, self.slots = cells, basis, slots
        self.members, self.sides = np.divmod(slots, basis.sides)
        self.facets = cells.facets[self.members, self.sides]
        self.outward = cells.outward[self.members, self.sides]
        self.degree = basis.degree + 2
        self.points, self.weights = rule or quadrature(dim - 1, 2 * self.degree + 2)
        self.table = legendre(self.degree, self.points, 1)

        shape = len(slots), len(self.points)
        self.x = np.zeros((dim, *shape))
        self.tangents = np.zeros((dim, dim - 1, *shape))
        self.bending = np.zeros((dim - 1, dim - 1, *shape))
        for rows, chunk, points in self.parts(np.ones(len(slots), dtype=bool)):
            self._fill_geometry(rows, chunk, points)
        area = area_vector(self.tangents) * self.outward[:, None]
        self.stretch = np.linalg.norm(area, axis=0)
        self.normal = area / self.stretch

    def parts(self, chosen: NDArray[np.bool_]) -> Iterator[tuple[Indices, Chunk, Array]]:
        """The facets that `chosen` (facets,) marks, in groups that are one side of their cells.

        Yields each group's rows, its cells, and the rule's points (points, dim) in those cells.
        """
        for side in np.unique(self.sides[chosen]):
            points = self.basis.simplex.on_facet(side, self.points)
            rows = np.flatnonzero(chosen & (self.sides == side))
            members = self.members[rows]
            for chunk in self.cells.chunks(len(points), members):
                yield rows[np.searchsorted(members, chunk.cells)], chunk, points

    @functools.cached_property
    def cotangents(self) -> Array:
        """The vectors c_i in the facet with c_i . t_j = delta_ij: (dim - 1, dim, ...)."""
        if self.cells.dim == 2:
            return (self.tangents / self.stretch**2).swapaxes(0, 1)
        first, second = self.tangents.swapaxes(0, 1)
        # (t_0 x t_1) / |t_0 x t_1|^2
        dual_normal = self.normal * self.outward[:, None] / (2 * self.stretch)
        return np.array(
            [np.cross(second, dual_normal, axis=0), np.cross(dual_normal, first, axis=0)]
        )

    def normal_part(self, vectors: Array) -> Array:
        """The outward component (facets, points) of vectors (dim, facets, points)."""
        return np.sum(vectors * self.normal, axis=0)

    def integrals(self, values: Array | float) -> Array:
        """The integral (..., facets) over each facet of values (..., facets, points)."""
        return (values * self.stretch) @ self.weights

    def expand(self, values: Array, count: int | None = None) -> Array:
        """The first `count` Legendre coefficients (..., count) of values (..., points)."""
        return values @ (self.table[0, :count] * self.weights).T

    def evaluate(self, expansion: Array) -> Array:
        """The values (..., points) of the first Legendre coefficients (..., count)."""
        return expansion @ self.table[0, : expansion.shape[-1]]

    def blocks(self, velocity: Array) -> Array:
        """The facets' unknowns (facets, block) for a velocity (dim, facets, points)."""
        flux = self.normal_part(velocity) * self.stretch * self.outward[:, None]
        along = np.einsum("ai...,i...->a...", self.cotangents, velocity)
        along *= self.cells.length**self.cells.dim
        normal_moments = self.expand(flux, self.basis.normal_moments)
        tangential_moments = self.expand(along, self.basis.tangential_moments)
        return np.hstack([normal_moments, *tangential_moments])

    def work(self, traction: Array) -> Array:
        """<traction, v> for each unknown (facets, block) of a traction (dim, facets, points)."""
        across = self.normal_part(traction) * self.outward[:, None]
        along = np.einsum("ia...,i...->a...", self.tangents, traction)
        along *= self.stretch / self.cells.length**self.cells.dim
        normal_moments = self.expand(across, self.basis.normal_moments)
        tangential_moments = self.expand(along, self.basis.tangential_moments)
        return np.hstack([normal_moments, *tangential_moments])

    def sample(self, field: Field, time: float) -> Array:
        """A user's data at this time: (components, facets, points). Collective."""
        native_sides = self.cells.orders[self.cells.frames[self.members], self.sides]
        sampler = field.sampler(self.points, time)
        with together(self.cells.comm):
            values = sampler(np.column_stack([self.members, native_sides]), self.x)
        return values

    def _fill_geometry(self, rows: Indices, chunk: Chunk, points: Array) -> None:
        """Set `x`, `tangents` and `bending` for one group of `parts`."""
        edges = self.basis.simplex.tangents[self.sides[rows[0]]]  # (dim, dim - 1)
        geometry = self.cells.map(chunk, points)
        self.x[:, rows] = self.cells.positions(chunk, points)
        self.tangents[:, :, rows] = np.einsum("ia...,ab->ib...", geometry.jacobian, edges)
        if geometry.hessian is None:
            return
        area = area_vector(self.tangents[:, :, rows]) * self.outward[rows, None]
        normal = area / np.linalg.norm(area, axis=0)
        normal_hessian = np.einsum("i...,iab...->ab...", normal, geometry.hessian)
        self.bending[:, :, rows] = np.einsum("ab...,ai,bj->ij...", normal_hessian, edges, edges)
