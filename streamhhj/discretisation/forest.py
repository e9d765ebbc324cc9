"""A spanning forest of the cells' dual graph, across all ranks.

Each component of the mesh has one tree. If it has an open facet, the root leads out through it.
One sweep up the trees makes any fluxes balance, to round-off; one sweep down integrates a gradient,
which gives the pressure. A tree grows in stages, each flooding as far as it can within the ranks,
so a sweep communicates about as often as the graph of the ranks is wide.
"""

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from streamhhj.discretisation.basis import Array, Indices
from streamhhj.discretisation.cells import Cells
from streamhhj.native import kernels
from streamhhj.parallel import total


class Forest:
    def __init__(self, cells: Cells, is_open: NDArray[np.bool_]) -> None:
        self.cells = cells
        sides, comm = cells.dim + 1, cells.comm
        # The cell, or two, of this rank at each facet, as cell * sides + side.
        self.ends = np.full((cells.facet_halo.size, 2), -1)
        slots, facets = np.arange(cells.facets.size), cells.facets.ravel()
        self.ends[facets, 0] = slots
        second = self.ends[facets, 0] != slots
        self.ends[facets[second], 1] = slots[second]
        others = self.ends[facets].sum(axis=1) - slots
        self.neighbours = (others // sides).astype(np.int32).reshape(-1, sides)

        self.component = np.full(cells.count, -1, dtype=np.int32)
        self.parent = np.full(cells.count, -1, dtype=np.int32)
        self.stages: list[Indices] = []
        closed: list[bool] = []
        roots = []
        for has_exit, doors in ((True, is_open[cells.facets]), (False, np.ones_like(cells.facets))):
            candidates = np.flatnonzero(doors.any(axis=1))
            while True:
                candidates = candidates[self.component[candidates] < 0]
                first = comm.allreduce(comm.rank if len(candidates) else comm.size, op=MPI.MIN)
                if first == comm.size:
                    break
                root = candidates[: int(comm.rank == first)]
                if has_exit:
                    self.parent[root] = doors[root].argmax(axis=1)
                self._grow(root, len(closed))
                closed.append(not has_exit)
                roots.append(root)
        self.closed = np.array(closed)  # by component
        self.roots = np.concatenate(roots)  # those on this rank

    def _grow(self, seeds: Indices, label: int) -> None:
        cells, sides = self.cells, self.cells.dim + 1
        queue = np.empty(cells.count, dtype=np.int32)
        while cells.comm.allreduce(len(seeds)):
            queue[: len(seeds)] = seeds
            arrays = self.neighbours, label, self.component, self.parent
            reached = queue[: kernels().flood(len(seeds), queue, sides, *arrays)].copy()
            self.stages.append(reached)
            touched = cells.facet_halo.accumulate(cells.facets[reached])
            slots = self.ends[touched > 0, 0]
            slots = slots[slots >= 0]
            slots = slots[self.component[slots // sides] < 0]
            seeds, first = np.unique(slots // sides, return_index=True)
            self.parent[seeds] = slots[first] % sides

    def tree_facets(self) -> NDArray[np.bool_]:
        children = np.flatnonzero(self.parent >= 0)
        facets = self.cells.facets[children, self.parent[children]]
        return self.cells.facet_halo.accumulate(facets) > 0

    def by_component(self, values: Array, members: Indices | slice = slice(None)) -> Array:
        """Sum values on cells over each component, and over the ranks."""
        sums = np.zeros((len(self.closed), *values.shape[1:]))
        np.add.at(sums, self.component[members], values)
        return total(self.cells.comm, sums)

    def balanced(self, flux: Array) -> Array:
        """The fluxes, changed on the trees so that no cell gains or loses."""
        for stage in reversed(self.stages):
            flux = self._sweep("balance", stage, flux)
        return flux

    def integrate(self, load: Array) -> tuple[Array, Array]:
        """Split a load on the fluxes into (p, div v) and a rest that is zero on the trees."""
        potential = np.zeros(self.cells.count)
        for stage in self.stages:
            load = self._sweep("integrate", stage, load, potential)
        return potential, load

    def _sweep(self, kernel: str, stage: Indices, values: Array, *results: Array) -> Array:
        cells = self.cells
        changed = values.copy()
        graph = cells.dim + 1, cells.facets, cells.outward, self.parent
        getattr(kernels(), kernel)(len(stage), stage, *graph, changed, *results)
        if cells.comm.size == 1:
            return changed
        return values + cells.facet_halo.sum(changed - values)
