"""Compiling, integrating and interpolating, accurately enough to serve as a reference."""

import math
from collections.abc import Sequence
from typing import Any

import basix.ufl
import numpy as np
import ufl
from basix.ufl import _ElementBase as Element
from dolfinx import fem, la
from dolfinx.fem.petsc import assemble_matrix
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from petsc4py import PETSc
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.core.expr import Expr

from streamhhj import compilation
from streamhhj.progress import Stopwatch
from streamhhj.reference._topology import Topology

# Data are taken for polynomials of the degree that UFL estimates, kept within these bounds.
_DATA_DEGREES = (10, 24)
# The integrands on curved cells are rational. This much is added to the degree of the rule.
_CURVED_EXTRA = 8
# FFCx's default tolerances round its tables enough to spoil pressure robustness.
_EXACT_TABLES = {"table_atol": 1e-14, "table_rtol": 1e-14}
_FLAGS = ("-O1", "-g0")  # most of these forms take longer to compile than to assemble
# For a matrix with this many entries in a rank's cell tensors, a slower compiler pays: at k = 4 in
# 3D, its kernels are four times as fast.
_MANY_ENTRIES = 3e6
_VECTORISED = ("-O2", "-g0", "-march=native", "-ftree-vectorize")


class Assembler:
    """The measures and the compiler for one mesh and one degree k.

    `operator` holds the measures of the `b` forms. `parts` are sets of owned boundary facets.
    """

    def __init__(self, mesh: Mesh, degree: int, topology: Topology, parts: Sequence[NDArray]):
        self.mesh, self.degree, self.topology = mesh, degree, topology
        self.dim = mesh.topology.dim
        self.stopwatch = Stopwatch()
        self._order = estimate_total_polynomial_degree(ufl.SpatialCoordinate(mesh))
        sides = [topology.sides(facets).ravel() for facets in (topology.cell_facets, *parts)]
        self._ds = ufl.Measure("ds", mesh, subdomain_data=list(enumerate(sides)))
        rule = 2 * (degree - 1) + (_CURVED_EXTRA if self._order > 1 else 0)
        self.dx = ufl.dx(mesh, degree=rule)
        self.dx_gauge = ufl.dx(mesh, degree=rule + 2)
        self.operator = {"dx": self.dx, "ds": self._ds(0, degree=rule), "dS": None}

    def _rule(self, data: Expr, factors: int) -> int:
        lowest, highest = _DATA_DEGREES
        estimate = estimate_total_polynomial_degree(apply_algebra_lowering(data))
        degree = min(max(estimate, lowest), highest)
        return degree + factors * (self.degree - 1) + self.dim * (self._order - 1)

    def dx_for(self, data: Expr, factors: int = 1) -> ufl.Measure:
        """The cells, with a rule for `data` times that many fields of degree k-1."""
        return ufl.dx(self.mesh, degree=self._rule(data, factors))

    def ds_for(self, data: Expr, part: int) -> ufl.Measure:
        """One of the `parts`, with a rule for `data` times a field of degree k-1."""
        return self._ds(part + 1, degree=self._rule(data, 1))

    def space(self, element: Element) -> fem.FunctionSpace:
        """The element's space on the mesh."""
        return fem.functionspace(self.mesh, element)

    def compile(self, form: ufl.Form) -> Any:
        """The form, ready for DOLFINx's assemblers."""
        sizes = [argument.ufl_element().dim for argument in form.arguments()]
        cells = self.mesh.topology.index_map(self.dim).size_global / self.mesh.comm.size
        is_large = len(sizes) == 2 and cells * math.prod(sizes) > _MANY_ENTRIES
        with self.stopwatch.stage("compile"):
            return compilation.form(form, _EXACT_TABLES, _VECTORISED if is_large else _FLAGS)

    def matrix(self, form: ufl.Form, bcs: Sequence[fem.DirichletBC] = ()) -> PETSc.Mat:
        """A bilinear form, assembled. The caller destroys it."""
        matrix = assemble_matrix(self.compile(form), bcs=list(bcs))
        matrix.assemble()
        return matrix

    def walls(self, space: fem.FunctionSpace) -> fem.DirichletBC:
        """The condition that holds a space of its own at zero on the whole boundary."""
        dofs = fem.locate_dofs_topological(space, self.dim - 1, self.topology.boundary)
        return fem.dirichletbc(fem.Function(space), dofs)

    def vector(self, space: fem.FunctionSpace, terms: Sequence[ufl.Form]) -> NDArray[np.float64]:
        """The owned entries of a sum of linear forms, of which any or all may be zero."""
        terms = [term for term in terms if term.arguments()]
        if not terms:
            return np.zeros(space.dofmap.index_map.size_local)
        vector = fem.assemble_vector(self.compile(sum(terms[1:], terms[0])))
        vector.scatter_reverse(la.InsertMode.add)
        return vector.array[: space.dofmap.index_map.size_local].copy()

    def function(self, space: fem.FunctionSpace, owned: NDArray) -> fem.Function:
        """The function with these owned entries."""
        function = fem.Function(space)
        function.x.array[: len(owned)] = owned
        function.x.scatter_forward()
        return function

    def interpolate(self, field: Expr, element: Element) -> fem.Function:
        """An expression, or a field of a mixed function, as a function of its own."""
        function = fem.Function(self.space(element))
        source: Any = field
        if not isinstance(field, fem.Function):
            points = function.function_space.element.interpolation_points
            with self.stopwatch.stage("compile"):
                source = compilation.expression(
                    self.mesh.comm, field, points, _EXACT_TABLES, _FLAGS
                )
        function.interpolate(source)
        function.x.scatter_forward()
        return function

    def stress(self, sigma: Expr) -> fem.Function:
        """A stress as a discontinuous matrix of degree k-1."""
        cell, shape = self.mesh.basix_cell(), (self.dim, self.dim)
        return self.interpolate(sigma, basix.ufl.element("DG", cell, self.degree - 1, shape=shape))

    def on_facets(self, space: fem.FunctionSpace, field: int, facets: NDArray) -> NDArray[np.bool_]:
        """Which owned unknowns of a mixed space are those of one field on these facets."""
        dofs = fem.locate_dofs_topological(space.sub(field), self.dim - 1, facets)
        return np.isin(np.arange(space.dofmap.index_map.size_local), dofs)

    def cell_dofs(self, space: fem.FunctionSpace, field: int) -> NDArray[np.int32]:
        """The unknowns of one field of a mixed space: (owned cells, dofs)."""
        return _columns(space, field)[: len(self.topology.cell_facets)]


def _columns(space: fem.FunctionSpace, field: int) -> NDArray[np.int32]:
    sizes = [element.dim for element in space.ufl_element().sub_elements]
    return space.dofmap.list[:, sum(sizes[:field]) : sum(sizes[: field + 1])]


def field_numbers(space: fem.FunctionSpace) -> NDArray[np.intp]:
    """The field of a mixed space to which each owned unknown belongs."""
    dofs = space.dofmap.index_map
    numbers = np.zeros(dofs.size_local + dofs.num_ghosts, dtype=np.intp)
    for field in range(space.num_sub_spaces):
        numbers[_columns(space, field)] = field
    return numbers[: dofs.size_local]
