"""Norms of a flow, and of its difference from an exact one."""

import numpy as np

from streamhhj.discretisation.basis import Array, Basis, legendre, quadrature
from streamhhj.discretisation.cells import Cells
from streamhhj.discretisation.geometry import Map
from streamhhj.discretisation.loads import sample
from streamhhj.parallel import together, total
from streamhhj.problem.data import Field
from streamhhj.solution.fields import CellFields


def velocity_with_gradient(
    basis: Basis, polynomials: Array, geometry: Map, points: Array
) -> tuple[Array, Array]:
    values = polynomials[:, None] @ legendre(basis.degree - 1, points, 1)
    return geometry.velocity(values[:, 0]), geometry.velocity_gradient(values[:, 0], values[:, 1:])


def square_integral(values: Array, measure: Array) -> float:
    values = values.reshape(-1, *values.shape[-2:])
    return float(np.sum(np.einsum("icq,icq->cq", values, values) * measure))


def velocity_norms(cells: Cells, basis: Basis, polynomials: Array) -> tuple[float, float]:
    """|u|, and |div u| / |grad u|. For uniform flow's sake, |grad u| is at least |u| / diameter."""
    squares = np.zeros(3)
    for chunk in cells.chunks(4 * basis.scalars):
        points, weights = _rule(cells, basis, chunk.curved)
        geometry = cells.map(chunk, points)
        u, gradient = velocity_with_gradient(basis, polynomials[:, chunk.cells], geometry, points)
        measure = geometry.measure(weights)
        squares += [square_integral(v, measure) for v in (u, gradient, np.trace(gradient))]
    size, slope, divergence = np.sqrt(total(cells.comm, squares)).tolist()
    return size, divergence / max(slope, size / cells.diameter) if size else 0.0


def dissipations(fields: CellFields) -> tuple[float, float]:
    """The integrals of mu grad u : grad u and of 2 mu eps(u) : eps(u), from the stress."""
    cells, material, squares = fields.cells, fields.model.material, np.zeros(2)
    for chunk in cells.chunks(4 * fields.basis.scalars, native=material is not None):
        if material is None:
            points, weights = _rule(cells, fields.basis, chunk.curved)
            weights = weights * fields.model.viscosity
        else:
            points = cells.from_native(chunk.frame, material.points)
            weights = material.weights * material.values[chunk.cells]
        measure = cells.map(chunk, points).measure(weights)
        gradient = fields.gradient_at(chunk, points)
        squares[0] += square_integral(gradient, measure)
        squares[1] += square_integral(gradient + gradient.swapaxes(0, 1), measure) / 2
    of_gradient, physical = total(cells.comm, squares)
    return float(of_gradient), float(physical)


def gradient_squares(fields: CellFields) -> Array:
    """For each cell, the squared L2 norms of sigma / mu - grad u and of grad u: (cells, 2)."""
    cells, basis = fields.cells, fields.basis
    squares = fields.stress.squares / cells.length**cells.dim
    points, weights = quadrature(cells.dim, 2 * basis.degree)
    for chunk in cells.chunks(4 * basis.scalars, np.flatnonzero(cells.curved)):
        geometry = cells.map(chunk, points)
        polynomials = basis.polynomials(fields.state.unknowns[chunk.cells])
        _, gradient = velocity_with_gradient(basis, polynomials, geometry, points)
        difference = fields.gradient_at(chunk, points) - gradient
        densities = np.sum(np.square([difference, gradient]), axis=(1, 2))
        squares[chunk.cells] = np.sum(densities * geometry.measure(weights), axis=2).T
    return squares


def velocity_errors(fields: CellFields, exact: Field, time: float) -> tuple[float, float]:
    """In the broken H1 seminorm and in L2. The exact gradient is that of a fine projection."""
    cells, basis = fields.cells, fields.basis
    degree, squares = basis.degree + 4, np.zeros(2)
    points, weights = quadrature(cells.dim, 2 * degree)
    parts = sample(cells, exact, points, time)
    with together(cells.comm):
        for part in parts:
            table = legendre(degree, part.points, 1)
            slopes = (part.values @ (table[0] * weights).T)[:, None] @ table[1:]
            true_gradient = np.einsum("ia...,aj...->ij...", slopes, part.geometry.inverse)
            polynomials = basis.polynomials(fields.state.unknowns[part.chunk.cells])
            u, gradient = velocity_with_gradient(basis, polynomials, part.geometry, part.points)
            measure = part.geometry.measure(weights)
            squares += [
                square_integral(d, measure) for d in (gradient - true_gradient, u - part.values)
            ]
    h1, l2 = np.sqrt(total(cells.comm, squares)).tolist()
    return h1, l2


def pressure_error(fields: CellFields, exact: Field, time: float) -> float:
    """In L2, up to a constant on each component where no boundary fixes it."""
    cells, forest = fields.cells, fields.model.space.forest
    points, weights = quadrature(cells.dim, 2 * fields.basis.degree + 6)
    means, variation = np.zeros(cells.count), 0.0
    _, parts = fields.pressure, sample(cells, exact, points, time)
    with together(cells.comm):
        for part in parts:
            error = fields.pressure_at(part.chunk, part.points) - part.values[0]
            measure = part.geometry.measure(weights)
            means[part.chunk.cells] = np.sum(error * measure, axis=1) / measure.sum(axis=1)
            variation += square_integral(error - means[part.chunk.cells, None], measure)
    level = forest.by_component(means * cells.volumes) / forest.by_component(cells.volumes)
    means -= (level * forest.closed)[forest.component]
    return float(np.sqrt(total(cells.comm, variation + cells.volumes @ means**2)))


def _rule(cells: Cells, basis: Basis, curved: bool) -> tuple[Array, Array]:
    return quadrature(cells.dim, 2 * basis.degree - 2 + curved * (2 * cells.geometry_degree + 2))
