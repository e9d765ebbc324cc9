"""Each cell's own axes, in which its stress is well conditioned however thin the cell is.

In the reference matrices S_a, the stress's mass matrix on a cell of aspect ratio A has the
condition number A^4, which double precision loses from A = 1e4. So the mass matrix is formed for
orthonormal matrices P_b in axes along the cell's longest and shortest extents, where it is close to
the identity. The change of basis between the two is a product of entries of J and of its inverse.
It has no cancellation, so that each entry keeps its own accuracy.
"""

import functools

import numpy as np

from streamhhj.discretisation.basis import Array, Basis
from streamhhj.discretisation.geometry import Map
from streamhhj.elements._stress import trace_free_matrices


class Axes:
    """The axes of the cells with the given Jacobians, (dim, dim, cells).

    Attributes:
        reference: (cells, dim^2): the matrix H, whose columns J maps to the axes.
        to_reference: (cells, kinds, kinds): entry (b, a) is the coefficient of S_a in P_b.
        from_reference: (cells, kinds, kinds): entry (a, b) is the coefficient of P_b in S_a.
    """

    def __init__(self, basis: Basis, jacobian: Array) -> None:
        dim, kinds = basis.dim, len(basis.stress_matrices)
        graded = _in_own_axes(jacobian)
        inverse = Map(graded).inverse
        self.reference = inverse.reshape(dim**2, -1).T
        products = (graded[:, :, None, None] * inverse).reshape(dim**4, -1).T
        to_reference, from_reference = _change_of_basis(basis)
        self.to_reference = (products @ to_reference).reshape(-1, kinds, kinds)
        self.from_reference = (products @ from_reference).reshape(-1, kinds, kinds)

    @classmethod
    def of_reference_cell(cls, basis: Basis) -> "Axes":
        return cls(basis, np.eye(basis.dim)[:, :, None])


def _in_own_axes(jacobian: Array) -> Array:
    """G = Q^T J, for orthonormal axes Q from Gram-Schmidt on J's columns, the longest first."""
    rest, rows = jacobian, []
    for _ in range(len(jacobian)):
        lengths = np.einsum("ijc,ijc->jc", rest, rest)
        longest = np.take_along_axis(rest, lengths.argmax(axis=0)[None, None], axis=1)
        axis = longest / np.sqrt(lengths.max(axis=0))
        rows.append(np.sum(axis * rest, axis=0))
        rest = rest - axis * rows[-1]
    return np.array(rows)


@functools.cache
def _change_of_basis(basis: Basis) -> tuple[Array, Array]:
    """What multiplies G_im H_nj to give `to_reference` and `from_reference`: (dim^4, kinds^2).

    P_b is the reference matrix G^T P_b H^T, and S_a is H^T S_a G^T in the axes.
    """
    own = trace_free_matrices(basis.dim)
    to_reference = np.einsum("bij,amn->imnjba", own, basis.stress_components)
    from_reference = np.einsum("anm,bji->imnjab", basis.stress_matrices, own)
    return to_reference.reshape(basis.dim**4, -1), from_reference.reshape(basis.dim**4, -1)
