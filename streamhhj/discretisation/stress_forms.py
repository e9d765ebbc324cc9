"""`forms.a` and `forms.b_hybrid`, compiled for the solver's bases.

With unit viscosity and lengths in units of `Cells.length`, a cell's stress solves

    M sigma = B u,  where  tau . M sigma = a(sigma, tau)  and  tau . B u = -b_hybrid(tau, u, u_hat).

Here the stresses are all polynomials of degree k-1 times the trace-free matrices of the cell's
`Axes`, ordered as (kinds, polynomials). The callers restrict them to the method's space.
"""

from dataclasses import dataclass

import numpy as np
import ufl

from streamhhj import forms
from streamhhj.discretisation.axes import Axes
from streamhhj.discretisation.basis import Array, Basis
from streamhhj.discretisation.cells import Cells
from streamhhj.discretisation.kernels import compile_kernels
from streamhhj.discretisation.operands import Operands
from streamhhj.progress import compiling


@dataclass(frozen=True)
class Stress:
    """What a velocity's stress yields on each cell.

    Attributes:
        coefficients: (cells, stresses), of `Basis.stress`.
        pressure_rows: (cells, pressures - 1): B^T sigma for the bubbles that carry the pressure.
        squares: (cells, 2): the squared norms of sigma - grad u and of grad u, on straight cells.
    """

    coefficients: Array
    pressure_rows: Array
    squares: Array

    @classmethod
    def zeros(cls, count: int, basis: Basis) -> "Stress":
        """Room for that many cells."""
        widths = len(basis.stress_kind), basis.pressures - 1, 2
        return cls(*(np.zeros((count, width)) for width in widths))


class StressForms:
    """The kernels for straight cells. Making it is collective."""

    def __init__(self, cells: Cells, basis: Basis) -> None:
        self.cells, self.basis = cells, basis
        with compiling():
            self._compile()

    def _compile(self) -> None:
        cells, basis = self.cells, self.basis
        dim, degree, kinds = basis.dim, basis.degree, len(basis.stress_matrices)
        operands = Operands(dim)
        self._axes = ufl.Coefficient(operands.space(0, dim**2))
        rule = 2 * degree - 2
        dx, ds = operands.measure("dx", rule), operands.measure("ds", rule)

        stresses = operands.space(degree - 1, kinds)
        tau = operands.stress(ufl.TestFunction(stresses), self._axes)
        u = operands.velocity(ufl.TrialFunction(operands.space(degree - 1, dim)))
        u_hat = operands.facet_velocity(ufl.TrialFunction(operands.space(degree - 2, dim)))
        # The form is linear in the pair (u, u_hat), and a kernel has one trial function.
        other = ufl.Coefficient(operands.space(0, dim))
        brackets = [
            -ufl.lhs(forms.b_hybrid(tau, *pair, dx=dx, ds=ds, dS=None))
            for pair in ((u, other), (other, u_hat))
        ]
        self._of_velocity, self._of_facet_velocity = compile_kernels(
            cells.comm, *brackets, optimise=0
        )

        stresses, dx = operands.space(0, kinds), operands.measure("dx", 0)
        sigma = operands.stress(ufl.TrialFunction(stresses), self._axes)
        tau = operands.stress(ufl.TestFunction(stresses), self._axes)
        (self._mass,) = compile_kernels(cells.comm, forms.a(sigma, tau, dx=dx))

    def mass(self, nodes: Array, axes: Axes) -> Array:
        """M of each cell for constant stresses: (cells, kinds, kinds)."""
        return self._mass.on_cells(nodes, {self._axes: axes.reference})

    def bracket(self, nodes: Array, axes: Axes) -> tuple[Array, Array]:
        """The cells' and the facets' integrals in B, each (cells, stresses, load size)."""
        basis, given = self.basis, {self._axes: axes.reference}
        inside = self._of_velocity.on_cells(nodes, given)
        sides = range(basis.sides)
        on_facets = sum(self._of_velocity.on_sides(side, nodes, given) for side in sides)
        inside, on_facets = inside @ basis.coefficients.T, on_facets @ basis.coefficients.T
        for side in sides:
            tensors = self._of_facet_velocity.on_sides(side, nodes, given)
            on_facets[:, :, basis.tangential[side].ravel()] = tensors @ basis.facet_velocity[side].T
        return inside, on_facets
