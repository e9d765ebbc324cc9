"""The solver's fields in UFL: what it passes to `streamhhj.forms`.

Each field is a list of polynomials on the reference cell, and a map to the cell:

    velocity        u = J U / det J              keeps fluxes and the divergence
    facet velocity  u_hat = J U                  keeps tangents tangential
    stress          sigma = K^T S J^T / det J    keeps the trace and sigma_nt, with K = J^-1

These are the maps of `elements.velocity` and `elements.stress`. Written out over scalar elements,
they give FFCx tables of one polynomial basis, not of every component of every function. Its
kernels then compile and run several times faster.
"""

import basix.ufl
import numpy as np
import ufl
from ufl.core.expr import Expr

from streamhhj.discretisation.basis import quadrature_scheme
from streamhhj.discretisation.cells import coordinate_element
from streamhhj.elements._legendre import legendre_element
from streamhhj.elements._stress import trace_free_matrices


class Operands:
    """For cells of dimension `dim` whose shape is a polynomial of `geometry_degree`."""

    def __init__(self, dim: int, geometry_degree: int = 1) -> None:
        self.dim = dim
        self.mesh = ufl.Mesh(coordinate_element(dim, geometry_degree))
        self._jacobian = ufl.Jacobian(self.mesh)
        self._det = ufl.JacobianDeterminant(self.mesh)

    def space(self, degree: int, components: int) -> ufl.FunctionSpace:
        """Polynomials, whose unknowns are ordered as (components, Legendre coefficients)."""
        scalar = legendre_element(self.dim, degree)
        return ufl.FunctionSpace(self.mesh, basix.ufl.mixed_element([scalar] * components))

    def measure(self, name: str, degree: int) -> ufl.Measure:
        """The measure "dx", "ds" or "dS", with the rule of `basis.quadrature` of that degree."""
        scheme = quadrature_scheme(self.dim - (name != "dx"), degree)
        rule = {"quadrature_degree": degree, "quadrature_rule": scheme}
        return ufl.Measure(name, domain=self.mesh, metadata=rule)

    def velocity(self, reference: Expr) -> Expr:
        """The velocity for a function of `space(degree, dim)`."""
        return self._jacobian * reference / self._det

    def facet_velocity(self, reference: Expr) -> Expr:
        """The facet velocity for a function of `space(degree, dim)`."""
        return self._jacobian * reference

    def force(self, reference: Expr) -> Expr:
        """K^T F: the map under which (f, v) does not depend on the cell's shape."""
        return ufl.JacobianInverse(self.mesh).T * reference

    def matrix(self, entries: Expr) -> Expr:
        """The matrix whose rows are the components of a function of `space(degree, dim^2)`."""
        indices = np.arange(self.dim**2).reshape(self.dim, self.dim).tolist()
        return ufl.as_matrix([[entries[index] for index in row] for row in indices])

    def stress(self, components: Expr, axes: Expr) -> Expr:
        """The stress for a function of `space(degree, dim^2 - 1)`.

        `components` multiply the orthonormal trace-free matrices P in the cell's own axes; see
        `streamhhj.discretisation.axes`. With H = `matrix(axes)`, this is the map of S = H^-T P H^T.
        """
        rotation = self._jacobian * self.matrix(axes)
        return ufl.inv(rotation).T * self._trace_free(components) * rotation.T / self._det

    def stress_in_own_axes(self, components: Expr) -> Expr:
        """`stress` as the axes of a straight cell see it."""
        return self._trace_free(components) / self._det

    def _trace_free(self, components: Expr) -> Expr:
        matrices = trace_free_matrices(self.dim).tolist()
        first, *others = (components[i] * ufl.as_matrix(each) for i, each in enumerate(matrices))
        return sum(others, first)
