"""The cell across each facet, on this rank or another."""

import numpy as np

from streamhhj.discretisation.basis import Array, Indices
from streamhhj.discretisation.cells import Cells
from streamhhj.discretisation.halo import Halo


class Neighbours:
    """One layer of ghost cells, whether or not the DOLFINx mesh has one. Making it is collective.

    Attributes:
        halo: The cells: this rank's, then the ghosts.
        cells: (cells, sides): the neighbour in `halo`, or -1 at the boundary.
        sides: (cells, sides): which of the neighbour's sides the facet is.
    """

    def __init__(self, cells: Cells) -> None:
        comm, shape = cells.comm, cells.facets.shape
        first = comm.scan(cells.count) - cells.count
        own = np.empty((*shape, 3))
        own[..., 0] = first + np.arange(cells.count)[:, None]
        own[..., 1] = np.arange(shape[1])
        own[..., 2] = comm.rank
        # A facet has at most two cells, so their sum less the one is the other.
        other: Array = cells.facet_halo.accumulate(cells.facets, own)[cells.facets] - own
        numbers, self.sides, ranks = np.moveaxis(other.astype(np.int64), 2, 0)

        interior = cells.sharing[cells.facets] == 2
        foreign = interior & (ranks != comm.rank)
        ghosts, example, place = np.unique(numbers[foreign], return_index=True, return_inverse=True)
        self.halo = Halo(comm, cells.count, ghosts, ranks[foreign][example])
        self.cells = np.where(interior, numbers - first, -1)
        self.cells[foreign] = cells.count + place

    def pairs(self) -> tuple[Indices, Indices]:
        """Each interior facet once: its cells and their sides, (facets, 2). The first is owned."""
        cell, side = np.nonzero(self.cells > np.arange(len(self.cells))[:, None])
        return (
            np.column_stack([cell, self.cells[cell, side]]).astype(np.int32),
            np.column_stack([side, self.sides[cell, side]]).astype(np.int32),
        )
