"""A spanning forest of the cells' dual graph, across all ranks.

Each component of the mesh has one tree. If it has an open facet, the root leads out through it.
One sweep up the trees makes any fluxes balance, to round-off; one sweep down integrates a gradient,
which gives the pressure. Both carry round-off along the trees, so these prefer large facets: a
stray flux through the narrow side of a thin cell would be a large velocity.

A *piece* is a connected set of one rank's cells. Its *stage* is its distance, in the graph of all
pieces, from the piece that holds the root. A sweep communicates once for each stage.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from streamhhj.discretisation.basis import Array, Indices
from streamhhj.discretisation.cells import Cells
from streamhhj.discretisation.dual_graph import DualGraph
from streamhhj.native import kernels
from streamhhj.parallel import total


class Forest:
    """The forest of a mesh whose open facets are marked by `is_open`.

    Attributes:
        component: The component of each cell.
        closed: For each component of the whole mesh, whether it has no open facet.
        parent: The side of each cell that leads towards the root; -1 at a closed component's root.
        roots: The roots among this rank's cells.
        stages: This rank's cells in each stage, each after its parent.
    """

    def __init__(self, cells: Cells, is_open: NDArray[np.bool_]) -> None:
        self.cells, self.graph = cells, DualGraph(cells)
        comm = cells.comm
        costs = 1 / np.linalg.norm(self.graph.areas(), axis=2)
        exit_costs = np.where(is_open[cells.facets], costs, np.inf)

        count, piece = self.graph.pieces()
        cheapest_exit = exit_costs.min(axis=1)
        candidates = _least_of_each(piece, cheapest_exit)
        first = comm.scan(count) - count
        piece = first + piece.astype(np.int64)
        across = _pieces_across(self.graph, piece)

        # The graph of the pieces is small, and every rank holds all of it.
        piece_exits = np.concatenate(comm.allgather(cheapest_exit[candidates]))
        links = _piece_links(cells, piece, across, len(piece_exits))
        _, piece_component = csgraph.connected_components(links, directed=False)
        root_pieces = _least_of_each(piece_component, piece_exits)
        distances = csgraph.dijkstra(links, indices=root_pieces, unweighted=True, min_only=True)
        piece_stage = distances.astype(int)
        self.component = piece_component[piece]
        self.closed = np.isinf(piece_exits[root_pieces])
        self.roots = candidates[piece_stage[first : first + count] == 0]

        stage = piece_stage[piece]
        from_earlier = (across >= 0) & (piece_stage[across] < stage[:, None])
        entry_costs = np.where(from_earlier, costs, np.inf)
        entry_costs[self.roots] = exit_costs[self.roots]
        order, self.parent = self._grow(costs, entry_costs)
        order = order[np.argsort(stage[order], kind="stable")]
        self.stages = np.split(order, np.searchsorted(stage[order], np.unique(piece_stage)[1:]))

    def _grow(self, costs: Array, entry_costs: Array) -> tuple[Indices, Indices]:
        """The cells in order, and their parent sides, from the sides of finite `entry_costs`."""
        cheapest = entry_costs.min(axis=1)
        entered = np.isfinite(cheapest)
        seeds = np.union1d(np.flatnonzero(entered), self.roots)
        seed_costs = np.where(entered, cheapest, 1.0)[seeds]
        trees = self.graph.shortest_paths(costs, seeds, seed_costs)
        parent = np.where(entered & (trees.parent < 0), entry_costs.argmin(axis=1), trees.parent)
        return trees.order, parent.astype(np.int32)

    def tree_facets(self) -> NDArray[np.bool_]:
        """Whether each facet is a link of the forest."""
        children = np.flatnonzero(self.parent >= 0)
        facets = self.cells.facets[children, self.parent[children]]
        return self.cells.facet_halo.accumulate(facets) > 0

    def by_component(self, values: Array, members: Indices | slice = slice(None)) -> Array:
        """Sum `values` (members, ...) on the cells `members`, over all ranks: (components, ...)."""
        sums = np.zeros((len(self.closed), *values.shape[1:]))
        np.add.at(sums, self.component[members], values)
        return total(self.cells.comm, sums)

    def balanced(self, flux: Array) -> Array:
        """The facets' fluxes, changed on the trees so that no cell gains or loses."""
        no_sources = np.zeros(self.cells.count)
        for stage in reversed(self.stages):
            flux = self._sweep("balance", stage, flux, no_sources)
        return flux

    def integrate(self, load: Array) -> tuple[Array, Array]:
        """Split a load on the facets' fluxes into (p, div v) and a rest that is zero on the trees.

        Returns p on each cell, and the rest.
        """
        potential = np.zeros(self.cells.count)
        for stage in self.stages:
            load = self._sweep("integrate", stage, load, potential)
        return potential, load

    def _sweep(self, kernel: str, stage: Indices, on_facets: Array, on_cells: Array) -> Array:
        """Run a kernel of graphs.c over a stage, and add up all ranks' changes to `on_facets`."""
        cells = self.cells
        changed = on_facets.copy()
        graph = cells.dim + 1, cells.facets, cells.outward, self.parent
        getattr(kernels(), kernel)(len(stage), stage, *graph, changed, on_cells)
        if cells.comm.size == 1:
            return changed
        return on_facets + cells.facet_halo.sum(changed - on_facets)


def _least_of_each(groups: Indices, values: Array) -> Indices:
    """The place of the least value in each of the groups 0, 1, ..."""
    order = np.lexsort((values, groups))
    return order[np.flatnonzero(np.diff(groups[order], prepend=-1))]


def _pieces_across(graph: DualGraph, piece: Indices) -> Indices:
    """The other rank's piece across each side, or -1: (cells, sides)."""
    cells = graph.cells
    own = np.where(graph.neighbours < 0, 1 + piece[:, None], 0)
    both = cells.facet_halo.accumulate(cells.facets, own).astype(np.int64)
    return both[cells.facets] - own - 1


def _piece_links(cells: Cells, piece: Indices, across: Indices, count: int) -> sparse.csr_array:
    """Which of the `count` pieces of all ranks share a facet."""
    cell, side = np.nonzero(across >= 0)
    pairs = np.unique(piece[cell] * count + across[cell, side])
    starts, ends = np.divmod(np.concatenate(cells.comm.allgather(pairs)), count)
    places = starts.astype(np.int32), ends.astype(np.int32)
    return sparse.csr_array((np.ones(len(starts)), places), shape=(count, count))
