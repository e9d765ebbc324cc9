"""Evaluating the geometry and the fields at reference points of many cells, with no compilation.

A field is u(x(X)) = sum_i c_i phi_i(X), times J / det J if it is an H(div) field. The basis comes
from Basix; the element's DOF transformations are applied to the coefficients c.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any, Protocol

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from streamhhj.mesh import entities, maps
from streamhhj.solution.lattices import lagrange_values, lattice
from streamhhj.solution.shear import BoundaryFields

type Array = NDArray[Any]
type Indices = NDArray[np.integer]


class Solution(Protocol):
    """What the writers use of a `Flow`. Reading a field may be collective."""

    @property
    def domain(self) -> Any: ...
    @property
    def time(self) -> float | None: ...
    @property
    def rounds(self) -> list[dict[str, Any]]: ...
    @property
    def velocity(self) -> fem.Function: ...
    @property
    def pressure(self) -> fem.Function: ...
    @property
    def stress(self) -> fem.Function: ...
    @property
    def vorticity(self) -> fem.Function: ...
    @property
    def wall_shear_stress(self) -> fem.Function: ...
    @property
    def boundary_fields(self) -> BoundaryFields: ...
    @property
    def stream_function(self) -> fem.Function: ...
    @property
    def cell_error_estimate(self) -> fem.Function: ...


def _combine(table: Array, coefficients: Array) -> Array:
    """Sum over the basis: (1 or cells, points, basis) with (cells, basis, components)."""
    if len(table) == 1:  # one matrix product instead of one a cell
        return np.tensordot(coefficients, table[0], axes=(1, 1)).transpose(0, 2, 1)
    return table @ coefficients


def _tabulate(element: basix.finite_element.FiniteElement, points: Array, order: int) -> Array:
    """The basis, of shape (derivatives, 1 or cells, points, basis, components)."""
    flat = np.ascontiguousarray(points.reshape(-1, points.shape[-1]))
    table = np.asarray(element.tabulate(order, flat))
    return table.reshape(len(table), *points.shape[:2], *table.shape[2:])


class Geometry:
    """The maps x(X) of the owned cells.

    Reference points have the shape (cells, points, dim), or (1, points, dim) if all cells share
    them.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.comm = mesh.comm
        self.dim: int = mesh.topology.dim
        self.count = entities.owned(mesh, self.dim)
        self.element = entities.geometry_element(mesh)
        self.degree: int = self.element.degree
        self.centre = np.full((1, 1, self.dim), 1 / (self.dim + 1))
        self._mesh = mesh

    def chunks(self, size: int = 4096) -> list[Indices]:
        """The owned cells, in runs that bound the memory in use."""
        return [np.arange(i, min(i + size, self.count)) for i in range(0, self.count, size)]

    def nodes(self, cells: Indices) -> Array:
        """(cells, nodes, dim); the vertices come first."""
        return entities.cell_nodes(self._mesh, cells)

    def position(self, cells: Indices, points: Array) -> Array:
        """(cells, points, dim)"""
        return maps.positions(self.element, self.nodes(cells), points)

    def jacobian(self, cells: Indices, points: Array) -> Array:
        """(cells, points, dim, dim)"""
        return maps.jacobians(self.element, self.nodes(cells), points)


def _adjugate_row(matrix: Array, i: int) -> list[Array]:
    """Row i of det(A) A^-1, for many 2 x 2 or 3 x 3 matrices: far faster than LAPACK."""
    if matrix.shape[-1] == 2:
        return [(-1) ** (i + j) * matrix[..., 1 - j, 1 - i] for j in range(2)]
    a, b = matrix[..., i - 2], matrix[..., i - 1]
    return [a[..., j - 2] * b[..., j - 1] - a[..., j - 1] * b[..., j - 2] for j in range(3)]


def _dot(row: list[Array], vector: Array) -> Array:
    return reduce(np.add, (entry * vector[..., j] for j, entry in enumerate(row)))


def determinant(matrix: Array) -> Array:
    return _dot(_adjugate_row(matrix, 0), matrix[..., 0])


def solved(matrix: Array, vector: Array) -> Array:
    """A^-1 b; not finite where A is singular."""
    rows = [_dot(_adjugate_row(matrix, i), vector) for i in range(matrix.shape[-1])]
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.stack(rows, axis=-1) / determinant(matrix)[..., None]


class SampledFunction:
    """A Lagrange, DG or H(div) function. Making one is collective; evaluating it is not."""

    def __init__(self, function: fem.Function) -> None:
        space = function.function_space
        self.geometry = Geometry(space.mesh)
        self.element = space.element.basix_element
        self.shape = tuple(int(extent) for extent in space.element.value_shape)
        self.size = int(np.prod(self.shape))
        self.degree: int = self.element.embedded_superdegree
        self._piola = self.element.map_type == basix.MapType.contravariantPiola
        if not self._piola and self.element.map_type != basix.MapType.identity:
            raise NotImplementedError(f"cannot sample a field with the map {self.element.map_type}")
        self._space = space
        self._values = function.x.array.real.reshape(-1, space.dofmap.bs)
        if space.element.needs_dof_transformations:
            space.mesh.topology.create_entity_permutations()

    def _coefficients(self, cells: Indices) -> Array:
        """(cells, basis, block), with respect to the basis that Basix tabulates."""
        values = self._values.take(self._space.dofmap.list[cells], axis=0)
        if self._space.element.needs_dof_transformations:
            permutations = self._space.mesh.topology.get_cell_permutation_info()[cells]
            self._space.element.Tt_apply(values.reshape(-1), permutations, values.shape[2])
        return values

    def __call__(self, cells: Indices, points: Array) -> Array:
        """(cells, points, components), at reference points as for `Geometry`."""
        table = _tabulate(self.element, points, 0)[0]
        coefficients = self._coefficients(cells)
        parts = [_combine(table[..., i], coefficients) for i in range(table.shape[-1])]
        values = np.concatenate(parts, axis=-1)
        if not self._piola:
            return values
        jacobian = self.geometry.jacobian(cells, points)
        rows = [_dot(list(row), values) for row in jacobian.transpose(2, 3, 0, 1)]
        return np.stack(rows, axis=-1) / determinant(jacobian)[..., None]

    def gradient(self, cells: Indices, points: Array) -> Array:
        """(cells, points, dim), of a scalar field."""
        coefficients = self._coefficients(cells)
        slopes = _tabulate(self.element, points, 1)[1:, ..., 0]
        reference = np.stack([_combine(slope, coefficients) for slope in slopes], axis=-2)
        return solved(self.geometry.jacobian(cells, points).swapaxes(-1, -2), reference[..., 0])


def interpolated(fields: Sequence[SampledFunction], cells: Indices, points: Array) -> Array:
    """(cells, points, components of all fields), at points that differ from cell to cell.

    The fields pass through one Lagrange element, which is much faster than tabulating each of
    theirs. That changes only the velocity on curved cells, by far less than its own error.
    """
    geometry = fields[0].geometry
    degree = max(field.degree for field in fields) + geometry.degree - 1
    nodes = lattice(geometry.dim, degree)[None]
    distinct, rows = np.unique(cells, return_inverse=True)
    nodal = np.concatenate([field(distinct, nodes) for field in fields], axis=-1)
    return lagrange_values(degree, points) @ nodal[rows]
