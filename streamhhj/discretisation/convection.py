"""Upwind convection, equal to `forms.convection`, with its derivative.

    c(u; v) = sum over cells of ((grad u) u, v) + <max(-u.n, 0) (u - u_outside), v>

Outside is the neighbour, the prescribed velocity, or at an opening u / 2: just enough that backflow
brings no energy in. Cells exchange traces through their facets, so no ghost cells are needed.
"""

from dataclasses import dataclass
from math import factorial

import numpy as np

from streamhhj.discretisation.basis import Array, Indices, legendre, quadrature
from streamhhj.discretisation.boundaries import Boundary
from streamhhj.discretisation.boundary_data import BoundaryValues
from streamhhj.discretisation.cells import Map, times
from streamhhj.discretisation.loads import tested
from streamhhj.discretisation.mass import inertia_rule
from streamhhj.discretisation.space import StreamSpace
from streamhhj.problem.conditions import Kind


@dataclass(frozen=True)
class _Part:
    """A chunk of cells, with what every evaluation needs."""

    cells: Indices
    weights: Array
    table: Array  # (1 + dim, scalars, points)
    inside: Map
    push: Array  # J / det J on the cell's boundary: (dim, dim, cells, sides * points)


class Convection:
    def __init__(self, space: StreamSpace, boundaries: list[Boundary]) -> None:
        self.space, self.boundaries = space, boundaries
        self.cells, self.basis = cells, basis = space.cells, space.basis
        self._points, self._weights = quadrature(cells.dim - 1, 3 * basis.degree - 3)
        rim = np.vstack([basis.simplex.on_facet(s, self._points) for s in range(basis.sides)])
        self._rim_table = legendre(basis.degree - 1, rim)[0]
        self._moments = legendre(basis.degree - 1, self._points)[0]
        self._parts = []
        for chunk in cells.chunks(2 * len(rim)):
            points, weights = inertia_rule(cells, basis, chunk.curved)
            table, edge = legendre(basis.degree - 1, points, 1), cells.map(chunk, rim)
            inside = cells.map(chunk, points)
            self._parts.append(_Part(chunk.cells, weights, table, inside, edge.jacobian / edge.det))
        kinds = space.kinds[cells.facets][:, :, None]
        self._own_share = np.where(kinds == Kind.OPEN, 0.5, 1.0)

    def mass(self, unknowns: Array) -> Array:
        """(u, v), as (cells, load size)."""
        load = np.empty((self.cells.count, self.basis.load_size))
        for part in self._parts:
            reference = self.basis.polynomials(unknowns[part.cells]) @ part.table[0]
            table = (part.table[0] * part.weights).T
            load[part.cells] = tested(
                self.basis, part.inside, table, part.inside.velocity(reference)
            )
        return load

    def load(self, unknowns: Array, values: BoundaryValues) -> Array:
        """c(u; v), as (cells, load size)."""
        basis = self.basis
        polynomials = basis.polynomials(unknowns)
        inflow, jump = self._on_facets(unknowns, polynomials, values)
        flux = (np.maximum(inflow, 0) * self._weights * jump).reshape(
            basis.dim, -1, self._rim_table.shape[1]
        )
        load = np.empty((self.cells.count, basis.load_size))
        for part in self._parts:
            reference, gradient = self._inside(part, polynomials)
            rate = times(gradient, reference)
            if part.inside.hessian is not None:
                rate += times(
                    np.einsum("acb...,b...->ac...", part.inside.connection, reference), reference
                )
            density = part.inside.velocity(rate) / part.inside.det
            moments = times(part.push.swapaxes(0, 1), flux[:, part.cells]) @ self._rim_table.T
            load[part.cells] = basis.load(moments)
            load[part.cells] += tested(
                basis, part.inside, (part.table[0] * part.weights).T, density
            )
        return load

    def derivative(self, unknowns: Array, values: BoundaryValues) -> tuple[Array, Indices]:
        """The Jacobian's blocks, for the functions that have values in the cell.

        Returns (cells, 1 + sides, functions, functions), for the cell itself and its neighbours,
        and those cells' global numbers, -1 where there is none.
        """
        cells, basis, dim = self.cells, self.basis, self.basis.dim
        own = basis.in_cell_unknowns
        functions, count = basis.velocity[own], len(self._points)
        polynomials = basis.polynomials(unknowns)
        inflow, jump = self._on_facets(unknowns, polynomials, values)
        upwind = np.maximum(inflow, 0) * self._weights
        switch = (inflow > 0) * self._weights * jump * -cells.outward[:, :, None]

        push = np.empty((cells.count, basis.sides, count, dim, dim))
        for part in self._parts:
            spread = np.broadcast_to(part.push, (dim, dim, len(part.cells), basis.sides * count))
            push[part.cells] = spread.transpose(2, 3, 0, 1).reshape(-1, *push.shape[1:])
        slots = np.arange(cells.facets.size).reshape(cells.facets.shape)
        first = cells.mesh.topology.index_map(dim).local_range[0]
        across = np.rint(self._across(1.0 + slots + first * basis.sides)).astype(np.int64) - 1
        other_push = self._across(push)
        traces = (functions @ self._rim_table).T.reshape(basis.sides, count, dim, -1)
        normal = np.einsum("fi,fqiu->fqu", basis.simplex.normals, traces)

        blocks = np.zeros((cells.count, 1 + basis.sides, len(own), len(own)))
        for part in self._parts:
            here = part.cells
            blocks[here, 0] = self._cell_derivative(part, polynomials, functions)
            for side in range(basis.sides):
                tests = push[here, side] @ traces[side]  # (cells, points, dim, functions)
                weight = upwind[here, side, :, None, None]
                change = weight * self._own_share[here, side, :, None, None] * tests
                change += (
                    switch[:, here, side].transpose(1, 2, 0)[..., None] * normal[side, :, None]
                )
                blocks[here, 0] += _contract(tests, change)
                other = other_push[here, side] @ traces[across[here, side] % basis.sides]
                blocks[here, 1 + side] = -_contract(tests, weight * other)
        return blocks, np.column_stack([first + np.arange(cells.count), across // basis.sides])

    def _cell_derivative(self, part: _Part, polynomials: Array, functions: Array) -> Array:
        geometry = part.inside
        reference, gradient = self._inside(part, polynomials)
        if geometry.hessian is not None:
            symmetric = geometry.connection + geometry.connection.swapaxes(1, 2)
            gradient = gradient + np.einsum("acb...,b...->ac...", symmetric, reference)
        values = (functions @ part.table[0]).T  # (points, dim, functions)
        slopes = np.einsum("uip,jpq->qjiu", functions, part.table[1:])
        change = gradient.transpose(2, 3, 0, 1) @ values
        change += np.einsum("jcq,qjiu->cqiu", reference, slopes, optimize=True)
        metric = np.einsum("ki...,kj...->ij...", geometry.jacobian, geometry.jacobian)
        metric = metric * part.weights / (geometry.det * abs(geometry.det) * factorial(len(metric)))
        return _contract(values[None], metric.transpose(2, 3, 0, 1) @ change)

    def _inside(self, part: _Part, polynomials: Array) -> tuple[Array, Array]:
        """The reference velocity and its gradient."""
        values = polynomials[:, None, part.cells] @ part.table
        return values[:, 0], values[:, 1:]

    def _on_facets(
        self, unknowns: Array, polynomials: Array, values: BoundaryValues
    ) -> tuple[Array, Array]:
        """-u.n times the area, (cells, sides, points); and u - u_outside, (dim, ...)."""
        cells, basis = self.cells, self.basis
        inflow = -cells.outward[:, :, None] * (unknowns[:, basis.normal] @ self._moments)
        trace = np.empty((basis.dim, cells.count, self._rim_table.shape[1]))
        for part in self._parts:
            trace[:, part.cells] = times(part.push, polynomials[:, part.cells] @ self._rim_table)
        trace = trace.reshape(basis.dim, *inflow.shape)
        jump = self._own_share * trace - np.moveaxis(self._across(np.moveaxis(trace, 0, 2)), 2, 0)
        for boundary in self.boundaries:
            if boundary.name in values.expansions:
                surface = boundary.surface
                given = values.expansions[boundary.name] @ legendre(surface.degree, self._points)[0]
                jump[:, surface.members, surface.sides] -= given
        return inflow, jump

    def _across(self, values: Array) -> Array:
        """For (cells, sides, ...), the neighbour's values at each side; zero at the boundary."""
        cells = self.cells
        facing = (cells.outward > 0).astype(np.intp)
        both = np.zeros((cells.facet_halo.size, 2, *values.shape[2:]))
        both[cells.facets, facing] = values
        return cells.facet_halo.sum(both)[cells.facets, 1 - facing]


def _contract(tests: Array, trials: Array) -> Array:
    """Sum (cells, points, dim, functions) pairs over points and components."""
    left, right = (a.reshape(len(a), -1, a.shape[-1]) for a in (tests, trials))
    return left.swapaxes(1, 2) @ right
