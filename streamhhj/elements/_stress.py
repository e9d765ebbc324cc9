"""The stress element, with a continuous normal-tangential trace.

The stress maps as sigma = K^T S J^T / det J, with K = J^-1: covariant on the left, contravariant on
the right. That keeps both the trace and the facet moments of t^T sigma n. Basix has no such map, so
the element holds C = R^T S under the double contravariant Piola map, and
`streamhhj.forms.physical_stress` makes up the difference.

R is a quarter turn: of the plane in 2D, and about (1, 1, 1) in 3D. Basix finds the DOF
transformations from the symmetries of facet 0, whose normal is that axis. R commutes with the
rotations of that facet, and changes sign under its reflection, as det J does. So the
transformations that Basix derives for C are those that S needs.
"""

import basix
import basix.ufl
import numpy as np

from streamhhj.elements._moments import (
    SIMPLEX,
    Array,
    as_functionals,
    entities,
    kernel,
    no_functionals,
    orthonormal,
    quadrature,
)


def quarter_turn(dim: int) -> Array:
    """The matrix R."""
    if dim == 2:
        return np.array([[0.0, -1.0], [1.0, 0.0]])
    axis = np.full(3, 3**-0.5)
    return np.cross(np.eye(3), axis) + np.outer(axis, axis)


def trace_free_matrices(dim: int) -> Array:
    """An orthonormal basis of the trace-free matrices: (dim^2 - 1, dim, dim)."""
    unit = np.eye(dim)
    basis = [np.outer(unit[i], unit[j]) for i in range(dim) for j in range(dim) if i != j]
    for i in range(1, dim):
        basis.append(np.diag(unit[:i].sum(axis=0) - i * unit[i]) / np.sqrt(i * (i + 1)))
    return np.array(basis)


def _shears(axes: Array) -> Array:
    """The matrices t_i n^T of a facet with tangents t_i, n as long as its Jacobian."""
    normal = np.cross(*axes) if len(axes) == 2 else quarter_turn(2) @ axes[0]
    return np.einsum("ti,j->tij", axes, normal)


def _moments(matrices: Array, tests: Array) -> Array:
    """Weights on C of the moments of S : matrix, against tests (polynomials, points)."""
    dim = matrices.shape[-1]
    turned = (quarter_turn(dim).T @ matrices).reshape(-1, dim * dim)
    weights = np.einsum("mc,qp->qmcp", turned, tests)
    return weights.reshape(-1, dim * dim, tests.shape[1])


def _span(dim: int, degree: int) -> Array:
    """Trace-free polynomials with no nt-moment of the top degree: (functions, coefficients)."""
    points, weights = quadrature(dim - 1, 2 * degree)
    top = orthonormal(degree, points)[len(orthonormal(degree - 1, points)) :] * weights
    constraints = np.concatenate(
        [
            _moments(_shears(axes), top) @ orthonormal(degree, origin + points @ axes).T
            for origin, axes in entities(dim, dim - 1)
        ]
    )  # (constraints, components, polynomials)
    count, _, polynomials = constraints.shape
    turned = (quarter_turn(dim).T @ trace_free_matrices(dim)).reshape(-1, dim * dim)
    trace_free = np.kron(turned, np.eye(polynomials))
    return kernel(constraints.reshape(count, -1) @ trace_free.T, count) @ trace_free


def _owned_by_cell(
    dim: int, x: list[list[Array]], functionals: list[list[Array]]
) -> tuple[list[list[Array]], list[list[Array]]]:
    """The same functionals in the same order, all on the interior."""
    points = np.concatenate(x[dim - 1] + x[dim])
    blocks, start = [], 0
    for block in functionals[dim - 1] + functionals[dim]:
        stop = start + block.shape[2]
        blocks.append(np.pad(block, [(0, 0), (0, 0), (start, len(points) - stop), (0, 0)]))
        start = stop
    x, functionals = no_functionals(dim, dim * dim)
    x[dim][0], functionals[dim][0] = points, np.concatenate(blocks)
    return x, functionals


def stress_element(dim: int, degree: int, broken: bool) -> basix.ufl._ElementBase:
    """The element of polynomial degree `degree`; all its moments are of one degree less."""
    x, functionals = no_functionals(dim, dim * dim)

    points, weights = quadrature(dim - 1, 2 * degree)
    tests = orthonormal(degree - 1, points) * weights
    for facet, (origin, axes) in enumerate(entities(dim, dim - 1)):
        x[dim - 1][facet] = origin + points @ axes
        functionals[dim - 1][facet] = as_functionals(_moments(_shears(axes), tests))

    points, weights = quadrature(dim, 2 * degree)
    tests = orthonormal(degree - 1, points) * weights
    x[dim][0] = points
    functionals[dim][0] = as_functionals(_moments(trace_free_matrices(dim), tests))

    if broken:
        x, functionals = _owned_by_cell(dim, x, functionals)
    return basix.ufl.custom_element(
        SIMPLEX[dim],
        (dim, dim),
        _span(dim, degree),
        x,
        functionals,
        0,
        basix.MapType.doubleContravariantPiola,
        basix.SobolevSpace.L2,
        broken,
        -1,
        degree,
    )
