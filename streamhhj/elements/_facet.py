"""The facet velocity, as a cell element: the facet functions and functionals of a Nedelec element.

Each function has a tangential trace on its own facet only, so no mesh of the facets is needed.
"""

import basix
import basix.ufl
import numpy as np

from streamhhj.elements._moments import no_functionals


def facet_element(parent: basix.finite_element.FiniteElement) -> basix.ufl._ElementBase:
    """The part of a Nedelec element that belongs to the facets."""
    dim = parent.value_size
    x, functionals = no_functionals(dim, dim)
    x[dim - 1] = [np.array(points) for points in parent.x[dim - 1]]
    functionals[dim - 1] = [np.array(weights) for weights in parent.M[dim - 1]]
    dofs = np.concatenate(parent.entity_dofs[dim - 1])
    return basix.ufl.custom_element(
        parent.cell_type,
        (dim,),
        np.array(parent.coefficient_matrix)[dofs],
        x,
        functionals,
        0,
        basix.MapType.covariantPiola,
        basix.SobolevSpace.L2,
        False,
        -1,
        parent.embedded_superdegree,
    )
