"""The 3D stream element of degree k without high-order gradients.

It holds the Whitney functions, and those face and cell bubbles of the first-kind Nedelec element
whose moments against (x - centroid) P_(k-3)(face) and (x - centroid) P_(k-4)(cell) vanish. These
conditions remove the gradients of the face and cell bubbles of P_k, and are the same for every
numbering of the vertices. The curls are all divergence-free fields of degree k-1.

The functionals are the integral along each edge, the moments of curl psi . n against the
orthonormal polynomials of mean zero on each face, and the moments of curl psi against orthonormal
curls of the cell bubbles. Stokes' theorem takes the derivative off psi. The edge functions of the
dual basis are the Whitney functions, and interpolation commutes with the curl.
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


def _derivatives(degree: int, points: Array) -> Array:
    """Gradients of the orthonormal polynomials: (directions, polynomials, points)."""
    cell = SIMPLEX[points.shape[1]]
    table = basix.polynomials.tabulate_polynomial_set(
        cell, basix.PolysetType.standard, degree, 1, points
    )
    return np.asarray(table)[1:]


def _curl(fields: Array, degree: int) -> Array:
    """The curl of fields given by their coefficients (fields, 3, polynomials), in that form."""
    points, weights = quadrature(3, 2 * degree)
    derivative = _derivatives(degree, points) @ (orthonormal(degree, points) * weights).T
    d = np.einsum("fcp,jpq->jcfq", fields, derivative, optimize=True)  # d[j, c] = d_j field_c
    return np.stack([d[1, 2] - d[2, 1], d[2, 0] - d[0, 2], d[0, 1] - d[1, 0]], axis=1)


def _radial_moments(fields: Array, degree: int, entity_dim: int) -> Array:
    """Moments against (x - centroid) times polynomials, on faces or the cell: (moments, fields)."""
    points, weights = quadrature(entity_dim, 2 * degree)
    tests = orthonormal(degree - 1 - entity_dim, points) * weights
    moments = []
    for origin, axes in entities(3, entity_dim):
        values = fields @ orthonormal(degree, origin + points @ axes)  # (fields, 3, points)
        radius = (points - 1 / (entity_dim + 1)) @ axes
        moments.append(tests @ np.einsum("fcp,pc->pf", values, radius))
    return np.concatenate(moments)


def _without_gradients(bubbles: Array, degree: int, entity_dims: tuple[int, ...]) -> Array:
    """The combinations of bubbles whose radial moments on those entities vanish."""
    constraints = np.concatenate([_radial_moments(bubbles, degree, d) for d in entity_dims])
    return np.tensordot(kernel(constraints, len(constraints)), bubbles, 1)


def _face_functionals(degree: int) -> tuple[Array, Array]:
    """Points on the reference triangle, and weights on the components of psi along its axes.

    (curl psi, q) = (psi_0, d_1 q) - (psi_1, d_0 q) + the integral of q psi . t round the triangle.
    """
    inside, weights = quadrature(2, 2 * degree)
    dq = _derivatives(degree - 1, inside)[:, 1:] * weights
    points, functionals = [inside], [np.stack([dq[1], -dq[0]], axis=1)]
    along, weights = quadrature(1, 2 * degree)
    for sense, (origin, axes) in zip((1, -1, 1), entities(2, 1), strict=True):
        points.append(origin + along @ axes)
        q = orthonormal(degree - 1, points[-1])[1:] * weights
        functionals.append(np.einsum("qp,c->qcp", q, sense * axes[0]))
    return np.concatenate(points), np.concatenate(functionals, axis=2)


def _cell_functionals(bubbles: Array, degree: int) -> tuple[Array, Array]:
    """Points and weights of (curl psi, w) = (psi, curl w) + <psi, w x n>, w a curl of a bubble."""
    curls = _curl(bubbles, degree)
    tests = np.linalg.qr(curls.reshape(len(curls), -1).T)[0].T.reshape(curls.shape)
    inside, weights = quadrature(3, 2 * degree)
    points = [inside]
    functionals = [_curl(tests, degree) @ orthonormal(degree, inside) * weights]
    on_face, weights = quadrature(2, 2 * degree)
    for origin, axes in entities(3, 2):
        normal = np.cross(*axes)
        normal *= np.sign(normal @ (origin - 0.25))
        points.append(origin + on_face @ axes)
        values = tests @ orthonormal(degree, points[-1]) * weights
        functionals.append(np.cross(values, normal, axisa=1, axisc=1))
    return np.concatenate(points), np.concatenate(functionals, axis=2)


def _nedelec(degree: int) -> tuple[basix.finite_element.FiniteElement, Array]:
    """The element of the first kind, and its basis as coefficients (functions, 3, polynomials)."""
    element = basix.create_element(
        basix.ElementFamily.N1E, SIMPLEX[3], degree, basix.LagrangeVariant.legendre
    )
    return element, np.array(element.coefficient_matrix).reshape(element.dim, 3, -1)


def reduced_stream_element(degree: int) -> basix.ufl._ElementBase:
    """The element of degree k = `degree`."""
    parent, basis = _nedelec(degree)
    lowest = _nedelec(1)[1]
    whitney = np.pad(lowest, [(0, 0), (0, 0), (0, basis.shape[2] - lowest.shape[2])])
    bubbles = _without_gradients(basis[parent.entity_dofs[2][0][0] :], degree, (2, 3))
    span = np.concatenate([whitney, bubbles])

    x, functionals = no_functionals(3, 3)
    along, weights = quadrature(1, 2 * degree)
    for edge, (origin, axes) in enumerate(entities(3, 1)):
        x[1][edge] = origin + along @ axes
        functionals[1][edge] = as_functionals(axes[:, :, None] * weights)
    points, weights = _face_functionals(degree)
    for face, (origin, axes) in enumerate(entities(3, 2)):
        x[2][face] = origin + points @ axes
        functionals[2][face] = as_functionals(np.einsum("qap,ac->qcp", weights, axes))
    if inside := parent.entity_dofs[3][0]:
        x[3][0], weights = _cell_functionals(
            _without_gradients(basis[inside], degree, (3,)), degree
        )
        functionals[3][0] = as_functionals(weights)

    return basix.ufl.custom_element(
        SIMPLEX[3],
        (3,),
        span.reshape(len(span), -1),
        x,
        functionals,
        0,
        basix.MapType.covariantPiola,
        basix.SobolevSpace.HCurl,
        False,
        0,
        degree,
    )
