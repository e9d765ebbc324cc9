"""Boundary facets chosen by a condition on their vertices, whose coordinates may be rounded.

In a formula, `==`, `!=`, `<=` and `>=` take a vertex to lie on the surface where their two sides
are equal if it is nearer to that surface than both

- the rounding that the coordinates may have, and
- a quarter of the thinnest cell or facet that reaches away from that surface.

The first makes `x == 0.1` find a plane at 0.10000000149. The second keeps it out of a boundary
layer, however thin, and off a wall that leaves the plane, however gently: what the mesh resolves is
no rounding. `<` and `>` are exact, and so is a Python function; if rounding splits a plane for
those, `split_planes` finds it. A wall that stays within both distances from end to end
cannot be told from a rounded plane, and is taken.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from streamhhj.discretisation.basis import Array, Indices, area_vector
from streamhhj.discretisation.cells import Cells
from streamhhj.discretisation.coordinates import rounding_bound
from streamhhj.errors import InputError
from streamhhj.parallel import together, total
from streamhhj.problem.formula import Formula
from streamhhj.problem.formula_program import OPERATIONS

Mask = NDArray[np.bool_]
Where = Callable[..., Any]

_SHARE_OF_THICKNESS = 0.25
_PARALLEL = 0.9  # the cosine of an angle between two normals


class BoundaryVertices:
    """The vertices of this rank's boundary facets. Making it, and all methods, are collective.

    Args:
        cells: The mesh's cells.
        slots: The boundary facets. A *row* is an index into these.
    """

    def __init__(self, cells: Cells, slots: Indices) -> None:
        self._cells = cells
        self._facets = cells.facets.ravel()[slots]
        self._members = slots // (cells.dim + 1)
        vertices, corners = np.unique(cells.facet_vertices[self._facets], return_inverse=True)
        self._points = cells.points[vertices]  # (vertices, dim)
        self._corners = corners.reshape(len(slots), cells.dim)  # each facet's, among `_points`
        self._rounding = rounding_bound(cells)  # (dim,)

        positions = self._points[self._corners]  # (facets, corners, dim)
        edges = positions[:, 1:] - positions[:, :1]
        areas = area_vector(edges.T) * cells.outward.ravel()[slots]
        self._normals = (areas / np.linalg.norm(areas, axis=0)).T  # (facets, dim)

    def select(self, where: Where, name: str) -> Indices:
        """The rows at all of whose vertices `where` holds. `name` is the boundary's."""
        if isinstance(where, Formula) and where.is_condition:
            rows = self._select_by_formula(where, keep_margins=True)
            if self._cells.comm.allreduce(len(rows)):
                return rows
            return self._select_by_formula(where, keep_margins=False)
        with together(self._cells.comm):
            holds = _call(where, self._points, name)
        return np.flatnonzero(holds[self._corners].all(axis=1))

    def split_planes(self, owners: Indices, wheres: Mapping[int, tuple[str, Where]]) -> list[str]:
        """The names of the boundaries that took only a part of a plane because of rounding.

        Such a boundary has a neighbouring facet that it would take too, if that facet's far vertex
        were moved, by no more than the rounding, into the plane of the facet that it took.

        Args:
            owners: The number of the boundary that took each row.
            wheres: By number, the name and the condition of those that were chosen by position.
        """
        cells = self._cells
        # Ridge j of a facet is opposite its corner j. All these are (facets, corners, ...).
        ridges = cells.facet_ridges[self._facets]
        own = np.column_stack([np.ones(len(owners)), owners, self._normals])
        own = np.repeat(own[:, None], cells.dim, axis=1)
        others = cells.ridge_halo.accumulate(ridges, own)[ridges] - own
        has_neighbour = others[..., 0] == 1
        neighbours = np.rint(others[..., 1]).astype(int)
        normals = others[..., 2:]

        far_vertices = self._points[self._corners]
        on_ridges = np.roll(far_vertices, 1, axis=1)
        heights = np.sum((far_vertices - on_ridges) * normals, axis=2)
        parallel = np.sum(normals * self._normals[:, None], axis=2) > _PARALLEL
        rounded = (heights != 0) & (abs(heights) <= 4 * abs(normals) @ self._rounding)
        suspect = has_neighbour & (neighbours != owners[:, None]) & parallel & rounded

        before = far_vertices[suspect]
        after = before - heights[suspect, None] * normals[suspect]
        suspects = neighbours[suspect]
        groups = group_by(suspects, max(wheres) + 1)
        split = np.zeros(len(wheres))
        with together(cells.comm):
            for index, (number, (name, where)) in enumerate(wheres.items()):
                group = groups[number]
                holds = _call(where, np.vstack([before[group], after[group]]), name)
                held_before, holds_after = holds.reshape(2, len(group))
                split[index] = np.any(holds_after & ~held_before)
        split = total(cells.comm, split)
        return [name for (name, _), count in zip(wheres.values(), split, strict=True) if count]

    def _select_by_formula(self, formula: Formula, keep_margins: bool) -> Indices:
        """The rows that a condition takes when its comparisons allow for rounding.

        With `keep_margins`, an ordering that has a margin of its own, as in x <= 4 - 1e-9, is
        exact. The formula runs on each vertex and on copies of it that are moved by the rounding,
        forwards and backwards along each axis, so that a comparison sees its sides' slopes.
        """
        moves = np.diag(self._rounding)
        moves = np.vstack([np.zeros(self._cells.dim), moves, -moves])
        copies = _in_three_coordinates(self._points + moves[:, None])  # (3, copies, vertices)
        operations = dict(OPERATIONS)
        operations["=="] = functools.partial(self._compare, OPERATIONS["=="], False)
        for ordering in ("<=", ">="):
            exact = OPERATIONS[ordering]
            operations[ordering] = functools.partial(self._compare, exact, keep_margins)
        with np.errstate(all="ignore"):
            holds = formula.program.evaluate(formula.program.variables_at(copies, 0.0), operations)
        holds = np.broadcast_to(holds, copies.shape[1:])[0]
        return np.flatnonzero(holds[self._corners].all(axis=1))

    def _compare(
        self, exact: Callable[..., Any], keep_margin: bool, left: Any, right: Any, *more: Any
    ) -> Mask:
        """Where `exact(left, right, *more)` holds or the sides agree up to rounding.

        The sides and the result broadcast to (copies, vertices).
        """
        comm, dim = self._cells.comm, self._cells.dim
        shape = 1 + 2 * dim, len(self._points)
        holds = np.broadcast_to(exact(left, right, *more), shape)
        differences = np.broadcast_to(left - right, shape)
        residuals = differences[0]
        forwards = differences[1 : 1 + dim] - residuals
        backwards = residuals - differences[1 + dim :]
        # The smaller change, so that a jump, as in atan2, is not taken for a slope.
        changes = np.where(abs(backwards) < abs(forwards), backwards, forwards)  # (dim, vertices)
        reach = abs(changes).sum(axis=0)
        near = np.isfinite(reach) & (reach > 0) & (abs(residuals) <= reach)
        if not comm.allreduce(np.any(near & ~holds[0]), op=MPI.LOR):
            return holds
        if keep_margin and _is_margin(comm, residuals[near]):
            return holds

        gradients = changes.T / self._rounding  # (vertices, dim)
        slopes = np.linalg.norm(gradients, axis=1)
        directions, distances = gradients / slopes[:, None], abs(residuals) / slopes
        # On a wall that leaves the surface gently, each vertex that goes exposes a thinner facet.
        while True:
            resolved = near & (distances > _SHARE_OF_THICKNESS * self._thinnest(near, directions))
            if not comm.allreduce(resolved.any(), op=MPI.LOR):
                return holds | near
            near &= ~resolved

    def _thinnest(self, near: Mask, directions: Array) -> float:
        """The least extent, along `directions` (vertices, dim), of what touches the near vertices.

        That is of the boundary's cells, and of its facets but for those that lie in the surface:
        across the directions, with all their vertices near.
        """
        rows, corner = np.nonzero(near[self._corners])
        vertices = self._corners[rows, corner]
        origins, directions = self._points[vertices, None], directions[vertices]

        def extents(corners: Array) -> Array:
            """The extent (rows,) of each row's corners (rows, corners, dim) along its direction."""
            return np.ptp(np.einsum("rci,ri->rc", corners - origins, directions), axis=1)

        of_cells = extents(self._cells.corners[self._members[rows]])
        of_facets = extents(self._points[self._corners[rows]])
        across = abs(np.sum(self._normals[rows] * directions, axis=1)) > _PARALLEL
        leaving = ~(across & near[self._corners[rows]].all(axis=1))
        thinnest = min(of_cells.min(initial=np.inf), of_facets[leaving].min(initial=np.inf))
        return self._cells.comm.allreduce(float(thinnest), op=MPI.MIN)


def group_by(labels: Indices, count: int) -> list[Indices]:
    """For each label from 0 to `count` - 1, the sorted indices at which `labels` has it."""
    order = np.argsort(labels, kind="stable")
    starts = np.searchsorted(labels[order], np.arange(count + 1))
    return [order[starts[label] : starts[label + 1]] for label in range(count)]


def _is_margin(comm: MPI.Comm, residuals: Array) -> bool:
    """Whether all ranks' residuals are one number with a single digit, such as 1e-9 or 5e-7.

    People write such numbers to leave a plane out, and rounding seldom gives them.
    """
    least = comm.allreduce(float(abs(residuals).min(initial=np.inf)), op=MPI.MIN)
    greatest = comm.allreduce(float(abs(residuals).max(initial=0)), op=MPI.MAX)
    one_digit = float(f"{greatest:.0e}")
    return bool(np.allclose([least, greatest], one_digit, rtol=1e-3, atol=0))


def _in_three_coordinates(points: Array) -> Array:
    """Points (..., dim) as users' functions take them: (3, ...), with z = 0 in 2D."""
    x = np.zeros((3, *points.shape[:-1]))
    x[: points.shape[-1]] = np.moveaxis(points, -1, 0)
    return x


def _call(where: Where, points: Array, name: str) -> Mask:
    """The values (n,) of the named boundary's condition at points (n, dim)."""
    if not len(points):
        return np.zeros(0, dtype=bool)
    holds = np.asarray(where(_in_three_coordinates(points)))
    if holds.dtype != bool or holds.shape not in ((), (len(points),)):
        raise InputError(
            f"`where` of boundary '{name}' must be true or false at each point, as a comparison is."
        )
    return np.broadcast_to(holds, len(points))
