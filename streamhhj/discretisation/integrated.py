"""The viscous term on cells that are integrated one by one: curved ones, and very thin ones."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from streamhhj.discretisation.axes import Axes
from streamhhj.discretisation.basis import Array, Basis, Indices
from streamhhj.discretisation.cells import Chunk
from streamhhj.discretisation.curved_forms import CurvedForms
from streamhhj.native import kernels


@dataclass(frozen=True)
class StressSystem:
    """M sigma = B u on some cells, in a basis of the method's stresses in which M is the identity.

    It is made from the *plain* basis, in which M is well conditioned. That has each polynomial of
    degree k-2 times each matrix of the `axes`, and then the combinations `top` of those of degree
    k-1.

    Attributes:
        bracket: B, (cells, stresses, load size). It is also the stress of each function.
        from_plain: (cells, stresses, stresses): the basis, in the plain one.
        top: (cells, top stresses, top polynomials * kinds).
        from_top: (cells, top stresses, top stresses): `top`, in the functions of `Basis.stress`.
    """

    chunk: Chunk
    bracket: Array
    from_plain: Array
    top: Array
    from_top: Array
    axes: Axes

    def to_basis(self, stresses: Array) -> Array:
        """The coefficients of `Basis.stress`, for (cells, stresses, columns)."""
        count, kinds, columns = *self.axes.to_reference.shape[:2], stresses.shape[2]
        plain = self.from_plain.swapaxes(1, 2) @ stresses
        low, top = np.split(plain, [-self.top.shape[1]], axis=1)
        low = low.reshape(count, -1, kinds, columns)
        low = self.axes.to_reference.swapaxes(1, 2)[:, None] @ low
        top = self.from_top.swapaxes(1, 2) @ top
        return np.concatenate([low.reshape(count, -1, columns), top], axis=1)

    @functools.cached_property
    def functions(self) -> Array:
        """The basis, for the matrices of the `axes`: (cells, stresses, kinds * scalars)."""
        low, top = np.split(self.from_plain, [-self.top.shape[1]], axis=2)
        functions = np.concatenate([low, top @ self.top], axis=2)
        by_kind = functions.reshape(*functions.shape[:2], -1, self.axes.to_reference.shape[1])
        return by_kind.swapaxes(2, 3).reshape(functions.shape)


def stress_systems(
    forms: CurvedForms, among: Indices, fields: Array | None = None
) -> Iterator[StressSystem]:
    """Those of any cells, a few at a time.

    With `fields`, (all cells, size, columns), each `bracket` is B times those.
    """
    cells, basis = forms.cells, forms.basis
    centre = np.full((1, cells.dim), 1 / (cells.dim + 1))
    for chunk in cells.chunks(max(basis.size**2 // 4, 500), among):
        axes = Axes(basis, cells.jacobians(chunk, centre, cells.length)[..., 0])
        top, from_top = _top_stresses(basis, axes)
        mass, bracket = forms.matrices(chunk, axes, None if fields is None else fields[chunk.cells])
        from_plain = _inverse_factor(top, mass)
        bracket = from_plain @ _restricted(top, bracket)
        yield StressSystem(chunk, bracket, from_plain, top, from_top, axes)


def _inverse_factor(top: Array, mass: Array) -> Array:
    """L^-1, where L L^T is M in the plain basis. The `mass` of `CurvedForms` is overwritten."""
    count, width, _ = mass.shape
    low, stresses = width - top.shape[2], _restricted(top, mass).shape[1]
    mass[:, low:stresses, low:stresses] = mass[:, low:stresses, low:] @ top.swapaxes(1, 2)
    inverses = np.zeros((count, stresses, stresses))
    kernels().invert_factors(count, width, stresses, mass, inverses)
    return inverses


def _restricted(top: Array, rows: Array) -> Array:
    """From rows for the stresses of `CurvedForms` to rows for the plain basis, in their place."""
    low = rows.shape[1] - top.shape[2]
    restricted = rows[:, : low + top.shape[1]]
    restricted[:, low:] = top @ rows[:, low:]
    return restricted


def _top_stresses(basis: Basis, axes: Axes) -> tuple[Array, Array]:
    """`StressSystem.top` and `StressSystem.from_top`."""
    count, kinds = axes.to_reference.shape[:2]
    low = kinds * basis.pressures
    matrices = axes.from_reference[:, basis.stress_kind[low:], None, :]
    top = matrices * basis.stress_scalar[low:, basis.pressures :, None]
    top = np.ascontiguousarray(top.reshape(count, top.shape[1], -1))
    from_top = np.zeros((count, top.shape[1], top.shape[1]))
    kernels().orthonormalise(*top.shape, top, from_top)
    return top, from_top
