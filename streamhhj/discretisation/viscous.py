"""The viscous term of one cell, with the stress eliminated.

The stress solves M sigma = B u, where M is the matrix of `forms.a` and

    tau . B u = (tau, grad u) + <tau_nt, u_hat - u>,

minus the hybrid `forms.b`. The viscous matrix is B^T M^-1 B. Lengths are in units of
`Cells.length` and the viscosity is one.

On a straight cell B is a reference matrix with some columns sheared and scaled, and M is block
diagonal, made of the products Gamma_ab of the mapped matrices S_a. Curved cells use quadrature.
"""

from math import factorial

import numpy as np

from streamhhj.discretisation.basis import Array, Basis, Indices, legendre, quadrature
from streamhhj.discretisation.cells import Cells, Chunk, Map
from streamhhj.native import CELL_LANES, kernels


class Viscous:
    """Builds the viscous matrices, and recovers the stress."""

    def __init__(self, cells: Cells, basis: Basis) -> None:
        self.cells, self.basis = cells, basis
        self._bracket = _reference_bracket(basis)
        self._kinds = len(basis.stress_matrices)
        self._low = self._kinds * basis.pressures
        high = basis.stress_scalar[self._low :]
        self._high_gram, self._high_kind = high @ high.T, basis.stress_kind[self._low :]
        self._curved: list[tuple[Indices, Array, Array]] = []

    def fill(self, packed: Array) -> None:
        """Write the matrices of all cells into (batches, upper triangle, lanes)."""
        basis, cells = self.basis, self.cells
        shears = np.array(
            [
                (basis.normal[side, m], column, 2 + side * (basis.dim - 1) + i)
                for (side, i, m), column in np.ndenumerate(basis.tangential)
            ],
            dtype=np.int32,
        )
        scalings = np.isin(np.arange(basis.size), basis.in_cell).astype(np.int32)
        bracket = np.pad(self._bracket.T[: basis.size], ((0, -basis.size % 4), (0, 0))).copy("C")
        for start in range(0, len(packed), 256):
            part = packed[start : start + 256]
            lanes = start * CELL_LANES + np.arange(len(part) * CELL_LANES)
            metric, det, slant = self._straight(np.minimum(lanes, cells.count - 1))
            factors = np.column_stack([np.ones_like(det), 1 / det, slant.reshape(len(det), -1)])
            kernels().viscous_matrices(
                *(len(part), basis.size, self._kinds, basis.pressures, len(self._high_kind)),
                *(self._high_kind, self._high_gram, bracket, len(shears), shears, scalings),
                *(factors.shape[1], _interleave(factors), _interleave(metric), part),
            )
        rows, columns = np.triu_indices(basis.size)
        self._curved = []
        for chunk in cells.chunks(basis.size**2 // 8, np.flatnonzero(cells.curved)):
            mass, bracket = self.by_quadrature(chunk)
            recovery = np.linalg.solve(mass, bracket[:, :, : basis.size])
            matrices = bracket.swapaxes(1, 2) @ recovery
            batch, lane = np.divmod(chunk.cells, CELL_LANES)
            packed[batch, :, lane] = matrices[:, rows, columns]
            self._curved.append((chunk.cells, recovery, matrices[:, basis.size :].copy()))

    def stress(self, unknowns: Array) -> tuple[Array, Array]:
        """The stress's coefficients, and B^T sigma for the bubbles that carry the pressure."""
        basis, cells, low = self.basis, self.cells, self._low
        stress = np.empty((cells.count, len(self._bracket)))
        pressure_rows = np.empty((cells.count, basis.pressures - 1))
        for chunk in cells.chunks(basis.size, np.flatnonzero(~cells.curved)):
            metric, det, slant = self._straight(chunk.cells)
            values = unknowns[chunk.cells] / det[:, None]
            normal = values[:, basis.normal[:, None, : basis.tangential_moments]]
            values[:, basis.tangential] *= det[:, None, None, None]
            values[:, basis.tangential] += slant[..., None] * normal
            right = values @ self._bracket[:, : basis.size].T * np.sign(det)[:, None]
            by_kind = right[:, :low].reshape(len(det), -1, self._kinds)
            right[:, :low] = (by_kind @ np.linalg.inv(metric)).reshape(len(det), -1)
            high = metric[:, self._high_kind[:, None], self._high_kind] * self._high_gram
            right[:, low:] = np.linalg.solve(high, right[:, low:, None])[..., 0]
            stress[chunk.cells] = right
            pressure_rows[chunk.cells] = right @ self._bracket[:, basis.size :] / abs(det)[:, None]
        for members, recovery, rows in self._curved:
            stress[members] = np.einsum("csu,cu->cs", recovery, unknowns[members])
            pressure_rows[members] = np.einsum("cpu,cu->cp", rows, unknowns[members])
        return stress, pressure_rows

    def by_quadrature(self, chunk: Chunk) -> tuple[Array, Array]:
        """M (cells, stresses, stresses) and B (cells, stresses, load size), on any cells."""
        basis, cells, dim = self.basis, self.cells, self.basis.dim
        degree = 2 * basis.degree + 2 * cells.geometry_degree
        scale, matrices, count = cells.length**dim, basis.stress_matrices, len(chunk.cells)
        points, weights = quadrature(dim, degree)
        geometry = cells.map(chunk, points)
        table = legendre(basis.degree - 1, points, 1)
        weight = weights * scale / (abs(geometry.det) * factorial(dim))  # (cells, points)
        metric = self._metric(geometry) * weight[..., None, None]
        scalar = basis.stress_scalar @ table[0]  # (stresses, points)
        # pairing[c, q, a, u] = S_a : (grad U_u + C U_u)
        pairing = np.einsum("aij,uip,jpq->qau", matrices, basis.velocity, table[1:], optimize=True)
        if chunk.curved:
            bend = np.einsum("aij,ijbcq->cqab", matrices, geometry.connection)
            pairing = pairing + bend @ (basis.velocity @ table[0]).T
        pairing = pairing * weight[..., None, None]
        mass = np.empty((count, len(scalar), len(scalar)))
        bracket = np.empty((count, len(scalar), basis.load_size))
        for kind in range(self._kinds):
            rows = basis.stress_kind == kind
            mass[:, rows] = scalar[rows] @ (metric[:, :, kind, basis.stress_kind] * scalar.T)
            bracket[:, rows] = scalar[rows] @ pairing[:, :, kind]

        points, weights = quadrature(dim - 1, degree)
        moments = legendre(basis.degree - 2, points)[0].T
        for side in range(basis.sides):
            where = basis.simplex.on_facet(side, points)
            geometry = cells.map(chunk, where)
            table = legendre(basis.degree - 1, where)[0]
            values = (basis.velocity @ table).T  # (points, dim, load size)
            slant = self._slant(geometry)[:, :, side, :, None]
            tangential = basis.simplex.cotangents[side] @ values
            normal = (basis.simplex.normals[side] @ values)[:, None]
            jump = (slant * normal - tangential) * (scale / geometry.det)[..., None, None]
            for i in range(dim - 1):
                jump[:, :, i, basis.tangential[side, i]] += moments
                rows = basis.stress_kind == side * (dim - 1) + i
                trace = basis.stress_scalar[rows] @ table * weights
                bracket[:, rows] += cells.outward[chunk.cells, side, None, None] * (
                    trace @ jump[:, :, i]
                )
        return mass, bracket

    def _straight(self, members: Indices) -> tuple[Array, Array, Array]:
        """The blocks of M, det J and the slants of straight cells."""
        geometry = self.cells.map(Chunk(members, False), np.empty(0))
        det = geometry.det[:, 0] / self.cells.length**self.basis.dim
        metric = (
            self._metric(geometry)[:, 0] / (abs(det) * factorial(self.basis.dim))[:, None, None]
        )
        return metric, det, self._slant(geometry)[:, 0]

    def _metric(self, geometry: Map) -> Array:
        """Gamma_ab = (K^T S_a J^T) : (K^T S_b J^T), as (cells, points, kinds, kinds)."""
        dim, matrices = self.basis.dim, self.basis.stress_matrices
        left = np.einsum("ik...,jk...->ij...", geometry.inverse, geometry.inverse)
        right = np.einsum("ki...,kj...->ij...", geometry.jacobian, geometry.jacobian)
        products = (left[:, :, None, None] * right).reshape(dim**4, -1)
        reference = np.einsum("aik,bjl->ijklab", matrices, matrices).reshape(dim**4, -1)
        return (products.T @ reference).reshape(*geometry.det.shape, self._kinds, self._kinds)

    def _slant(self, geometry: Map) -> Array:
        """How far each pulled-back facet normal leans along its edges: (..., sides, dim - 1)."""
        simplex = self.basis.simplex
        normals = np.tensordot(simplex.normals, geometry.inverse, 1)  # (sides, dim, ...)
        pulled = np.einsum("ik...,fk...->fi...", geometry.inverse, normals)
        lean = np.einsum("fai,fi...->fa...", simplex.cotangents, pulled)
        return (lean / np.sum(normals**2, axis=1, keepdims=True)).transpose(2, 3, 0, 1)


def _reference_bracket(basis: Basis) -> Array:
    """B on the reference cell, with facet normals that do not lean: (stresses, load size)."""
    simplex, low = basis.simplex, basis.tangential_moments
    gradient = np.einsum("uip,jpq->uijq", basis.velocity, basis.derivative)
    bracket = np.tensordot(basis.stress, gradient, ((1, 2, 3), (1, 2, 3))) / factorial(basis.dim)
    for side, trace in enumerate(basis.traces[:, :low]):
        for i, cotangent in enumerate(simplex.cotangents[side]):
            jump = -trace @ (cotangent @ basis.velocity).T  # (moments, load size)
            jump[np.arange(low), basis.tangential[side, i]] = 1
            rows = basis.stress_kind == side * (basis.dim - 1) + i
            bracket[rows] += simplex.outward[side] * basis.stress_scalar[rows] @ trace.T @ jump
    return bracket


def _interleave(values: Array) -> Array:
    """(cells, ...) as (batches, entries, lanes)."""
    return values.reshape(len(values) // CELL_LANES, CELL_LANES, -1).swapaxes(1, 2).copy()
