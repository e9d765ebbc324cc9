"""One rank's part of the dual graph, whose nodes are the cells and whose links are the facets.

A *slot* is a side of a cell, numbered cell * sides + side.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from streamhhj.discretisation.basis import Array, Indices
from streamhhj.discretisation.cells import Cells


@dataclass(frozen=True)
class Trees:
    """Trees that span the cells. Each array has one entry for each cell."""

    order: NDArray[np.int32]  # the cells, each after its parent
    parent: NDArray[np.int32]  # the side that leads to a cell's parent, or -1 at a root
    root: Indices  # the cell at the root of a cell's tree


class DualGraph:
    """`slots` (facets, 2) are those at each facet, and `neighbours` (cells, sides) the cells across
    each side. Both are -1 where this rank owns no such cell.
    """

    def __init__(self, cells: Cells) -> None:
        self.cells, self.sides = cells, cells.dim + 1
        slots, facets = np.arange(cells.facets.size), cells.facets.ravel()
        self.slots = np.full((cells.facet_halo.size, 2), -1)
        self.slots[facets, 0] = slots
        second = self.slots[facets, 0] != slots
        self.slots[facets[second], 1] = slots[second]
        opposite = self.slots[facets, 0] + self.slots[facets, 1] - slots
        self.neighbours = (opposite // self.sides).astype(np.int32).reshape(-1, self.sides)

    def areas(self) -> Array:
        """Outward normals times areas, in units of `Cells.length`: (cells, sides, dim)."""
        cells = self.cells
        scale = -cells.dim * cells.volumes / cells.length ** (cells.dim - 1)
        return scale[:, None, None] * cells.barycentric_gradients()

    def pieces(self) -> tuple[int, Indices]:
        """How many connected pieces this rank's cells form, and the piece of each cell."""
        links = self._links(np.ones(self.neighbours.shape))
        return csgraph.connected_components(links, directed=False)

    def shortest_paths(self, costs: Array, seeds: Indices, seed_costs: Array) -> Trees:
        """The cheapest path to each cell from any of the distinct cells `seeds`.

        Leaving a cell costs `costs` (cells, sides), and starting at a seed `seed_costs`; all are
        positive. Each piece needs a seed. One that is cheaper to reach from another is no root.
        """
        count = self.cells.count
        source = sparse.csr_array((seed_costs, seeds, [0, len(seeds)]), shape=(1, count))
        links = sparse.vstack([self._links(costs), source], format="csr")
        links.resize(count + 1, count + 1)
        _, previous = csgraph.dijkstra(links, indices=count, return_predecessors=True)

        previous, own = previous[:count], np.arange(count, dtype=np.int32)
        tree = sparse.csr_array((np.ones(count), (previous, own)), shape=links.shape)
        order = csgraph.breadth_first_order(tree, count, return_predecessors=False)[1:]
        is_root = previous == count
        side = np.argmax(self.neighbours == previous[:, None], axis=1)
        root = np.where(is_root, own, previous)
        while not is_root[root].all():
            root = root[root]
        return Trees(order.astype(np.int32), np.where(is_root, -1, side).astype(np.int32), root)

    def _links(self, weights: Array) -> sparse.csr_array:
        linked = self.neighbours >= 0
        starts = np.append(0, np.cumsum(linked.sum(axis=1))).astype(np.int32)
        shape = self.cells.count, self.cells.count
        return sparse.csr_array((weights[linked], self.neighbours[linked], starts), shape=shape)
