"""The stream function of each of a cell's velocities, on the reference cell.

A cell's divergence-free velocity is given by its unknowns, among which are the fluxes through its
sides. The fluxes are the curl of the lowest-order stream function, which has one value on each
ridge. Every other unknown is the curl of one function of the reduced stream element. So psi in a
cell is a fixed linear map of its unknowns and of psi on its ridges.
"""

import functools

import basix
import numpy as np

from streamhhj import elements
from streamhhj.discretisation.basis import Array, Basis, legendre, quadrature, reference_basis
from streamhhj.discretisation.cells import Cells
from streamhhj.solution.functions import frame_jacobian


@functools.cache
def potentials(dim: int, degree: int) -> Array:
    """That map, to Legendre coefficients: (components, unknowns and then ridges, polynomials)."""
    basis = reference_basis(dim, degree)
    points, weights = quadrature(dim, 2 * degree)
    values = np.concatenate([_of_unknowns(basis, points), _of_ridges(basis, points)], axis=1)
    return values @ (legendre(degree, points)[0] * weights).T


def interpolated_potentials(
    cells: Cells, degree: int, element: basix.finite_element.FiniteElement, frame: int | None
) -> Array:
    """That map, to a stream element in a native frame: (unknowns and then ridges, functions)."""
    table = legendre(degree, cells.from_native(frame, np.asarray(element.points)))[0]
    values = potentials(cells.dim, degree) @ table  # (components, unknowns and ridges, points)
    if cells.dim == 3:
        values = np.tensordot(frame_jacobian(cells, frame).T, values, 1)  # the covariant map
    return np.hstack(list(values)) @ np.asarray(element.interpolation_matrix).T


def _of_unknowns(basis: Basis, points: Array) -> Array:
    """psi of each unknown, and zero for the fluxes: (components, unknowns, points)."""
    element = elements.stream(basis.dim, basis.degree, reduced=True).basix_element
    on_ridges = np.ravel(element.entity_dofs[basis.dim - 2])
    higher = np.setdiff1d(np.arange(element.dim), on_ridges)
    table = element.tabulate(1, points)[:, :, higher].transpose(0, 3, 1, 2)
    values, derivatives = table[0], table[1:]  # each (components, points, functions)

    velocities = basis.velocity[: basis.size] @ legendre(basis.degree - 1, points)[0]
    velocities[basis.normal[:, 0]] = 0
    curls = _curl(derivatives).reshape(-1, len(higher))
    combinations = np.linalg.lstsq(curls, velocities.reshape(basis.size, -1).T)[0]
    return (values @ combinations).swapaxes(1, 2)


def _curl(derivatives: Array) -> Array:
    """From (axes, components, ...) to (dim, ...)."""
    if len(derivatives) == 2:
        return np.array([derivatives[1, 0], -derivatives[0, 0]])
    return np.array([derivatives[j, k] - derivatives[k, j] for j, k in ((1, 2), (2, 0), (0, 1))])


def _of_ridges(basis: Basis, points: Array) -> Array:
    """The hat functions in 2D, and Whitney's edge functions in 3D: (components, ridges, points)."""
    hats = np.vstack([1 - points.sum(axis=1), points.T])  # (vertices, points)
    if basis.dim == 2:
        return hats[None]
    gradients = np.hstack([-np.ones((3, 1)), np.eye(3)])[:, :, None]  # (components, vertices, 1)
    start, end = basis.simplex.ridges.T
    return hats[start] * gradients[:, end] - hats[end] * gradients[:, start]
