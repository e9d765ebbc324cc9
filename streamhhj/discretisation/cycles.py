"""The divergence-free fields that are no curl: round holes and handles, and between openings.

Each facet outside the spanning forest closes one cycle of the dual graph, and the curl of a free
ridge's function is a sum of such cycles. So the missing fields correspond to the solutions z of

    sum of +-z over the facets at a ridge = 0 for every free ridge,   z = 0 on the forest.

Where a ridge has one unknown facet left, that z is zero. Peeling those off, in parallel, leaves
only the *cuts*, surfaces across the handles; on a simple domain it leaves nothing. Rank 0
eliminates among the cuts exactly. Each free unknown of that elimination gives one cycle.
"""

import functools
import heapq
from collections import defaultdict

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from streamhhj.discretisation.basis import Array, Indices
from streamhhj.discretisation.forest import Forest
from streamhhj.native import kernels

Combination = dict[int, float]


class Cycles:
    def __init__(
        self, forest: Forest, passable: NDArray[np.bool_], free_ridges: NDArray[np.bool_]
    ) -> None:
        self.forest = forest
        cells, comm = forest.cells, forest.cells.comm
        self._cut_facets = _peel(forest, passable, free_ridges)
        ridges = cells.facet_ridges[self._cut_facets]
        ridges = np.where(free_ridges[ridges], cells.ridge_halo.numbers[ridges], -1)
        parts = comm.gather((cells.facet_halo.numbers[self._cut_facets], ridges))
        generators = None
        if parts is not None:
            numbers, ridges = map(np.concatenate, zip(*parts, strict=True))
            self._ends = np.cumsum([len(part[0]) for part in parts])
            self._solved = _eliminate(ridges, cells.simplex.ridge_signs)
            self._free = np.setdiff1d(np.arange(len(numbers)), list(self._solved))
            generators = numbers[self._free]
        self._generators = comm.bcast(generators)
        self.count = len(self._generators)

    @functools.cached_property
    def fluxes(self) -> sparse.csr_array:
        """(facets, count): a unit flux through each generator, carried back along the trees."""
        forest, cells = self.forest, self.forest.cells
        sides, outward = cells.dim + 1, cells.outward.ravel()
        numbering = cells.mesh.topology.index_map(cells.dim - 1)
        empty = np.zeros(0, dtype=np.int64)
        entries = [(empty, empty, empty)]
        numbers, cycle, flux = self._generators, np.arange(self.count), np.ones(self.count)
        while len(numbers):
            facets = numbering.global_to_local(numbers)
            facets, cycle, flux = (a[facets >= 0] for a in (facets, cycle, flux))
            entries.append((facets, cycle, flux))
            walker, end = np.nonzero(forest.ends[facets] >= 0)
            slots = forest.ends[facets[walker], end]
            onward = forest.parent[slots // sides] != slots % sides
            slots, walker = slots[onward], walker[onward]
            here, cycle, excess = slots // sides, cycle[walker], outward[slots] * flux[walker]
            leaving = [(empty, empty, empty)]
            while len(here):
                here, cycle, excess = (a[forest.parent[here] >= 0] for a in (here, cycle, excess))
                up = forest.parent[here]
                facets, flux = cells.facets[here, up], -cells.outward[here, up] * excess
                here = forest.neighbours[here, up]
                stay = here >= 0
                entries.append((facets[stay], cycle[stay], flux[stay]))
                leaving.append((cells.facet_halo.numbers[facets[~stay]], cycle[~stay], flux[~stay]))
                here, cycle, excess = here[stay], cycle[stay], excess[stay]
            numbers, cycle, flux = (
                np.concatenate(cells.comm.allgather(np.concatenate(column)))
                for column in zip(*leaving, strict=True)
            )
        facets, cycle, flux = map(np.concatenate, zip(*entries, strict=True))
        shape = cells.facet_halo.size, self.count
        matrix = sparse.csr_array((flux.astype(float), (facets, cycle)), shape=shape)
        matrix.eliminate_zeros()
        return matrix

    def cuts(self) -> sparse.csc_array:
        """(owned facets, count): the solutions z, each a signed surface that one cycle crosses."""
        cells, parts = self.forest.cells, None
        if cells.comm.rank == 0:
            values = {int(facet): {cycle: 1.0} for cycle, facet in enumerate(self._free)}
            for facet, terms in reversed(self._solved.items()):
                values[facet] = {}
                for other, weight in terms.items():
                    _add(values[facet], weight, values[other])
            parts = [
                [values[facet] for facet in members]
                for members in np.split(np.arange(self._ends[-1]), self._ends[:-1])
            ]
        rows = cells.comm.scatter(parts)
        facets = np.repeat(self._cut_facets, [len(row) for row in rows])
        cycles = np.array([cycle for row in rows for cycle in row], dtype=int)
        weights = np.array([weight for row in rows for weight in row.values()], dtype=float)
        shape = cells.facet_halo.owned, self.count
        return sparse.csc_array((weights, (facets, cycles)), shape=shape)


def _peel(forest: Forest, passable: NDArray[np.bool_], free_ridges: NDArray[np.bool_]) -> Indices:
    """The owned facets whose z the ridges do not force to zero one by one."""
    cells = forest.cells
    owned = cells.facet_halo.owned
    alive = (passable & ~forest.tree_facets())[:owned].astype(np.int32)
    while True:
        left = cells.ridge_halo.accumulate(cells.facet_ridges[:owned][alive > 0])
        left = np.where(free_ridges, left, -1).astype(np.int32)
        struck = kernels().peel(owned, len(left), cells.dim, cells.facet_ridges, left, alive)
        if not cells.comm.allreduce(struck):
            return np.flatnonzero(alive)


def _eliminate(ridges: Indices, signs: Array) -> dict[int, Combination]:
    """Sparse Gaussian elimination, shortest equation first: each facet in terms of later ones."""
    equations: dict[int, Combination] = defaultdict(dict)
    uses: list[set[int]] = []
    for facet, around in enumerate(ridges.tolist()):
        uses.append({ridge for ridge in around if ridge >= 0})
        for ridge, sign in zip(around, signs.tolist(), strict=True):
            if ridge >= 0:
                equations[ridge][facet] = sign
    queue = sorted((len(terms), ridge) for ridge, terms in equations.items())
    solved = {}
    while queue:
        length, ridge = heapq.heappop(queue)
        if not length or length != len(equations.get(ridge, ())):
            continue
        terms = equations.pop(ridge)
        for facet in terms:
            uses[facet].discard(ridge)
        pivot = min(terms, key=lambda facet: len(uses[facet]))
        weight = terms.pop(pivot)
        solved[pivot] = {facet: -value / weight for facet, value in terms.items()}
        for other in uses[pivot]:
            equation = equations[other]
            _add(equation, equation.pop(pivot), solved[pivot])
            for facet in terms:
                (uses[facet].add if facet in equation else uses[facet].discard)(other)
            heapq.heappush(queue, (len(equation), other))
    return solved


def _add(target: Combination, weight: float, terms: Combination) -> None:
    for key, value in terms.items():
        target[key] = target.get(key, 0.0) + weight * value
        if abs(target[key]) < 1e-9:
            del target[key]
