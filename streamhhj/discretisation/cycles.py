"""The divergence-free fields that are no curl: round holes and handles, and between openings.

There are as many as there are independent cuts z that vanish on the spanning forest (see
`sheets`). Each rank peels its facets and joins the rest into sheets; on a simple domain none is
left. Only the distinct equations between sheets, a few for each handle, go to rank 0, which
eliminates among them exactly. Each sheet that stays free gives one cycle: a unit flux through its
leader, carried back along the trees.
"""

import functools
import heapq
from collections import defaultdict

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from streamhhj.discretisation import sheets
from streamhhj.discretisation.basis import Array, Indices
from streamhhj.discretisation.cells import Cells
from streamhhj.discretisation.forest import Forest
from streamhhj.discretisation.halo import send_rows

type Combination = dict[int, float]  # the weight of each unknown
type Equation = tuple[tuple[int, float], ...]  # the same, sorted
type Steps = tuple[Indices, Indices, Array]  # facets, the cycle through each, and its flux there


class Cycles:
    """The `count` cycles of a mesh whose `passable` facets may carry a flux."""

    def __init__(
        self, forest: Forest, passable: NDArray[np.bool_], free_ridges: NDArray[np.bool_]
    ) -> None:
        self.forest = forest
        cells, comm = forest.cells, forest.cells.comm
        cut = sheets.peel(cells, passable & ~forest.tree_facets(), free_ridges)
        self._sheets = sheets.join(cells, cut, np.arange(cells.facet_halo.owned), free_ridges)
        self._first_sheet = comm.scan(self._sheets.count) - self._sheets.count
        equations = comm.gather(_equations(cells, self._sheets, self._first_sheet, free_ridges))
        leaders = comm.gather(cells.facet_halo.numbers[self._sheets.leaders])
        generators = None
        if equations is not None and leaders is not None:
            self._solved = _eliminate(sorted(set().union(*equations)))
            self._free = np.setdiff1d(np.arange(sum(map(len, leaders))), list(self._solved))
            generators = np.concatenate(leaders)[self._free]
        self._generators = comm.bcast(generators)
        self.count = len(self._generators)

    @functools.cached_property
    def fluxes(self) -> sparse.csr_array:
        """(facets, count): a unit flux through each generator, carried back along the trees.

        The paths are long and overlap. They suit a factorisation, but not an iteration.
        """
        cells = self.forest.cells
        numbers = cells.facet_halo.numbers
        by_number = np.argsort(numbers)
        entries = [_no_steps()]
        arriving = self._generators
        cycle: Indices = np.arange(self.count)
        flux: Array = np.ones(self.count)
        while len(arriving):
            here = np.isin(arriving, numbers)
            facets = by_number[np.searchsorted(numbers, arriving[here], sorter=by_number)]
            start = facets, cycle[here], flux[here]
            inside, (facets, cycle, flux) = _walk(self.forest, start)
            entries += [start, inside]
            arriving, cycle, flux = (
                np.concatenate(cells.comm.allgather(column))
                for column in (numbers[facets], cycle, flux)
            )
        facets, cycle, flux = _joined(entries)
        matrix = sparse.csr_array((flux, (facets, cycle)), shape=(len(numbers), self.count))
        matrix.eliminate_zeros()
        return matrix

    def cuts(self) -> Array:
        """(facets, count), dense: the cuts z, each a signed surface that one cycle crosses."""
        halo, weights = self.forest.cells.facet_halo, None
        if halo.comm.rank == 0:
            weights = np.zeros((len(self._free) + len(self._solved), self.count))
            weights[self._free] = np.eye(self.count)
            for sheet, terms in reversed(self._solved.items()):
                weights[sheet] = sum(weight * weights[other] for other, weight in terms.items())
        own = halo.comm.bcast(weights)[self._first_sheet + self._sheets.sheet]
        cuts = np.zeros((halo.owned, self.count))
        cuts[self._sheets.facets] = self._sheets.signs[:, None] * own
        return halo.extended(cuts)


def _walk(forest: Forest, start: Steps) -> tuple[Steps, Steps]:
    """Carry the fluxes `start` towards the roots: the steps on this rank, and those that leave."""
    cells, graph = forest.cells, forest.graph
    facets, cycle, flux = start
    walker, end = np.nonzero(graph.slots[facets] >= 0)
    cell, side = np.divmod(graph.slots[facets[walker], end], graph.sides)
    onward = forest.parent[cell] != side  # a flux never goes down a tree
    cell, side, walker = cell[onward], side[onward], walker[onward]
    cycle, outflow = cycle[walker], cells.outward[cell, side] * flux[walker]

    inside, leaving = [_no_steps()], [_no_steps()]
    while len(cell):
        has_parent = forest.parent[cell] >= 0
        cell, cycle, outflow = cell[has_parent], cycle[has_parent], outflow[has_parent]
        up = forest.parent[cell]
        facets, flux = cells.facets[cell, up], -cells.outward[cell, up] * outflow
        cell = graph.neighbours[cell, up]
        stays = cell >= 0
        inside.append((facets[stays], cycle[stays], flux[stays]))
        leaving.append((facets[~stays], cycle[~stays], flux[~stays]))
        cell, cycle, outflow = cell[stays], cycle[stays], outflow[stays]
    return _joined(inside), _joined(leaving)


def _no_steps() -> Steps:
    return np.zeros(0, dtype=int), np.zeros(0, dtype=int), np.zeros(0)


def _joined(parts: list[Steps]) -> Steps:
    facets, cycle, flux = (np.concatenate(column) for column in zip(*parts, strict=True))
    return facets, cycle, flux


def _equations(
    cells: Cells, own: sheets.Sheets, first_sheet: int, free_ridges: NDArray[np.bool_]
) -> set[Equation]:
    """The distinct equations of this rank's free ridges, in the sheets' global numbers."""
    halo = cells.ridge_halo
    member, corner = np.nonzero(free_ridges[cells.facet_ridges[own.facets]])
    ridges = cells.facet_ridges[own.facets[member], corner]
    ridges, sheet, weights = send_rows(
        cells.comm,
        halo.owners[ridges],
        halo.numbers[ridges],
        first_sheet + own.sheet[member],
        own.signs[member] * cells.simplex.ridge_signs[corner],
    )
    shape = halo.owned, cells.comm.allreduce(own.count)
    matrix = sparse.csr_array((weights, (ridges - halo.first, sheet)), shape=shape)
    matrix.eliminate_zeros()
    matrix.sort_indices()
    equations = set()
    for ridge in np.flatnonzero(np.diff(matrix.indptr)):
        row = slice(*matrix.indptr[ridge : ridge + 2])
        scaled = matrix.data[row] / matrix.data[row.start]
        equations.add(tuple(zip(matrix.indices[row].tolist(), scaled.tolist(), strict=True)))
    return equations


def _eliminate(given: list[Equation]) -> dict[int, Combination]:
    """Sparse Gaussian elimination, shortest equation first: each pivot in terms of later ones."""
    equations = {number: dict(terms) for number, terms in enumerate(given)}
    uses: dict[int, set[int]] = defaultdict(set)  # the equations that hold each unknown
    for number, terms in equations.items():
        for unknown in terms:
            uses[unknown].add(number)
    queue = sorted((len(terms), number) for number, terms in equations.items())
    solved = {}
    while queue:
        length, number = heapq.heappop(queue)
        outdated = length != len(equations.get(number, ()))
        if outdated or not length:
            continue
        terms = equations.pop(number)
        for unknown in terms:
            uses[unknown].discard(number)
        pivot = min(terms, key=lambda unknown: len(uses[unknown]))
        weight = terms.pop(pivot)
        solved[pivot] = {unknown: -value / weight for unknown, value in terms.items()}
        for other in uses[pivot]:
            equation = equations[other]
            _add(equation, equation.pop(pivot), solved[pivot])
            for unknown in terms:
                if unknown in equation:
                    uses[unknown].add(other)
                else:
                    uses[unknown].discard(other)
            heapq.heappush(queue, (len(equation), other))
    return solved


def _add(target: Combination, weight: float, terms: Combination) -> None:
    """target += weight * terms, without the entries that cancel."""
    for key, value in terms.items():
        target[key] = target.get(key, 0.0) + weight * value
        if abs(target[key]) < 1e-9:
            del target[key]
