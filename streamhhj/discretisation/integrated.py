"""The viscous term on cells that FFCx integrates one by one: curved ones, and very thin ones."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from streamhhj.discretisation.axes import Axes
from streamhhj.discretisation.basis import Array, Basis, Indices
from streamhhj.discretisation.cells import Cells, Chunk
from streamhhj.discretisation.curved_forms import CurvedForms


@dataclass(frozen=True)
class StressSystem:
    """M sigma = B u on some cells, in an orthonormal basis of the method's stresses on each.

    That basis has each polynomial of degree k-2 times each matrix of the `axes`, and then the
    combinations `top` of those of degree k-1.

    Attributes:
        mass: M, (cells, stresses, stresses). It is well conditioned.
        bracket: B, (cells, stresses, load size).
        top: (cells, top stresses, top polynomials * kinds).
        triangle: (cells, top stresses, top stresses): from those of `Basis.stress` to `top`.
    """

    members: Indices
    mass: Array
    bracket: Array
    top: Array
    triangle: Array
    axes: Axes

    def solve(self, right_sides: Array) -> Array:
        """M^-1 times (cells, stresses, columns)."""
        inverses = np.empty_like(self.mass)
        for mass, inverse in zip(self.mass, inverses, strict=True):
            inverse[:] = lapack.dtrtri(lapack.dpotrf(mass.T)[0], overwrite_c=True)[0].T
        return inverses.swapaxes(1, 2) @ (inverses @ right_sides)

    def to_basis(self, stresses: Array) -> Array:
        """The coefficients of `Basis.stress`, for (cells, stresses, columns)."""
        count, kinds, columns = *self.axes.to_reference.shape[:2], stresses.shape[2]
        low, top = np.split(stresses, [-self.top.shape[1]], axis=1)
        low = self.axes.to_reference.swapaxes(1, 2)[:, None] @ low.reshape(
            count, -1, kinds, columns
        )
        top = np.linalg.inv(self.triangle) @ top
        return np.concatenate([low.reshape(count, -1, columns), top], axis=1)

    @functools.cached_property
    def functions(self) -> Array:
        """The basis, for the matrices of the `axes`: (cells, stresses, kinds * scalars)."""
        count, stresses = self.mass.shape[:2]
        size = stresses - self.top.shape[1] + self.top.shape[2]
        functions = _restricted(self.top, np.broadcast_to(np.eye(size), (count, size, size)))
        by_kind = functions.reshape(count, stresses, -1, self.axes.to_reference.shape[1])
        return by_kind.swapaxes(2, 3).reshape(count, stresses, size)


def integrate(cells: Cells, basis: Basis, forms: CurvedForms, chunk: Chunk) -> StressSystem:
    """Run the `forms` on a chunk of any cells."""
    centre = np.full((1, cells.dim), 1 / (cells.dim + 1))
    axes = Axes(basis, cells.map(chunk, centre).jacobian[..., 0] / cells.length)
    nodes = cells.nodes(chunk, cells.geometry_degree)
    top, triangle = _top_stresses(basis, axes)
    mass = _restricted(top, _restricted(top, forms.mass(nodes, axes)).swapaxes(1, 2))
    bracket = _restricted(top, forms.bracket(nodes, axes))
    return StressSystem(chunk.cells, mass, bracket, top, triangle, axes)


def _restricted(top: Array, rows: Array) -> Array:
    """From rows for the stresses of `CurvedForms` to rows for the method's."""
    low, high = np.split(rows, [-top.shape[2]], axis=1)
    return np.concatenate([low, top @ high], axis=1)


def _top_stresses(basis: Basis, axes: Axes) -> tuple[Array, Array]:
    """`StressSystem.top` and `StressSystem.triangle`."""
    count, kinds = axes.to_reference.shape[:2]
    low = kinds * basis.pressures
    matrices = axes.from_reference[:, basis.stress_kind[low:], None, :]
    top = matrices * basis.stress_scalar[low:, basis.pressures :, None]
    orthonormal, triangle = np.linalg.qr(top.reshape(count, top.shape[1], -1).swapaxes(1, 2))
    return orthonormal.swapaxes(1, 2), triangle
