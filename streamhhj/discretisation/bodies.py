"""The parts of a fluid that are far stiffer than their surroundings, and their rigid motions."""

import functools
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from streamhhj.discretisation.basis import Array, Indices, quadrature
from streamhhj.discretisation.neighbours import Neighbours
from streamhhj.discretisation.space import StreamSpace
from streamhhj.discretisation.surface import Surface
from streamhhj.discretisation.viscosity import JUMP, Viscosity
from streamhhj.mesh.components import components
from streamhhj.parallel import total
from streamhhj.problem.conditions import Kind

MOST_BODIES = 100  # that are given their motions; each costs six auxiliary solves


def find_bodies(space: StreamSpace, viscosity: Viscosity) -> "Bodies | None":
    """The stiff cells, if the viscosity has a large jump. Collective."""
    if viscosity.contrast <= JUMP:
        return None
    cells, neighbours = space.cells, Neighbours(space.cells)
    means = viscosity.values @ viscosity.weights  # a cell is as stiff as its stiffer part
    beside = neighbours.halo.extended(means)[neighbours.cells]
    below_jump = ((neighbours.cells >= 0) & (beside > JUMP * means[:, None])).any(axis=1)
    logarithms, count = total(cells.comm, [np.log(means[below_jump]).sum(), below_jump.sum()])
    if not count:
        return None
    excess = means / np.exp(logarithms / count)
    return Bodies(space, np.where(excess > JUMP / 2, excess, 0))


class Bodies:
    """The connected parts of the cells whose `excess` viscosity is above zero. All is collective.

    Attributes:
        excess: Each cell's viscosity over that around the bodies; zero outside them.
        facets: Whether each facet is a side of a body's cell.
        floating: The bodies that no wall holds, the largest first.
    """

    def __init__(self, space: StreamSpace, excess: Array) -> None:
        self._space, self.excess, cells = space, excess, space.cells
        self._members = np.flatnonzero(excess)
        self.facets: NDArray[np.bool_] = (
            cells.facet_halo.accumulate(cells.facets[self._members]) > 0
        )
        self._body, count = components(cells.mesh, 0, cells.unglued.vertices[self._members])

        def by_body(values: Array) -> Array:
            return total(cells.comm, np.bincount(self._body, values[self._members], count))

        volumes = by_body(cells.volumes)
        moments = cells.corners.mean(axis=1).T * cells.volumes
        self._centres = np.column_stack([by_body(each) / volumes for each in moments])
        is_held = by_body(1.0 * (space.kinds[cells.facets] == Kind.FIXED).any(axis=1)) > 0
        by_size = np.argsort(-volumes, kind="stable")
        self.floating = by_size[~is_held[by_size]][:MOST_BODIES]

    def motions(self) -> Iterator[tuple[Array, Array]]:
        """Each floating body's rigid motions: psi on the ridges, and a facet vector.

        Both are zero off the body. In 2D, a constant psi is one of the motions.
        """
        cells, basis = self._space.cells, self._space.basis
        for body in self.floating:
            members, centre = self._members[self._body == body], self._centres[body]
            slots = (members[:, None] * basis.sides + np.arange(basis.sides)).ravel()
            surface = Surface(cells, basis, slots)
            sharing = cells.facet_halo.accumulate(surface.facets).clip(1)[:, None]
            velocities = _motions(surface.x - centre[:, None, None])[1]
            for psi, velocity in zip(self._on_ridges(members, centre), velocities, strict=True):
                yield (
                    psi,
                    cells.facet_halo.accumulate(surface.facets, surface.blocks(velocity)) / sharing,
                )

    def _on_ridges(self, members: Indices, centre: Array) -> Array:
        """The motions' psi on the ridges of these cells: (motions, ridges)."""
        cells, simplex = self._space.cells, self._space.cells.simplex
        if cells.dim == 2:
            values = _motions((cells.corners[members] - centre).transpose(2, 0, 1))[0][:, 0]
        else:
            along, weights = quadrature(1, 3 * cells.geometry_degree)
            values = np.zeros((6, len(members), len(simplex.ridges)))
            for chunk in cells.chunks(len(weights), members):
                rows = np.searchsorted(members, chunk.cells)
                for ridge, (start, end) in enumerate(simplex.vertices[simplex.ridges]):
                    points = start + along * (end - start)
                    potentials = _motions(cells.positions(chunk, points) - centre[:, None, None])[0]
                    tangents = np.einsum(
                        "ijcp,j->icp", cells.map(chunk, points).jacobian, end - start
                    )
                    values[:, rows, ridge] = np.sum(potentials * tangents, axis=1) @ weights
        ridges = cells.ridges[members]
        sums = functools.partial(cells.ridge_halo.accumulate, ridges)
        return sums(np.moveaxis(values, 0, -1)).T / sums().clip(1)


def _motions(x: Array) -> tuple[Array, Array]:
    """At x (dim, ...): potentials (motions, 1 or 3, ...) and their curls (motions, dim, ...)."""
    zero, one, square = np.zeros_like(x[0]), np.ones_like(x[0]), np.sum(x**2, axis=0)
    if len(x) == 2:
        potentials = [[x[1]], [-x[0]], [-square / 2], [one]]
        return np.array(potentials), np.array([[one, zero], [zero, one], [-x[1], x[0]], [zero] * 2])
    axes = np.multiply.outer(np.eye(3), one)
    turns = np.cross(axes, x[None], axis=1)
    return np.concatenate([turns / 2, -square / 2 * axes]), np.concatenate([axes, turns])
