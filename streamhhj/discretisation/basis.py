"""The bases of the hybrid method on the reference cell, as Legendre coefficients.

With r = k - 1, a cell's unknowns are, in this order:

- *bubbles*: divergence-free BDM_r functions with no normal trace;
- for each facet, a *block*: the moments of u.n against P^r, of which the first is the flux, then
  the facet velocity, sum c_im chi_m t_i along the facet's edges t_i, with chi_m in P^(r-1).

The fluxes belong to RT_0, and every other function is the curl of one of the reduced stream
element. So the velocity is divergence-free exactly when each cell's fluxes balance. Loads have
further entries, for the BDM bubbles whose divergences span the pressures of mean zero.

Every stress function is a polynomial times one of the d^2 - 1 trace-free matrices S_a that are
dual to the normal-tangential components on the facets.
"""

import functools
from math import comb, factorial

import basix
import numpy as np
from numpy.typing import NDArray
from scipy.linalg import null_space

from streamhhj.elements._moments import SIMPLEX as SIMPLEX

Array = NDArray[np.floating]
Indices = NDArray[np.integer]


def polynomial_count(dim: int, degree: int) -> int:
    """The dimension of the polynomials of that degree."""
    return comb(degree + dim, dim)


def quadrature_scheme(dim: int, degree: int) -> str:
    """Basix's name for a rule with positive weights, which keep a mass matrix definite."""
    tabulated = 0 < degree <= {1: 0, 2: 30, 3: 15}[dim]
    return "xiao_gimbutas" if tabulated else "gauss_jacobi"


@functools.cache
def quadrature(dim: int, degree: int) -> tuple[Array, Array]:
    """Points (n, dim) and weights (n,) on the reference simplex. The weights sum to one."""
    rule = basix.QuadratureType[quadrature_scheme(dim, degree)]
    points, weights = basix.make_quadrature(SIMPLEX[dim], degree, rule)
    return np.asarray(points), np.asarray(weights) * factorial(dim)


def legendre(degree: int, points: Array, derivatives: int = 0) -> Array:
    """Orthogonal polynomials of mean square 1, by degree: (derivatives, number, points)."""
    dim = points.shape[1]
    table = basix.polynomials.tabulate_polynomial_set(
        SIMPLEX[dim], basix.PolysetType.standard, degree, derivatives, np.ascontiguousarray(points)
    )
    return table / np.sqrt(factorial(dim))


def area_vector(tangents: Array) -> Array:
    """A facet's normal times its area, from its edges (dim, dim - 1, ...)."""
    if len(tangents) == 2:
        return np.array([tangents[1, 0], -tangents[0, 0]])
    return np.cross(tangents[:, 0], tangents[:, 1], axis=0) / 2


class Simplex:
    """The reference cell. A *ridge* is a vertex in 2D and an edge in 3D: where psi's flux lives.

    Attributes:
        nodes: (1, vertices, 3): the cell as FFCx's kernels take it.
        facets, ridges: Their vertices.
        tangents: (sides, dim, dim - 1): each facet's edges from its first vertex.
        cotangents: (sides, dim - 1, dim): their duals.
        normals: (sides, dim): the area vectors of those edges, whose signs are `outward`.
        facet_ridges: (sides, dim): each facet's ridges, opposite its vertices.
    """

    def __init__(self, dim: int) -> None:
        topology = basix.topology(SIMPLEX[dim])
        self.dim = dim
        self.vertices = np.asarray(basix.geometry(SIMPLEX[dim]))
        self.nodes = np.pad(self.vertices, ((0, 0), (0, 3 - dim)))[None]
        self.facets = np.array(topology[dim - 1])
        self.ridges = np.array(topology[dim - 2])
        corners = self.vertices[self.facets]
        self.tangents = (corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
        self.cotangents = np.linalg.pinv(self.tangents)
        self.normals = np.array([area_vector(edges) for edges in self.tangents])
        self.outward = np.sign(np.sum(self.normals * (corners[:, 0] - self.vertices), axis=1))
        # A facet's flux is the signed sum of psi over its ridges: Stokes' theorem.
        self.facet_ridges = np.array(
            [
                [topology[dim - 2].index([v for v in facet if v != left]) for left in facet]
                for facet in topology[dim - 1]
            ]
        )
        self.ridge_signs = (-1.0) ** np.arange(dim)

    def on_facet(self, side: int, points: Array) -> Array:
        """Points of the reference facet as points of the cell."""
        return self.vertices[self.facets[side, 0]] + points @ self.tangents[side].T


class Basis:
    """The bases for the stream function's degree k.

    Attributes:
        scalars, pressures: The numbers of polynomials of degree k-1 and k-2 on the cell.
        normal_moments, tangential_moments: The same on a facet.
        size, load_size: The numbers of a cell's unknowns, and of the entries of its load.
        normal: (sides, moments): the places of the normal moments among the unknowns.
        tangential: (sides, dim - 1, moments): those of the facet velocities.
        in_cell, in_cell_unknowns: All other places of a load, and of the unknowns.
        velocity: (load size, dim, scalars): the functions' values in the reference cell.
        coefficients: The same, as (load size, dim * scalars).
        functionals: Their duals, in the shape of `velocity`.
        stress_matrices: (kinds, dim, dim): the S_a; `stress_components` are their duals.
        stress_kind, stress_scalar: For each stress function, its a and its polynomial.
    """

    def __init__(self, dim: int, degree: int) -> None:
        self.dim, self.degree, self.sides = dim, degree, dim + 1
        self.simplex = Simplex(dim)
        self.scalars = polynomial_count(dim, degree - 1)
        self.pressures = polynomial_count(dim, degree - 2)
        self.normal_moments = polynomial_count(dim - 1, degree - 1)
        self.tangential_moments = polynomial_count(dim - 1, degree - 2)
        self.block = self.normal_moments + (dim - 1) * self.tangential_moments
        self.bubbles = dim * self.scalars - self.sides * self.normal_moments - self.pressures + 1
        self.size = self.bubbles + self.sides * self.block
        self.load_size = self.size + self.pressures - 1

        blocks = np.arange(self.bubbles, self.size).reshape(self.sides, self.block)
        self.normal = blocks[:, : self.normal_moments]
        self.tangential = blocks[:, self.normal_moments :].reshape(self.sides, dim - 1, -1)
        self.in_cell = np.setdiff1d(np.arange(self.load_size), self.tangential)
        self.in_cell_unknowns = self.in_cell[self.in_cell < self.size]

        points, weights = quadrature(dim, 2 * degree)
        table = legendre(degree - 1, points, 1)
        # derivative[j, p, q]: coefficient q of d phi_p / d x_j
        self.derivative = table[1:] * weights @ table[0].T
        self.traces = self.trace_moments(degree - 1)
        self.functionals, self.velocity = self._velocity()
        self.coefficients = self.velocity.reshape(self.load_size, -1)
        components = np.einsum("fia,fj->faij", self.simplex.tangents, self.simplex.normals)
        self.stress_components = components.reshape(-1, dim, dim)
        self.stress_matrices, self.stress_kind, self.stress_scalar = self._stress()
        self._extensions: dict[int, Array] = {}
        self._in_frames: dict[bytes, Array] = {}

    def trace_moments(self, degree: int, facet_degree: int | None = None) -> Array:
        """The traces of the cell's polynomials: (sides, facet's polynomials, cell's polynomials).

        They are expanded up to `facet_degree`, by default that of the normal moments.
        """
        facet_degree = self.degree - 1 if facet_degree is None else facet_degree
        points, weights = quadrature(self.dim - 1, degree + facet_degree + 1)
        moments = legendre(facet_degree, points)[0] * weights
        on_facets = (self.simplex.on_facet(side, points) for side in range(self.sides))
        return np.array([moments @ legendre(degree, where)[0].T for where in on_facets])

    def extensions(self, degree: int) -> Array:
        """Polynomials on the cell whose traces are a facet's, in the shape of `trace_moments`."""
        if degree not in self._extensions:
            traces = self.trace_moments(degree, degree)
            self._extensions[degree] = np.linalg.pinv(traces).swapaxes(1, 2)
        return self._extensions[degree]

    @functools.cached_property
    def facet_velocity(self) -> Array:
        """The facet velocities, extended to the cell: (sides, functions, dim * pressures)."""
        moments = self.extensions(self.degree - 2)
        functions = np.einsum("fia,fmp->famip", self.simplex.tangents, moments)
        return functions.reshape(self.sides, -1, self.dim * self.pressures)

    def coefficients_in_frame(self, vertices: Array) -> Array:
        """`coefficients` on a reference cell whose vertices are ours in another order.

        `vertices`, (dim + 1, dim), are that cell's in our coordinates.
        """
        if np.array_equal(vertices, self.simplex.vertices):
            return self.coefficients
        if (key := vertices.tobytes()) not in self._in_frames:
            jacobian = (vertices[1:] - vertices[0]).T
            piola = np.rint(np.linalg.inv(jacobian) * np.linalg.det(jacobian))
            expansions = self.scalars_in_frame(vertices)
            self._in_frames[key] = self.coefficients @ np.kron(piola.T, expansions)
        return self._in_frames[key]

    def scalars_in_frame(self, vertices: Array) -> Array:
        """Our polynomials of degree k-1 in those of such a cell: (ours, theirs)."""
        points, weights = quadrature(self.dim, 2 * self.degree)
        ours = legendre(self.degree - 1, vertices[0] + points @ (vertices[1:] - vertices[0]))[0]
        return ours @ (legendre(self.degree - 1, points)[0] * weights).T

    def _velocity(self) -> tuple[Array, Array]:
        """The functionals and their dual basis, each (load size, dim, scalars)."""
        functionals = np.zeros((self.load_size, self.dim, self.scalars))
        functionals[self.normal] = np.einsum("fi,fmp->fmip", self.simplex.normals, self.traces)
        divergence = self.derivative[:, :, 1 : self.pressures].transpose(2, 0, 1)
        functionals[self.size :] = divergence / factorial(self.dim)
        rows = functionals.reshape(self.load_size, -1)
        rows[: self.bubbles] = null_space(rows).T
        square = rows[self.in_cell].astype(np.longdouble)
        inverse = np.linalg.inv(rows[self.in_cell])
        # One step of refinement: what divergence is left lets pressure leak into the velocity.
        inverse = inverse + inverse @ (np.eye(len(square)) - square @ inverse)
        velocity = np.zeros_like(rows)
        velocity[self.in_cell] = inverse.T
        return functionals, velocity.reshape(functionals.shape)

    def _stress(self) -> tuple[Array, Indices, Array]:
        """The matrices S_a; and for each function its a and its polynomial.

        All of P^(r-1) comes first. The rest are orthogonal to it, and their traces on their own
        facet are of degree r - 1.
        """
        dim, low, kinds = self.dim, self.pressures, self.dim**2 - 1
        conditions = np.vstack([self.stress_components.reshape(kinds, -1), np.eye(dim).ravel()])
        matrices = np.linalg.inv(conditions).T[:kinds].reshape(kinds, dim, dim)
        scalars = [np.repeat(np.eye(self.scalars)[:low], kinds, axis=0)]
        for trace in self.traces:
            top = null_space(trace[self.tangential_moments :, low:]).T
            scalars += [np.pad(top, ((0, 0), (low, 0)))] * (dim - 1)
        kind = np.arange(kinds, dtype=np.int32)
        kind = np.concatenate([np.tile(kind, low), np.repeat(kind, self.tangential_moments)])
        return matrices, kind, np.vstack(scalars)

    @functools.cached_property
    def stress(self) -> Array:
        """(functions, dim, dim, scalars)"""
        return np.einsum("sij,sp->sijp", self.stress_matrices[self.stress_kind], self.stress_scalar)

    def polynomials(self, unknowns: Array) -> Array:
        """The reference velocity of (cells, size) unknowns: (dim, cells, scalars)."""
        return unknowns @ self.velocity[: self.size].transpose(1, 0, 2)


reference_basis = functools.cache(Basis)
