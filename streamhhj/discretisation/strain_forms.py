"""`forms.symmetry` and `forms.viscous`, compiled for the solver's bases.

A strain is held as `StressForms` holds a stress: polynomials of degree k-1 times the trace-free
matrices of the cell's `Axes`. The viscosity is given at the points of its rule.
"""

import functools
from math import factorial

import basix.ufl
import numpy as np
import ufl
from ufl.core.expr import Expr

from streamhhj import forms
from streamhhj.discretisation.basis import SIMPLEX, Array, Basis, quadrature
from streamhhj.discretisation.cells import Cells
from streamhhj.discretisation.kernels import Kernel, compile_kernels
from streamhhj.discretisation.operands import Operands
from streamhhj.discretisation.viscosity import rule_degree


class StrainForms:
    """The kernels for straight or for `curved` cells. Asking for one is collective the first time.

    Attributes:
        axes, strain: The coefficients for `Axes.reference`, and for a cell's strain.
        viscosity, slope: Those for values at the rule's points.
        floor: That for the floor of the shear rate.
        point_count: The number of the rule's points.
    """

    def __init__(self, cells: Cells, basis: Basis, curved: bool) -> None:
        self._comm, self._basis, self._curved = cells.comm, basis, curved
        self._operands = operands = Operands(cells.dim, cells.geometry_degree if curved else 1)
        degree = rule_degree(cells, basis)
        self._dx = operands.measure("dx", degree)
        self._weights = quadrature(cells.dim, degree)[1]
        self.point_count = len(self._weights)
        scheme = self._dx.metadata()["quadrature_rule"]
        element = basix.ufl.quadrature_element(SIMPLEX[cells.dim], scheme=scheme, degree=degree)
        self._at_points = ufl.FunctionSpace(operands.mesh, element)
        self._strains = operands.space(basis.degree - 1, len(basis.stress_matrices))

        self.axes = ufl.Coefficient(operands.space(0, cells.dim**2))
        self.strain = ufl.Coefficient(self._strains)
        self.viscosity = ufl.Coefficient(self._at_points)
        self.slope = ufl.Coefficient(self._at_points)
        self.floor = ufl.Coefficient(operands.space(0, 1))

    @functools.cached_property
    def symmetry(self) -> Kernel:
        """The constraint, (rotations, strains). On straight cells it is for constants alone."""
        dim, operands = self._basis.dim, self._operands
        degree = self._basis.degree - 2 if self._curved else 0
        strains = self._strains if self._curved else operands.space(0, dim**2 - 1)
        rotation = ufl.TestFunction(operands.space(degree, dim * (dim - 1) // 2))
        dx = self._dx if self._curved else operands.measure("dx", 0)
        strain = self._mapped(ufl.TrialFunction(strains))
        form = forms.symmetry(strain, rotation[0] if dim == 2 else rotation, dx=dx)
        return compile_kernels(self._comm, form, optimise=2 if self._curved else 0)[0]

    @functools.cached_property
    def matrix(self) -> Kernel:
        """The viscous term for a given `viscosity`: (strains, strains)."""
        form = self._viscous(ufl.TrialFunction(self._strains), self.viscosity)
        return compile_kernels(self._comm, form)[0]

    @functools.cached_property
    def nonlinear(self) -> list[Kernel]:
        """Three kernels for a given `strain`.

        The first gives its shear rates, in the form that `at_points` takes. The second gives the
        viscous term. The third gives that term's derivative, for the viscosity
        `viscosity` + `slope` * shear rate.
        """
        strain = self._mapped(self.strain)
        determinant = ufl.JacobianDeterminant(self._operands.mesh)
        volume = ufl.algebra.Abs(determinant) / factorial(self._basis.dim)
        rates = forms.shear_rate(strain) * ufl.TestFunction(self._at_points) / volume * self._dx
        residual = self._viscous(self.strain, self.viscosity)
        law = self.viscosity + self.slope * forms.shear_rate(strain, self.floor[0])
        tangent = ufl.derivative(self._viscous(self.strain, law), self.strain)
        return compile_kernels(self._comm, rates, residual, tangent)

    def at_points(self, weighted: Array) -> Array:
        """The values at the rule's points, from their products with its weights."""
        return weighted / self._weights

    def _viscous(self, strain: Expr, viscosity: Expr) -> ufl.Form:
        tau = self._mapped(ufl.TestFunction(self._strains))
        return forms.viscous(self._mapped(strain), tau, viscosity, dx=self._dx)

    def _mapped(self, components: Expr) -> Expr:
        """A straight cell's own axes will do, since no form here changes under a rotation."""
        if self._curved:
            return self._operands.stress(components, self.axes)
        return self._operands.stress_in_own_axes(components)


def symmetric_part(forms_on_straight_cells: StrainForms, basis: Basis) -> Array:
    """The projector (kinds, kinds) on the constant strains that satisfy the constraint."""
    constraint = forms_on_straight_cells.symmetry.on_cells(basis.simplex.nodes)[0]
    return np.eye(constraint.shape[1]) - np.linalg.pinv(constraint) @ constraint
