"""The finite elements of the method, on triangles and tetrahedra. Needs Basix and UFL alone.

In every factory `dim` is 2 or 3, and `degree` is the degree k >= 2 of the stream function, whatever
the degree of the element itself. Equal arguments give the same object.
"""

from functools import cache

import basix
import basix.ufl
from basix.ufl import _ElementBase as Element

from streamhhj.elements._facet import facet_element
from streamhhj.elements._moments import SIMPLEX
from streamhhj.elements._stream import reduced_stream_element
from streamhhj.elements._stress import stress_element
from streamhhj.errors import InputError

__all__ = ["facet_velocity", "gauge", "pressure", "rotation", "stream", "stress", "velocity"]

_LEGENDRE = basix.LagrangeVariant.legendre
_WARPED = basix.LagrangeVariant.gll_warped


def _cell(dim: int, degree: int) -> basix.CellType:
    if dim not in (2, 3):
        raise InputError(f"The dimension is {dim!r}; it must be 2 or 3.")
    if not hasattr(degree, "__index__") or degree < 2:
        raise InputError(f"The degree is {degree!r}; it must be a whole number, 2 or more.")
    return SIMPLEX[dim]


@cache
def stress(dim: int, degree: int, broken: bool = False) -> Element:
    """Trace-free matrices of degree k-1 whose normal-tangential trace has degree k-2.

    That trace is continuous, unless `broken`. The broken element has the same basis, with every
    function owned by the cell.

    A function of this element is not itself the stress: pass it through
    `streamhhj.forms.physical_stress`.
    """
    _cell(dim, degree)
    return stress_element(dim, degree - 1, broken)


@cache
def facet_velocity(dim: int, degree: int) -> Element:
    """The tangential velocity on facets: the multiplier that joins a broken stress.

    Its unknowns are tangential moments of degree up to k-2 on each facet. Only these moments have a
    meaning: its values inside a cell have none, and in 3D its trace is a bubble of degree k.
    """
    cell = _cell(dim, degree)
    parent_degree = degree if dim == 3 else degree - 1
    return facet_element(
        basix.create_element(basix.ElementFamily.N1E, cell, parent_degree, _LEGENDRE)
    )


@cache
def stream(dim: int, degree: int, reduced: bool = False) -> Element:
    """The stream function: Lagrange in 2D, Nedelec of the second kind in 3D, of degree k.

    The `reduced` 3D element has the same curls, and no gradients but those of P1. In 2D there is
    nothing to leave out, and `reduced` has no effect.
    """
    cell = _cell(dim, degree)
    if dim == 2:
        return basix.ufl.element("Lagrange", cell, degree, _WARPED)
    if reduced:
        return reduced_stream_element(degree)
    return basix.ufl.element("N2curl", cell, degree, _LEGENDRE)


@cache
def velocity(dim: int, degree: int) -> Element:
    """Brezzi-Douglas-Marini of degree k-1, with moments against orthonormal polynomials."""
    return basix.ufl.element("BDM", _cell(dim, degree), degree - 1, _LEGENDRE)


@cache
def pressure(dim: int, degree: int) -> Element:
    """Discontinuous Lagrange of degree k-2."""
    return basix.ufl.element("DG", _cell(dim, degree), degree - 2)


@cache
def rotation(dim: int, degree: int) -> Element:
    """The multiplier of weak symmetry: discontinuous, of degree k-2, and a vector in 3D."""
    return basix.ufl.element("DG", _cell(dim, degree), degree - 2, shape=(3,) if dim == 3 else None)


@cache
def gauge(dim: int, degree: int, reduced: bool = False) -> Element:
    """The potentials of the gradients in the 3D `stream` element: P_(k+1), or P1 if `reduced`."""
    cell = _cell(dim, degree)
    if dim == 2:
        raise InputError("A stream function in 2D has no gauge; leave the gauge out of the system.")
    return basix.ufl.element("Lagrange", cell, 1 if reduced else degree + 1, _WARPED)
