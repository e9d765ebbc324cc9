"""The fully developed profile of a flat inlet: -Laplace(w) = 1 on it, with w = 0 at its edge.

Where the edge meets a slip boundary, such as a plane of symmetry, dw/dn = 0 instead. The inlet is
small beside the mesh, and rank 0 solves on it with Lagrange elements.
"""

import basix
import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

from streamhhj.discretisation.basis import SIMPLEX, Array, Indices
from streamhhj.discretisation.boundaries import Boundary
from streamhhj.discretisation.coordinates import describe_box, rounding_bound
from streamhhj.discretisation.space import StreamSpace
from streamhhj.discretisation.surface import Surface
from streamhhj.errors import InputError
from streamhhj.parallel import together, total
from streamhhj.problem.conditions import Kind
from streamhhj.progress import log

Mask = NDArray[np.bool_]

# A piece of an inlet is flat if its depth along the normal is at most a share of its width: the
# first always, and up to the second as far as the rounding of the coordinates can explain it.
ALWAYS_FLAT, AT_MOST_FLAT = 1e-3, 5e-2


class Profiles:
    """Finds the profiles of a problem's inlets. Making it, and `unit_inflow`, are collective.

    Args:
        space: The problem's space.
        moving: All boundaries through which a prescribed velocity or flow rate may carry fluid.
    """

    def __init__(self, space: StreamSpace, moving: list[Boundary]) -> None:
        self._cells = cells = space.cells
        self._component = space.forest.component
        self._dead_ends = _dead_ends(space, moving)
        self._rounding = rounding_bound(cells)
        kinds = space.kinds[cells.facets]
        holding = cells.facets[(kinds == Kind.FIXED) | (kinds == Kind.OPEN)]
        # At each ridge, the number of boundary facets that do not slip.
        self._holding = cells.ridge_halo.accumulate(cells.facet_ridges[holding])

    def unit_inflow(self, boundary: Boundary) -> Array:
        """The velocity (dim, facets, points) on a boundary that carries a unit volume in."""
        surface, comm = boundary.surface, self._cells.comm
        # Rounding tilts each facet, but not the sum of their area vectors.
        direction = total(comm, surface.integrals(surface.normal).sum(axis=1))
        direction /= np.linalg.norm(direction) or 1
        cosines = np.tensordot(direction, surface.normal, 1)  # (facets, points)
        self._check_flatness(boundary, direction, cosines)

        rows = self._rows_with_a_way_out(boundary)
        speed = np.zeros_like(cosines)
        speed[rows] = self._developed_speed(surface, rows)
        flux = total(comm, surface.integrals(speed * cosines).sum())
        return -direction[:, None, None] * speed / flux

    def _check_flatness(self, boundary: Boundary, direction: Array, cosines: Array) -> None:
        """Refuse an inlet unless each of its connected pieces is a plane across `direction`."""
        cells, surface = self._cells, boundary.surface
        vertices = cells.facet_vertices[surface.facets]
        corners = cells.facet_corners(surface.facets).transpose(2, 0, 1)
        points = np.concatenate([corners, surface.x], axis=2)  # (dim, facets, points)
        depths = np.tensordot(direction, points - cells.centre[:, None, None], 1)
        coordinates = np.concatenate([depths[None], points])
        gathered = _gather(
            cells.comm,
            cells.vertex_halo.numbers[vertices],
            coordinates.min(axis=2).T,
            coordinates.max(axis=2).T,
        )
        with together(cells.comm):
            flat = np.all(cosines > 0)
            if gathered is not None:
                extents = _extents_of_pieces(*gathered)
                depth, width = extents[:, 0], np.linalg.norm(extents[:, 1:], axis=1)
                # Vertices err to both sides, and their errors tilt `direction` too.
                explained = ALWAYS_FLAT * width + 8 * abs(direction) @ self._rounding
                flat &= np.all(depth <= np.minimum(explained, AT_MOST_FLAT * width))
            if not flat:
                raise InputError(
                    f"Boundary '{boundary.name}' has a flow rate, but is not flat. "
                    "Give each flat inlet a boundary of its own, or prescribe a velocity."
                )

    def _rows_with_a_way_out(self, boundary: Boundary) -> Mask:
        """Which of an inlet's facets fluid can enter by.

        If none, then all: the balance of fluxes refuses any rate but zero, and says why.
        """
        cells, surface = self._cells, boundary.surface
        blind = self._dead_ends[self._component[surface.members]]
        blind_count, open_count = total(cells.comm, [blind.sum(), (~blind).sum()])
        if not blind_count or not open_count:
            return np.ones_like(blind)
        corners = cells.facet_corners(surface.facets[blind])
        log.warning(
            f"Boundary '{boundary.name}' opens on a dead end with {blind_count:.0f} facets "
            f"({describe_box(cells.comm, corners)}). Its whole flow rate takes the other facets."
        )
        return ~blind

    def _developed_speed(self, surface: Surface, rows: Mask) -> Array:
        """The solution w on the chosen facets: (rows, points)."""
        cells = self._cells
        degree = max(surface.basis.degree, 2)
        element = basix.create_element(
            basix.ElementFamily.P, SIMPLEX[cells.dim - 1], degree, basix.LagrangeVariant.gll_warped
        )
        table = np.asarray(element.tabulate(1, surface.points))[..., 0]
        values, derivatives = table[0], table[1:]  # (points, functions), (dim - 1, ...)
        gradients = np.einsum("aifq,aqn->fniq", surface.cotangents[:, :, rows], derivatives)
        weights = surface.stretch[rows] * surface.weights  # (rows, points)
        weighted = gradients * weights[:, None, None]
        stiffness = np.einsum("fniq,fmiq->fnm", weighted, gradients, optimize=True)
        load = weights @ values

        facets = surface.facets[rows]
        ridges = cells.facet_ridges[facets]
        gathered = _gather(
            cells.comm,
            self._function_numbers(element, facets),
            cells.ridge_halo.numbers[ridges],
            self._holding[ridges],
            stiffness,
            load,
        )
        counts = cells.comm.allgather(len(facets))
        shares = None
        with together(cells.comm):
            if gathered is not None:
                numbers, ridge_numbers, holding, stiffness, load = gathered
                held = _held_functions(element, ridge_numbers, holding)
                shares = np.split(_solve(numbers, held, stiffness, load), np.cumsum(counts)[:-1])
        return cells.comm.scatter(shares) @ values.T

    def _function_numbers(
        self, element: basix.finite_element.FiniteElement, facets: Indices
    ) -> Indices:
        """A number (facets, functions) for each Lagrange function, the same on every rank.

        It is made of its entity's global number and dimension, and its place within the entity.
        """
        cells = self._cells
        entities = [cells.vertex_halo.numbers[cells.facet_vertices[facets]]]
        if cells.dim == 3:
            entities.append(cells.ridge_halo.numbers[cells.facet_ridges[facets]])
        entities.append(cells.facet_halo.numbers[facets, None])
        numbers = np.zeros((len(facets), element.dim), dtype=np.int64)
        for dimension, global_numbers in enumerate(entities):
            for entity, functions in enumerate(element.entity_dofs[dimension]):
                first = (3 * global_numbers[:, [entity]] + dimension) * element.dim
                numbers[:, functions] = first + np.arange(len(functions))
        return numbers


def _dead_ends(space: StreamSpace, moving: list[Boundary]) -> Mask:
    """Which components of the mesh have no opening, and touch just one of the moving boundaries."""
    forest = space.forest
    first = np.full(len(forest.closed), np.inf)
    last = np.full(len(forest.closed), -np.inf)
    for number, boundary in enumerate(moving):
        components = forest.component[boundary.surface.members]
        first[components] = np.minimum(first[components], number)
        last[components] = number
    alone = total(space.comm, first, MPI.MIN) == total(space.comm, last, MPI.MAX)
    return forest.closed & alone


def _gather(comm: MPI.Comm, *arrays: NDArray) -> list[NDArray] | None:
    """On rank 0, each array joined over the ranks along its first axis; elsewhere None."""
    parts = comm.gather(arrays)
    if parts is None:
        return None
    return [np.concatenate(pieces) for pieces in zip(*parts, strict=True)]


def _consecutive(numbers: Indices) -> Indices:
    """The same array, with its distinct values renumbered from zero."""
    return np.unique(numbers, return_inverse=True)[1].reshape(numbers.shape)


def _assemble(dofs: Indices, blocks: Array) -> sparse.csr_array:
    """The sum of the facets' blocks (facets, n, n), at the rows and columns `dofs` (facets, n)."""
    rows = np.broadcast_to(dofs[:, :, None], blocks.shape)
    columns = np.broadcast_to(dofs[:, None, :], blocks.shape)
    return sparse.csr_array((blocks.ravel(), (rows.ravel(), columns.ravel())))


def _extents_of_pieces(vertices: Indices, low: Array, high: Array) -> Array:
    """The extents (pieces, n) of connected facets, from their vertices and ranges (facets, n)."""
    vertices = _consecutive(vertices)
    graph = _assemble(vertices, np.ones((*vertices.shape, vertices.shape[1])))
    count, labels = connected_components(graph, directed=False)
    pieces = labels[vertices[:, 0]]
    least = np.full((count, low.shape[1]), np.inf)
    greatest = np.full((count, low.shape[1]), -np.inf)
    np.minimum.at(least, pieces, low)
    np.maximum.at(greatest, pieces, high)
    return greatest - least


def _held_functions(
    element: basix.finite_element.FiniteElement, ridges: Indices, holding: Array
) -> Mask:
    """Which Lagrange functions (facets, functions) are on a ridge where w = 0.

    Args:
        element: The Lagrange element on a facet.
        ridges: The global numbers of the whole inlet's ridges, (facets, dim).
        holding: The number of facets at each of those that do not slip, the inlet's included.
    """
    ridges = _consecutive(ridges)
    on_edge = holding > np.bincount(ridges.ravel())[ridges]
    dim = ridges.shape[1]
    if dim == 2:
        on_edge = on_edge[:, ::-1]  # ridge j is opposite vertex j, so it is vertex 1 - j
    held = np.zeros((len(ridges), element.dim), dtype=bool)
    for ridge, functions in enumerate(element.entity_closure_dofs[dim - 2]):
        held[:, functions] |= on_edge[:, [ridge]]
    return held


def _solve(numbers: Indices, held: Mask, stiffness: Array, load: Array) -> Array:
    """The coefficients (facets, functions) of w, which is zero for the held functions.

    A piece of the inlet with nothing held has no friction. If there are any, they take the whole
    flow, at one speed.
    """
    dofs = _consecutive(numbers)
    matrix = _assemble(dofs, stiffness)
    _, pieces = connected_components(matrix, directed=False)
    frictionless = ~np.isin(pieces, pieces[dofs[held]])
    if frictionless.any():
        return frictionless[dofs].astype(float)
    free = np.setdiff1d(dofs, dofs[held])
    vector = np.bincount(dofs.ravel(), load.ravel())
    values = np.zeros(matrix.shape[0])
    values[free] = spsolve(matrix[free][:, free], vector[free])
    return values[dofs]
