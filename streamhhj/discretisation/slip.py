"""What slip boundaries need: a term for their curvature.

The natural condition of the stress mu grad u is du_t/dn = 0. The shear of the Cauchy stress has a
further part, from the wall's second fundamental form II, so a slip wall adds mu <II u, v>.
"""

import numpy as np
import ufl
from mpi4py import MPI

from streamhhj import forms
from streamhhj.discretisation.basis import Array, Basis, Indices, legendre, quadrature
from streamhhj.discretisation.boundaries import Boundary
from streamhhj.discretisation.cells import Cells, Chunk
from streamhhj.discretisation.kernels import compile_kernels
from streamhhj.discretisation.matrices import CellMatrices
from streamhhj.discretisation.operands import Operands
from streamhhj.discretisation.surface import Surface
from streamhhj.progress import log

# Curved facets meet at slight angles, which are a part of the wall's curvature. Larger are corners.
LARGEST_KINK = 0.03


def add_curvature(matrices: CellMatrices, slots: Indices) -> None:
    """Add `forms.slip`, for the facet velocity, on those of these facets that are curved."""
    cells, basis, dim = matrices.cells, matrices.basis, matrices.basis.dim
    if True not in cells.shapes:
        return
    kink_degree = 2 * basis.degree - 2
    kink_moments = _kinks(cells, basis, slots, kink_degree)

    operands = Operands(dim, cells.geometry_degree)
    space = operands.space(basis.degree - 2, dim)
    u = operands.facet_velocity(ufl.TrialFunction(space))
    v = operands.facet_velocity(ufl.TestFunction(space))
    kinks = ufl.Coefficient(operands.space(kink_degree, dim**2))
    ds = operands.measure("ds", 2 * kink_degree + 2 * cells.geometry_degree)
    (kernel,) = compile_kernels(cells.comm, forms.slip(u, v, ds=ds, kinks=operands.matrix(kinks)))

    members, sides = np.divmod(slots, basis.sides)
    for side, extension in enumerate(basis.extensions(kink_degree)):
        rows = (sides == side) & cells.curved[members]
        nodes = cells.nodes(Chunk(members[rows], curved=True))
        in_cell = (kink_moments[rows] @ extension).reshape(len(nodes), kinks.ufl_element().dim)
        functions = basis.facet_velocity[side]
        tensors = functions @ kernel.on_sides(side, nodes, {kinks: in_cell}) @ functions.T
        matrices.add(members[rows], basis.tangential[side].ravel(), tensors)


def _kinks(cells: Cells, basis: Basis, slots: Indices, degree: int) -> Array:
    """The curvature on the facets' ridges, spread over the facets: (facets, dim^2, polynomials).

    Each facet takes half of the angle to its neighbour, along the direction across their ridge. The
    result is the polynomial of that degree with the same moments. Collective.
    """
    dim = cells.dim
    # Ridge j of a facet is where its barycentric coordinate j vanishes.
    along, weights = quadrature(1, 2 * basis.degree) if dim == 3 else (np.zeros((1, 0)), np.ones(1))
    on_ridge = np.column_stack([1 - along.sum(axis=1), along])
    points = np.vstack([np.insert(on_ridge, j, 0, axis=1)[:, 1:] for j in range(dim)])
    surface = Surface(cells, basis, slots, (points, np.tile(weights, dim)))

    slopes = np.repeat(np.vstack([-np.ones(dim - 1), np.eye(dim - 1)]), len(weights), axis=0)
    inward = np.einsum("qa,aifq->ifq", slopes, surface.cotangents)
    inverse_height = np.linalg.norm(inward, axis=0)
    conormal = -inward / inverse_height

    ridges = cells.facet_ridges[surface.facets]
    normals = surface.normal.transpose(1, 2, 0).reshape(len(slots), dim, len(weights), dim)
    both = cells.ridge_halo.accumulate(ridges, normals)[ridges]
    other_normal = (both - normals).reshape(len(slots), len(points), dim).transpose(2, 0, 1)
    slight = np.linalg.norm(other_normal - surface.normal, axis=0) < LARGEST_KINK
    half_angle = np.sum(other_normal * conormal, axis=0) / 2 * slight

    ridge_over_facet = (dim - 1) * inverse_height * cells.length
    curvature = half_angle * ridge_over_facet * conormal * conormal[:, None]
    moments = curvature @ (legendre(degree, points)[0] * surface.weights).T
    return moments.reshape(dim**2, *moments.shape[2:]).swapaxes(0, 1)


def warn_of_kinks(boundary: Boundary) -> None:
    """A polygon does not stand in for a curved slip wall: its flow tends to another limit."""
    surface, cells = boundary.surface, boundary.surface.cells
    straight = ~cells.curved[surface.members]
    ridges = cells.facet_ridges[surface.facets[straight]]
    normals = np.repeat(surface.normal[:, straight, 0].T[:, None], cells.dim, axis=1)
    length = np.linalg.norm(cells.ridge_halo.accumulate(ridges, normals), axis=1)
    angle = 2 * np.arccos(np.minimum(length / 2, 1))[cells.ridge_halo.accumulate(ridges) == 2]
    if cells.comm.allreduce(np.any((angle > 1e-3) & (angle < 0.6)), op=MPI.LOR):
        log.warning(
            f"Slip boundary '{boundary.name}' looks like a curved wall made of flat facets, on "
            "which slip does not converge to the curved wall's flow. Use a second-order mesh."
        )
