"""Data given in UFL: its polynomial degree, and its values at points of cells and facets."""

import itertools
import math
from typing import Any

import basix
import dolfinx
import numpy as np
import ufl
from numpy.typing import NDArray
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_post_traversal

from streamhhj import compilation

Array = NDArray[np.floating]

_EXACT_TABLES = {"table_atol": 1e-15, "table_rtol": 1e-15}
_UNIFORM = (classes.ConstantValue, classes.Constant, classes.MultiIndex, classes.Label)
# Operators whose result has the largest degree among their operands.
_LINEAR = (
    classes.Sum,
    classes.Indexed,
    classes.IndexSum,
    classes.ComponentTensor,
    classes.ListTensor,
    classes.Variable,
)


def polynomial_degree(expression: Any, mesh: dolfinx.mesh.Mesh) -> int | None:
    """A bound on an expression's degree on each cell, or None unless it is surely a polynomial.

    UFL's own estimate cannot tell that: it gives sin(x) the degree 3.
    """
    affine = mesh.geometry.cmaps[0].degree == 1
    expression = expand_derivatives(expression)
    degrees: dict[Any, float] = {}  # infinite for what may be no polynomial
    for node in unique_post_traversal(expression):
        if isinstance(node, classes.Terminal):
            degrees[node] = _terminal_degree(node, affine)
        else:
            operands = [degrees[operand] for operand in node.ufl_operands]
            degrees[node] = _operator_degree(node, operands, affine)
    degree = degrees[expression]
    return int(degree) if math.isfinite(degree) else None


def _terminal_degree(node: Any, affine: bool) -> float:
    """The degree of a leaf of an expression. `affine` says whether all cells are straight."""
    if isinstance(node, _UNIFORM):
        return 0
    if isinstance(node, classes.SpatialCoordinate):
        return 1
    if isinstance(node, classes.Coefficient) and not node.ufl_element().is_quadrature:
        element = node.ufl_element()
        # On a curved cell a Piola map divides by det J.
        unmapped = element.pullback.is_identity
        standard = element.polyset_type == basix.PolysetType.standard
        if (affine or unmapped) and standard and element.embedded_superdegree is not None:
            return element.embedded_superdegree
    return math.inf


def _operator_degree(node: Any, operands: list[float], affine: bool) -> float:
    """The degree of an operator's result, from the degrees of its operands."""
    if not any(operands):
        return 0
    if isinstance(node, _LINEAR):
        return max(operands)
    if isinstance(node, classes.Product):
        return sum(operands)
    if isinstance(node, classes.Division) and operands[1] == 0:
        return operands[0]
    if isinstance(node, classes.Conditional) and operands[0] == 0:
        return max(operands)
    if isinstance(node, classes.Grad) and affine:
        return operands[0] - 1
    if isinstance(node, classes.Power) and isinstance(node.ufl_operands[1], classes.RealValue):
        exponent = float(node.ufl_operands[1])
        if exponent > 0 and exponent.is_integer():
            return operands[0] * exponent
    return math.inf


class CompiledExpression:
    """An expression at fixed reference points. It follows changes to its Constants and Functions.

    Making one is collective; calling it is not.

    Args:
        expression: A scalar or a vector.
        mesh: The mesh that it is evaluated on.
        points: (points, dim) on the reference cell, or (points, dim - 1) on the reference facet.
    """

    def __init__(self, expression: Any, mesh: dolfinx.mesh.Mesh, points: Array) -> None:
        self._mesh = mesh
        self._on_facets = points.shape[1] < mesh.topology.dim
        if expression.ufl_shape:
            components = [expression[index] for index in np.ndindex(expression.ufl_shape)]
        else:
            components = [expression]
        self._size = len(components)
        if self._on_facets:
            # DOLFINx may see a facet in any orientation: evaluate in all, and match the positions.
            components += list(ufl.SpatialCoordinate(mesh))
            points = _in_all_orientations(points)

        vector = ufl.as_vector(components)
        if not ufl.domain.extract_domains(vector):
            vector += dolfinx.fem.Constant(mesh, np.zeros(len(components)))
        mesh.topology.create_entity_permutations()
        self._compiled = compilation.expression(mesh.comm, vector, points, _EXACT_TABLES)

    def __call__(self, entities: NDArray[np.integer], x: Array) -> Array:
        """The values (components, entities, points).

        Args:
            entities: DOLFINx's cells (entities,), or pairs of cell and facet (entities, 2).
            x: The points' positions, (dim, entities, points).
        """
        found = self._compiled.eval(self._mesh, entities.astype(np.int32)).transpose(2, 0, 1)
        if not self._on_facets:
            return found
        values, positions = found[: self._size], found[self._size :]
        nearest = np.empty(x.shape[1:], dtype=np.intp)
        for point in range(x.shape[2]):
            offsets = positions - x[:, :, point, None]
            nearest[:, point] = np.sum(offsets**2, axis=0).argmin(axis=1)
        return np.take_along_axis(values, nearest[None], axis=2)


def _in_all_orientations(points: Array) -> Array:
    """The images of points (n, dim) under every permutation of a simplex's vertices, stacked."""
    barycentric = np.column_stack([1 - points.sum(axis=1), points])
    orders = itertools.permutations(range(barycentric.shape[1]))
    return np.vstack([barycentric[:, order[1:]] for order in orders])
