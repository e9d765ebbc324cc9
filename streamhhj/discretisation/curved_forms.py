"""`forms.a` and `forms.b_hybrid` on curved cells, from their tensors on the reference cell.

It is the pull-back of `straight`, with factors that vary over the cell. For a stress S and a
velocity U on the reference cell, and w = 1 / det J, the integrands become

    M             |w| (G^-T P G^T) : (G^-T P' G^T)    with G = J H, for the matrices P of the `Axes`
    B, inside     w S : (grad U + C U)                with the `Map.connection` C
    B, on facets  S_nt . (U_hat - w U_t)              where U_t is the pull-back of u_t

up to the sign of det J. FFCx integrates the forms once, with no factors. Here the factors are
integrated against pairs of polynomials, and matrix products put the two together.
"""

import numpy as np

from streamhhj.discretisation.axes import Axes
from streamhhj.discretisation.basis import Array, legendre, quadrature
from streamhhj.discretisation.cells import Chunk
from streamhhj.discretisation.geometry import Map, product
from streamhhj.discretisation.matrices import packed_places
from streamhhj.discretisation.stress_forms import StressForms
from streamhhj.elements._stress import trace_free_matrices


class CurvedForms:
    """M and B on any cells. Stresses are ordered as (polynomials, kinds), in the cells' axes."""

    def __init__(self, forms: StressForms) -> None:
        self.cells, self.basis = cells, basis = forms.cells, forms.basis
        dim, degree = basis.dim, basis.degree
        self._kinds = len(basis.stress_matrices)
        rule = 2 * degree + 2 * cells.geometry_degree
        self._points, weights = quadrature(dim, rule)
        self._pairs = _pair_table(degree - 1, degree - 1, self._points, weights)
        self._low_pairs = self._pairs[:, :, : basis.pressures].copy()
        facet_points, weights = quadrature(dim - 1, rule)
        self._facet_pairs = _pair_table(degree - 2, degree - 1, facet_points, weights)
        sides = range(basis.sides)
        self._side_points = [basis.simplex.on_facet(side, facet_points) for side in sides]
        self._prepare_mass(forms)
        self._prepare_bracket(forms)

    def matrices(self, chunk: Chunk, axes: Axes, fields: Array | None) -> tuple[Array, Array]:
        """M, (cells, stresses, stresses); and B, (cells, stresses, load size).

        With `fields`, (cells, size, columns), the second is B times those.
        """
        geometry = self.cells.map(chunk, self._points, self.cells.length)
        parts = self._inside, self._jumps(chunk), self.basis.coefficients.T[None]
        if fields is not None:
            size = self.basis.size
            inside, jumps, velocities = (part[..., :size] @ fields[:, None] for part in parts)
            parts = inside, jumps, velocities[:, 0]
        return self._mass(geometry, axes), self._bracket(geometry, axes, *parts)

    def _mass(self, geometry: Map, axes: Axes) -> Array:
        """M, whose factors are bilinear in the metrics G^-1 G^-T and G^T G."""
        dim, count = self.basis.dim, len(axes.reference)
        in_axes = Map(product(geometry.jacobian, axes.reference.T.reshape(dim, dim, count, 1)))
        upper = np.triu_indices(dim)
        left = product(in_axes.inverse, in_axes.inverse.swapaxes(0, 1))[upper] / abs(geometry.det)
        right = product(in_axes.jacobian.swapaxes(0, 1), in_axes.jacobian)[upper]
        metrics = np.einsum("mcp,ncp->cmnp", left, right, order="C")
        factors = self._of_metrics @ metrics.reshape(count, len(left) ** 2, -1)
        entries = _integrals(factors, self._distinct_pairs)
        return entries.reshape(count, -1).take(self._mass_places, axis=1)

    def _bracket(
        self, geometry: Map, axes: Axes, inside: Array, jumps: Array, velocities: Array
    ) -> Array:
        """B for some fields, from their moments of S : grad U, their `_jumps` and their U."""
        basis, count, fields = self.basis, len(axes.reference), jumps.shape[-1]
        weight = 1 / geometry.det
        # For each kind, B is the product of these columns and rows, with the stress's polynomials
        # down the columns. The first part is that of grad U, and the second that of the facets.
        shape = count, self._kinds, basis.scalars, basis.pressures + basis.tangential_moments
        columns, rows = np.empty(shape), np.empty((*shape[:2], shape[3], fields))
        columns[..., : basis.pressures] = _integrals(weight, self._low_pairs)[:, None]
        columns[..., basis.pressures :] = self._of_jumps
        rows[:, :, : basis.pressures], rows[:, :, basis.pressures :] = inside, jumps
        entries = columns @ rows
        if geometry.hessian is not None:
            factors = np.tensordot(self._of_gradient, geometry.connection, 2) * weight
            bent = _integrals(factors, self._pairs)  # (kinds, dim, cells, polynomials, polynomials)
            bent = bent.transpose(2, 0, 3, 1, 4).reshape(len(velocities), -1, velocities.shape[1])
            entries += (bent @ velocities).reshape(entries.shape)
        to_axes = np.sign(weight[:, :1, None]) * axes.to_reference
        in_axes = to_axes[:, None] @ entries.swapaxes(1, 2)
        return in_axes.reshape(count, -1, fields)

    def _jumps(self, chunk: Chunk) -> Array:
        """The moments of U_hat - w U_t along the sides' edges: (cells, kinds, moments, load size).

        The stress matrix of each kind sees just one edge of one side.
        """
        basis, length = self.basis, self.cells.length
        jacobians = [self.cells.jacobians(chunk, points, length) for points in self._side_points]
        geometry = Map(np.stack(jacobians, axis=2))
        weight = 1 / geometry.det  # (sides, cells, points)
        plain = _integrals(-weight, self._facet_pairs)
        leaning = _integrals(weight[:, None] * geometry.leans(basis.simplex), self._facet_pairs)
        jumps = plain.swapaxes(0, 1)[:, :, None] @ self._along_edges
        for side, normal in enumerate(basis.normal):
            jumps[:, side, :, :, normal[0] : normal[-1] + 1] += leaning[side].swapaxes(0, 1)
        jumps = jumps.reshape(len(chunk.cells), -1, basis.load_size)
        jumps[:, range(basis.tangential.size), basis.tangential.ravel()] = 1
        return jumps.reshape(len(chunk.cells), self._kinds, -1, basis.load_size)

    def _prepare_mass(self, forms: StressForms) -> None:
        """What turns two symmetric matrices into M's factors, and those into its entries."""
        basis, kinds = self.basis, self._kinds
        reference = forms.mass(basis.simplex.nodes, Axes.of_reference_cell(basis))[0]
        if not np.allclose(reference / reference[0, 0], np.eye(kinds)):
            raise NotImplementedError("On curved cells, forms.a must be a multiple of sigma : tau.")
        own = trace_free_matrices(basis.dim)
        in_triangle = packed_places(basis.dim)
        units = 1.0 * np.equal.outer(np.unique(in_triangle), in_triangle)  # symmetric matrices
        tensor = np.einsum("aij,mik,bkl,nlj->abmn", own, units, own, units, optimize=True)
        distinct = tensor[np.triu_indices(kinds)]
        self._of_metrics = reference[0, 0] * distinct.reshape(len(distinct), -1)

        self._distinct_pairs = self._pairs[:, *np.triu_indices(basis.scalars)]
        of_kinds = packed_places(kinds)[None, :, None, :] * self._distinct_pairs.shape[1]
        places = of_kinds + packed_places(basis.scalars)[:, None, :, None]
        self._mass_places = places.reshape(basis.scalars * kinds, -1)

    def _prepare_bracket(self, forms: StressForms) -> None:
        """The parts of B on the reference cell, for the matrices S_a."""
        basis, kinds = self.basis, self._kinds
        axes = Axes.of_reference_cell(basis)
        inside, on_facets = (
            np.tensordot(axes.from_reference[0], part.reshape(kinds, basis.scalars, -1), 1)
            for part in forms.bracket(basis.simplex.nodes, axes)
        )
        self._inside = inside[:, : basis.pressures]
        facet_velocities = basis.tangential.reshape(kinds, 1, -1)
        self._of_jumps = np.take_along_axis(on_facets, facet_velocities, axis=2)

        # What multiplies dU_i/dX_j is the entry for a constant stress and U = X_j e_i.
        coordinates = self._points.T @ self._pairs[:, 0]
        linear_fields = basis.functionals @ coordinates.T  # (load size, i, j)
        self._of_gradient = np.tensordot(inside[:, 0], linear_fields, 1)
        cotangents = basis.simplex.cotangents
        self._along_edges = np.einsum("fei,fmp,uip->femu", cotangents, basis.traces, basis.velocity)


def _pair_table(first: int, second: int, points: Array, weights: Array) -> Array:
    """A rule's weights times the polynomials of two degrees: (points, first ones, second ones)."""
    left, right = (legendre(degree, points)[0] for degree in (first, second))
    return np.einsum("n,pn,qn->npq", weights, left, right)


def _integrals(factors: Array, table: Array) -> Array:
    """The means of (..., points) factors against a `_pair_table`. A constant has one point."""
    if factors.shape[-1] == 1:
        table = table.sum(axis=0, keepdims=True)
    means = factors.reshape(-1, len(table)) @ table.reshape(len(table), -1)
    return means.reshape(*factors.shape[:-1], *table.shape[1:])
