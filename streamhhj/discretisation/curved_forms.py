"""`forms.a` and `forms.b_hybrid` on curved cells, as `StressForms` has them on straight ones.

Each entry integrates a factor, which depends on the cell's shape, times two polynomials of degree
k-1. Their product is one polynomial of degree 2k-2. So FFCx integrates the forms only against
those, which are far fewer than the pairs, and one matrix product gives the entries.

The trial function is for that purpose the linear U_0 + X_1 U_1 + ..., with constant U, in the
reference coordinates X. At any one point, a polynomial q acts as that with U_d = dq/dX_d and
U_0 = q - X . grad q.
"""

import functools
from math import factorial

import numpy as np
import ufl

from streamhhj import forms
from streamhhj.discretisation.axes import Axes
from streamhhj.discretisation.basis import Array, Basis, legendre, quadrature
from streamhhj.discretisation.cells import Cells
from streamhhj.discretisation.kernels import compile_kernels
from streamhhj.discretisation.operands import Operands
from streamhhj.progress import compiling


class CurvedForms:
    """The kernels. Making it is collective. Stresses are ordered as (polynomials, kinds)."""

    def __init__(self, cells: Cells, basis: Basis) -> None:
        self.basis, self._kinds = basis, len(basis.stress_matrices)
        with compiling():
            self._compile(cells)

    def _compile(self, cells: Cells) -> None:
        dim, degree = self.basis.dim, self.basis.degree
        operands = Operands(dim, cells.geometry_degree)
        self._axes = ufl.Coefficient(operands.space(0, dim**2))
        self._coordinates = ufl.Coefficient(operands.space(1, dim))  # X
        rule = 2 * degree + 2 * cells.geometry_degree
        dx, ds = operands.measure("dx", rule), operands.measure("ds", rule)

        def constants(count: int) -> list[ufl.core.expr.Expr]:
            """That many constant vectors, which together are the trial function."""
            trial = ufl.TrialFunction(operands.space(0, count * dim))
            return [ufl.as_vector([trial[n * dim + i] for i in range(dim)]) for n in range(count)]

        # FFCx's innermost loop is over the trial functions, so the many polynomials are those.
        products = operands.orthonormal_space(2 * degree - 2, self._kinds)
        tau = operands.stress(ufl.TestFunction(products), self._axes)
        sigma = operands.stress(ufl.TrialFunction(operands.space(0, self._kinds)), self._axes)

        linear, *slopes = constants(1 + dim)
        for coordinate, slope in zip(self._coordinates, slopes, strict=True):
            linear += coordinate * slope
        u = operands.velocity(linear)
        inside = -forms.b_hybrid(tau, u, u, dx=dx, ds=ds, dS=None)
        own, on_facet = constants(2)
        pair = operands.velocity(own), operands.facet_velocity(on_facet)
        on_sides = -forms.b_hybrid(tau, *pair, dx=dx, ds=ds, dS=None)
        wanted = (
            forms.a(sigma, tau, dx=dx),
            ufl.Form(inside.integrals_by_type("cell")),
            ufl.Form(on_sides.integrals_by_type("exterior_facet")),
        )
        kernels = compile_kernels(cells.comm, *map(ufl.adjoint, wanted), optimise=3)
        self._mass, self._inside, self._on_sides = kernels

    def mass(self, nodes: Array, axes: Axes) -> Array:
        """M of each cell: (cells, stresses, stresses)."""
        count, kinds, scalars = len(nodes), self._kinds, self.basis.scalars
        moments = self._mass.on_cells(nodes, {self._axes: axes.reference})
        entries = _expanded(moments.reshape(count, kinds, kinds, -1), _products(self.basis)[0])
        return entries.swapaxes(3, 4).reshape(count, scalars * kinds, -1)

    def bracket(self, nodes: Array, axes: Axes) -> Array:
        """B of each cell: (cells, stresses, load size)."""
        basis, given = self.basis, {self._axes: axes.reference}
        count, dim, kinds = len(nodes), basis.dim, self._kinds
        plain, linear = _products(basis)
        shape = count, -1, dim, kinds, len(plain)
        points, weights = quadrature(dim, 2)
        coordinates = (points.T * weights) @ legendre(1, points)[0].T
        given[self._coordinates] = np.tile(coordinates.ravel(), (count, 1))
        inside = self._inside.on_cells(nodes, given).reshape(shape)
        on_sides = [
            self._on_sides.on_sides(side, nodes, given).reshape(shape)
            for side in range(basis.sides)
        ]
        of_velocity = np.concatenate(
            [*inside.swapaxes(0, 1), sum(each[:, 0] for each in on_sides)], axis=3
        )
        entries = _expanded(of_velocity, linear).reshape(count, basis.scalars * kinds, -1)
        bracket = entries @ basis.coefficients.T
        for side, moments in enumerate(on_sides):
            entries = _expanded(moments[:, 1], plain[:, :, : basis.pressures])
            entries = entries.reshape(count, basis.scalars * kinds, -1)
            bracket[:, :, basis.tangential[side].ravel()] = entries @ basis.facet_velocity[side].T
        return bracket


def _expanded(moments: Array, products: Array) -> Array:
    """From (cells, components, kinds, n) to (cells, p, kinds, components, q)."""
    entries = moments.reshape(-1, len(products)) @ products.reshape(len(products), -1)
    return entries.reshape(*moments.shape[:3], *products.shape[1:]).transpose(0, 3, 2, 1, 4)


@functools.cache
def _products(basis: Basis) -> tuple[Array, Array]:
    """The orthonormal coefficients of p q, (n, p, q); and of p U_0, p U_1, ..., p q, stacked."""
    points, weights = quadrature(basis.dim, 4 * basis.degree - 4)
    tests = legendre(2 * basis.degree - 2, points)[0] * weights / factorial(basis.dim) ** 0.5
    values, *slopes = legendre(basis.degree - 1, points, 1)
    offsets = values - sum(
        slope * coordinate for slope, coordinate in zip(slopes, points.T, strict=True)
    )
    *linear, plain = ((tests[:, None] * values) @ each.T for each in (offsets, *slopes, values))
    return plain, np.concatenate([*linear, plain])
