"""The map from the reference cell, and the fields that it carries.

Values at points have the shape (components..., cells, points). What is constant on straight cells
has one point.
"""

import functools
from dataclasses import dataclass
from math import factorial

import numpy as np

from streamhhj.discretisation.basis import Array, Simplex


@dataclass(frozen=True)
class Map:
    """The derivatives of the map from the reference cell."""

    jacobian: Array  # (dim, dim, cells, points)
    hessian: Array | None = None  # (dim, dim, dim, cells, points)

    @functools.cached_property
    def det(self) -> Array:
        return np.sum(self.jacobian[:, 0] * self._adjugate[0], axis=0)

    @functools.cached_property
    def inverse(self) -> Array:
        return self._adjugate / self.det

    @functools.cached_property
    def _adjugate(self) -> Array:
        j = self.jacobian
        if len(j) == 2:
            return np.array([[j[1, 1], -j[0, 1]], [-j[1, 0], j[0, 0]]])
        adjugate = np.empty_like(j)
        for a, b in np.ndindex(3, 3):
            adjugate[a, b] = j[b - 2, a - 2] * j[b - 1, a - 1] - j[b - 1, a - 2] * j[b - 2, a - 1]
        return adjugate

    @functools.cached_property
    def connection(self) -> Array:
        """C with grad u = J (grad U + C U) K / det J, for the Piola map u = J U / det J."""
        assert self.hessian is not None
        bend = np.einsum("ai...,ibc...->acb...", self.inverse, self.hessian)
        swelling = np.einsum("dcd...->c...", bend)  # the gradient of log det J
        for a in range(len(bend)):
            bend[a, :, a] -= swelling
        return bend

    def leans(self, simplex: Simplex) -> Array:
        """How far each side's pulled-back normal leans along its edges: (sides, dim - 1, ...).

        The Jacobians are (dim, dim, sides, ...), or (dim, dim, 1, ...) if the sides share them.
        """
        normals = np.einsum("fi,ijf...->jf...", simplex.normals, self.inverse)
        pulled_back = times(self.inverse, normals) / np.sum(normals**2, axis=0)
        return np.einsum("fei,if...->fe...", simplex.cotangents, pulled_back)

    def measure(self, weights: Array) -> Array:
        """The weights of a rule on the cells."""
        return abs(self.det) * (weights / factorial(len(self.jacobian)))

    def velocity(self, reference: Array) -> Array:
        """J U / det J, the map that keeps fluxes and the divergence."""
        return times(self.jacobian / self.det, reference)

    def velocity_gradient(self, reference: Array, gradient: Array) -> Array:
        """grad u, from U and its gradient on the reference cell."""
        if self.hessian is not None:
            gradient = gradient + np.einsum("acb...,b...->ac...", self.connection, reference)
        return sandwich(self.jacobian / self.det, gradient, self.inverse)

    def stress(self, reference: Array) -> Array:
        """K^T S J^T / det J, the map that keeps traces and normal-tangential components."""
        left = self.inverse.swapaxes(0, 1) / self.det
        return sandwich(left, reference, self.jacobian.swapaxes(0, 1))


def times(matrix: Array, vector: Array) -> Array:
    """The matrix times the vector, at each point."""
    return np.einsum("ij...,j...->i...", matrix, vector)


def product(left: Array, right: Array) -> Array:
    """The product of two matrices, at each point."""
    return np.einsum("ij...,jk...->ik...", left, right)


def sandwich(left: Array, middle: Array, right: Array) -> Array:
    """The product of three matrices, at each point."""
    return product(product(left, middle), right)
