"""The element in which the solver holds each component of a field: Legendre polynomials.

Their mean square on the cell is one, and they are ordered by degree, so a projection is a
truncation and a constant coefficient gives a diagonal mass matrix.
"""

from functools import cache
from math import factorial

import basix
import basix.ufl
import numpy as np

from streamhhj.elements._moments import SIMPLEX, as_functionals, no_functionals, orthonormal


@cache
def legendre_element(dim: int, degree: int) -> basix.ufl._ElementBase:
    """The discontinuous scalar element whose unknowns are the Legendre coefficients."""
    rule = basix.QuadratureType.gauss_jacobi
    points, weights = map(np.asarray, basix.make_quadrature(SIMPLEX[dim], 2 * degree, rule))
    moments = orthonormal(degree, points) * weights * np.sqrt(factorial(dim))
    x, functionals = no_functionals(dim, 1)
    x[dim][0] = points
    functionals[dim][0] = as_functionals(moments[:, None])
    return basix.ufl.custom_element(
        SIMPLEX[dim],
        (),
        np.eye(len(moments)),
        x,
        functionals,
        0,
        basix.MapType.identity,
        basix.SobolevSpace.L2,
        True,
        degree,
        degree,
    )
