"""Very thin cells that lie far from any wall, and so are too stiff for double precision.

To squeeze a cell of aspect ratio A takes A^3 times the force that its thick neighbours bear. From
A = 1e4 the round-off in such a matrix outweighs the neighbours. Cells at a wall are safe, because
the wall keeps their unknowns as small as their matrices are large.

The other cells get the method of multipliers. In the singular value decomposition of the cell's
matrix, each mode of stiffness s^2 is softened to (1 - share) s^2, which is below a limit. The rest
of its stress t is taken from the last solve, as a load:

    t_new = share t_old + (1 - share) s (mode . u)

The fixed point solves the true equations. The limit is far above the neighbours' stiffness, so that
each repetition gains several digits.
"""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from streamhhj.discretisation.basis import Array, Basis, Indices
from streamhhj.discretisation.cells import Cells
from streamhhj.discretisation.integrated import StressSystem
from streamhhj.discretisation.space import StreamSpace
from streamhhj.parallel import total

THIN = 200  # a cell's length, and its distance from a wall, over its thickness
LIMIT = 1e8  # a softened mode's stiffness over that of its surroundings


@dataclass(frozen=True)
class _Modes:
    """The modes of some cells."""

    members: Indices
    shares: Array  # (cells, modes)
    strains: Array  # (cells, modes, load size): s times the mode


class Softening:
    """The softened cells of a rank, for the `limits` of `stiffness_limits`."""

    def __init__(self, cells: Cells, basis: Basis, limits: Array) -> None:
        self.cells, self.basis, self.limits = cells, basis, limits
        self.chosen = np.isfinite(limits)
        self._modes: list[_Modes] = []

    def soften(self, system: StressSystem) -> Array:
        """The cells' matrices in place of B^T M^-1 B: (cells, load size, size)."""
        size, root = self.basis.size, system.bracket
        per_speed = root[:, :, :size] * self._unit_speeds(system.chunk.cells)[:, None]
        stresses, values, _ = np.linalg.svd(per_speed, full_matrices=False)
        limits = self.limits[system.chunk.cells, None]
        kept = limits / np.maximum(values**2, limits)
        strains = stresses.swapaxes(1, 2) @ root
        self._modes.append(_Modes(system.chunk.cells, 1 - kept, strains))
        return strains.swapaxes(1, 2) @ (kept[:, :, None] * strains[:, :, :size])

    def next_stresses(self, unknowns: Array, stresses: list[Array] | None) -> list[Array]:
        """t_new, from the (cells, size) solution for the load of t_old; None stands for zero."""
        following: list[Array] = []
        for number, modes in enumerate(self._modes):
            strain = modes.strains[:, :, : self.basis.size] @ unknowns[modes.members, :, None]
            lagged = 0 if stresses is None else modes.shares * stresses[number]
            following.append(lagged + (1 - modes.shares) * strain[..., 0])
        return following

    def load(self, stresses: list[Array]) -> Array:
        """The load of the lagged part of the modes' stresses: (cells, load size)."""
        load = np.zeros((self.cells.count, self.basis.load_size))
        for modes, stress in zip(self._modes, stresses, strict=True):
            load[modes.members] = -np.einsum("cm,cmu->cu", modes.shares * stress, modes.strains)
        return load

    def _unit_speeds(self, members: Indices) -> Array:
        """The size of each unknown in a flow of unit speed: (cells, size)."""
        cells, basis = self.cells, self.basis
        areas = cells.side_areas[members] / cells.length ** (cells.dim - 1)
        jacobian = cells.straight.jacobian[:, :, members, 0].transpose(2, 0, 1) / cells.length
        edges = np.linalg.norm(jacobian[:, None] @ basis.simplex.tangents, axis=2)
        sizes = np.repeat(areas.max(axis=1, keepdims=True), basis.size, axis=1)
        sizes[:, basis.normal] = areas[:, :, None]
        sizes[:, basis.tangential] = 1 / edges[..., None]
        return sizes


def sealed_facets(space: StreamSpace, prescribed: Array) -> NDArray[np.bool_]:
    """The facets that no fluid crosses, given the facet vector of the boundary's velocity."""
    cells, basis = space.cells, space.basis
    unknowns = prescribed[cells.facets]  # (cells, sides, block)
    across = np.linalg.norm(unknowns[..., : basis.normal_moments], axis=2) / cells.side_areas
    along = abs(unknowns[..., basis.normal_moments :]).max(axis=2) / cells.length**cells.dim
    along *= cells.side_areas ** (1 / (cells.dim - 1))
    fastest = total(cells.comm, max(across.max(initial=0), along.max(initial=0)), MPI.MAX)
    # The speed across a cell that takes the energy which a cell just short of thin has at most.
    negligible = fastest * np.minimum((THIN / cells.aspect_ratios) ** 1.5, 1e-3)
    crossed = cells.facet_halo.accumulate(cells.facets[across > negligible[:, None]]) > 0
    return ~space.passable & ~crossed


def stiffness_limits(cells: Cells, walls: NDArray[np.bool_], drag: Array) -> Array:
    """For each cell the most stiffness that it may have, or infinity. Collective.

    `walls` marks the facets that no fluid crosses. `drag` is each cell's over the viscosity.
    """
    lengths, thickness = cells.longest_edges, cells.heights.min(axis=1)
    clearance = np.minimum(_wall_distances(cells, walls), lengths)
    surroundings = (lengths / cells.length) ** (cells.dim - 2) * (lengths / clearance) ** 3
    limits = LIMIT * surroundings * (1 + drag * clearance**2)
    return np.where(clearance > THIN * thickness, limits, np.inf)


def _wall_distances(cells: Cells, walls: NDArray[np.bool_]) -> Array:
    """How far each cell reaches from a wall, through thin cells; infinity if beyond its length."""
    thin = np.flatnonzero(cells.aspect_ratios > 3)
    facets, heights = cells.facets[thin], cells.heights[thin]
    facing = (cells.outward[thin] > 0).astype(np.intp)
    distances = np.where(walls, 0.0, np.inf)
    while True:
        # Crossing a cell from one facet to another covers the larger of its heights above them.
        crossings = np.maximum(heights[:, :, None], heights[:, None])
        reached = np.min(distances[facets][:, None] + crossings, axis=2)
        near = reached < cells.longest_edges[thin, None]
        offers = np.zeros((len(distances), 2))  # from the cell on either side; zero for none
        offers[facets, facing] = np.where(near, reached, 0)
        offers = cells.facet_halo.sum(offers)
        shortest = np.where(offers > 0, offers, np.inf).min(axis=1)
        if not cells.comm.allreduce(np.any(shortest < distances / 1.1), op=MPI.LOR):
            return np.min(distances[cells.facets] + cells.heights, axis=1)
        distances = np.minimum(distances, shortest)
