"""The viscous term on cells that FFCx integrates one by one: curved ones, and very thin ones."""

from dataclasses import dataclass

import numpy as np

from streamhhj.discretisation.axes import Axes
from streamhhj.discretisation.basis import Array, Basis, Indices
from streamhhj.discretisation.cells import Cells, Chunk
from streamhhj.discretisation.stress_forms import StressForms


@dataclass(frozen=True)
class StressSystem:
    """M sigma = B u on some cells, in a basis of the method's stresses that suits each cell.

    Attributes:
        mass: M, (cells, stresses, stresses). It is well conditioned.
        bracket: B, (cells, stresses, load size).
        to_basis: (cells, stresses, stresses): from sigma to the coefficients of `Basis.stress`.
        functions: (cells, stresses, kinds * scalars): that basis, for the matrices of the `axes`.
    """

    members: Indices
    mass: Array
    bracket: Array
    to_basis: Array
    functions: Array
    axes: Axes


def integrate(cells: Cells, basis: Basis, forms: StressForms, chunk: Chunk) -> StressSystem:
    """Run the `forms`, which must be for curved cells, on a chunk of any cells."""
    centre = np.full((1, cells.dim), 1 / (cells.dim + 1))
    axes = Axes(basis, cells.map(chunk, centre).jacobian[..., 0] / cells.length)
    nodes = cells.nodes(chunk, cells.geometry_degree)
    functions, to_basis = _stress_functions(basis, axes)
    mass = functions @ forms.mass(nodes, axes) @ functions.swapaxes(1, 2)
    inside, on_facets = forms.bracket(nodes, axes)
    bracket = functions @ (inside + on_facets)
    return StressSystem(chunk.cells, mass, bracket, to_basis, functions, axes)


def _stress_functions(basis: Basis, axes: Axes) -> tuple[Array, Array]:
    """An orthonormal basis of the method's stresses, among those of `StressForms`.

    Returns its functions, (cells, stresses, kinds * scalars), and `StressSystem.to_basis`.
    """
    count, kinds = axes.to_reference.shape[:2]
    low, stresses = kinds * basis.pressures, len(basis.stress_kind)
    functions = np.zeros((count, stresses, kinds, basis.scalars))
    to_basis = np.zeros((count, stresses, stresses))
    for polynomial in range(basis.pressures):
        block = slice(polynomial * kinds, (polynomial + 1) * kinds)
        functions[:, block, :, polynomial] = np.eye(kinds)
        to_basis[:, block, block] = axes.to_reference.swapaxes(1, 2)

    matrices = axes.from_reference[:, basis.stress_kind[low:], :, None]
    top = matrices * basis.stress_scalar[low:, None, basis.pressures :]
    orthonormal, triangle = np.linalg.qr(top.reshape(count, stresses - low, -1).swapaxes(1, 2))
    functions[:, low:, :, basis.pressures :] = orthonormal.swapaxes(1, 2).reshape(top.shape)
    to_basis[:, low:, low:] = np.linalg.inv(triangle)
    return functions.reshape(count, stresses, -1), to_basis
