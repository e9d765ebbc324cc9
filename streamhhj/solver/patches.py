"""The smoother's patches: their unknowns, the rank that solves each, and when. No matrix enters.

A *patch* holds psi on a group of ridges, which on well-shaped cells is a single one, and all other
unknowns of the facets at those ridges. Two patches are coupled if they share a cell. One rank
solves a patch, and *imports* those of its cells that other ranks own.

A sweep runs in *stages*, with an exchange after each. Patches of one stage that different ranks
solve are never coupled, so the sweep is an exact Gauss-Seidel sweep, whatever the partition. The
first stage has the patches that lie within one rank; those on the interfaces take a few more.
"""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy import sparse

from streamhhj.discretisation.basis import Array, Indices
from streamhhj.discretisation.cells import Cells
from streamhhj.discretisation.halo import Halo, halo_for, least, send_rows
from streamhhj.discretisation.space import StreamSpace
from streamhhj.native import kernels
from streamhhj.solver.stretched import group_ridges, ridge_centres, thin_cells

CHEQUERS = 4  # across the mesh; see `_solving_ranks`
REGION = 8192  # patches; see `_nearby_order`


@dataclass(frozen=True)
class PatchSet:
    """Some patches, each a row of three incidence matrices."""

    cells: sparse.csr_array
    facets: sparse.csr_array  # those with a free unknown
    ridges: sparse.csr_array  # free or not

    def __len__(self) -> int:
        return self.cells.shape[0]

    def __getitem__(self, members: Indices) -> "PatchSet":
        return PatchSet(self.cells[members], self.facets[members], self.ridges[members])

    @property
    def valences(self) -> Indices:
        """How many facets each has."""
        return np.diff(self.facets.indptr)


class Patches:
    """The patches that this rank solves, in an order in which neighbours are close. Collective.

    Attributes:
        facet_halo, ridge_halo: The owned facets and ridges, and the ghosts that the patches need.
        cell_facets: (cells, sides) of this rank's cells, and then of the imported ones.
        facet_ridges: (facets, dim).
        free_blocks: (facets, block), as in the space.
        free_ridges: (ridges,).
        all: The patches.
        stages: (patches,) each one's stage, of `stage_count` on all ranks.
        thin: (patches,) whether one of its cells is thin.
        exported: The cells that other ranks import; see `exchange`.
    """

    def __init__(self, space: StreamSpace) -> None:
        cells = space.cells
        self.comm = comm = space.comm
        groups, group = halo_for(cells.ridge_halo, group_ridges(cells)[cells.ridges])
        solver, inside = _solving_ranks(cells, groups, group)
        stage = _stages(groups, group, solver, inside)
        self.stage_count = 1 + comm.allreduce(int(stage.max(initial=0)), op=MPI.MAX)

        cell, corner = np.nonzero(solver[group] != comm.rank)
        journeys = np.unique(cell * comm.size + solver[group[cell, corner]])
        self.exported, self._destinations = np.divmod(journeys, comm.size)

        facets = self._with_imported(cells.facet_halo.numbers[cells.facets])
        ridges = self._with_imported(cells.ridge_halo.numbers[cells.ridges])
        self.facet_halo, self.cell_facets = halo_for(cells.facet_halo, facets)
        self.ridge_halo, cell_ridges = halo_for(cells.ridge_halo, ridges)
        self.facet_ridges = np.zeros((self.facet_halo.size, cells.dim), dtype=np.int32)
        self.facet_ridges[self.cell_facets] = cell_ridges[:, cells.simplex.facet_ridges]
        self.free_blocks = self.facet_halo.extended(space.free_blocks[: self.facet_halo.owned])
        self.free_ridges = self.ridge_halo.extended(space.free_ridges[: self.ridge_halo.owned])

        # From here on, the groups are numbered like the ridges that they are named after.
        labels = self._with_imported(groups.numbers[group])
        ours = self._with_imported(solver[group]) == comm.rank
        present, group = halo_for(cells.ridge_halo, labels)
        patches = self._incidences(np.where(ours, group, -1), cell_ridges, present.size)
        kept = np.flatnonzero(patches.valences)
        centres = present.extended(ridge_centres(cells)[: present.owned])
        kept = kept[_nearby_order(centres[kept])]
        self.all = patches[kept]
        self.stages = present.extended(stage[: present.owned])[kept]
        self.thin = self.all.cells @ self._with_imported(thin_cells(cells))

    def exchange(self, rows: NDArray) -> NDArray:
        """Give a row for each `exported` cell, and get one for each imported cell. Collective."""
        return send_rows(self.comm, self._destinations, rows)[0]

    def in_batches(self, rings: PatchSet) -> tuple[PatchSet, Indices]:
        """Patches of one ridge, in the order of a sweep that solves several at once.

        Returns them with their facets in order round the ridge, and where each *batch* starts. A
        batch has up to `PATCH_LANES` patches, with equally many facets, that are not coupled.
        """
        valences, cells = rings.valences, rings.cells
        cell_lists = cells.indptr.astype(np.int32), cells.indices.astype(np.int32)
        batch, count = np.zeros(len(rings), dtype=np.int32), 0
        work = np.zeros(cells.shape[1], dtype=np.int64)
        for valence in np.unique(valences):
            alike = np.flatnonzero(valences == valence).astype(np.int32)
            colours = np.zeros_like(alike)
            added = kernels().colour_batches(len(alike), alike, *cell_lists, work, colours)
            batch[alike] = count + colours
            count += added

        # Each batch runs when the sweep passes its patches, so that their matrices are in cache.
        sizes = np.bincount(batch)
        turns = np.argsort(np.bincount(batch, np.arange(len(rings))) / sizes, kind="stable")
        order = np.argsort(np.argsort(turns)[batch], kind="stable")

        facets = rings.facets.copy()
        facets.indptr, facets.indices = (
            a.astype(np.int32) for a in (facets.indptr, facets.indices)
        )
        sides = self.cell_facets.shape[1]
        kernels().order_rings(
            len(rings), facets.indptr, facets.indices, *cell_lists, sides, self.cell_facets
        )
        return PatchSet(cells, facets, rings.ridges)[order], starts_of(sizes[turns])

    def _with_imported(self, rows: NDArray) -> NDArray:
        """Rows for this rank's cells, followed by those of the imported ones."""
        return np.concatenate([rows, self.exchange(rows[self.exported])])

    def _incidences(self, cell_patches: Indices, cell_ridges: Indices, count: int) -> PatchSet:
        """From the patch, or -1, of each of the cells' ridges: (cells, ridges) both."""
        ridge_patches = np.full((self.ridge_halo.size, 1), -1, dtype=np.int32)
        ridge_patches[cell_ridges, 0] = cell_patches
        facet_patches = ridge_patches[self.facet_ridges, 0]
        facet_patches[~self.free_blocks.any(axis=1)] = -1
        tables = cell_patches, facet_patches, ridge_patches
        return PatchSet(*(_transposed(table, count) for table in tables))


def starts_of(counts: Indices) -> NDArray[np.int64]:
    """Where runs of these lengths start, and where the last ends."""
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


def _transposed(table: Indices, count: int) -> sparse.csr_array:
    """(count, rows) whether a number occurs in a row of the table. Negative ones are left out."""
    rows = np.nonzero(table >= 0)[0].astype(np.int32)
    entries = np.ones(len(rows), dtype=bool), (table[table >= 0], rows)
    return sparse.csr_array(entries, shape=(count, len(table)))


def _solving_ranks(cells: Cells, groups: Halo, group: Indices) -> tuple[Indices, NDArray[np.bool_]]:
    """For each group, the rank that solves its patch, and whether that owns all its cells.

    `group` (cells, ridges) are the groups of this rank's cells. An interface's patches go to the
    lowest and the highest of their ranks in turn, like the squares of a large chequerboard. That
    shares the work, and few patches of different ranks are coupled.
    """
    comm = cells.comm
    here = np.zeros(groups.size, dtype=bool)
    here[group] = True
    lowest = least(groups, np.where(here, comm.rank, comm.size))
    highest = -least(groups, np.where(here, -comm.rank, 1))
    # The offset keeps the squares' edges off the mesh's planes of symmetry.
    squares = np.floor(CHEQUERS * ridge_centres(cells)[: groups.owned] + 0.03).sum(axis=1)
    solver = np.where(groups.extended(squares) % 2, highest, lowest)
    return solver, lowest >= highest


def _stages(groups: Halo, group: Indices, solver: Indices, inside: NDArray[np.bool_]) -> Indices:
    """Each group's stage: the first in which no waiting patch of a prior rank is coupled to it."""
    comm = groups.comm
    stages, waiting = np.zeros(groups.size, dtype=np.int64), ~inside
    group = group[waiting[group].any(axis=1)]
    # In their own order, ranks that lie in a row would all wait for each other.
    priority = np.random.default_rng(0).permutation(comm.size)[solver[group]]
    while comm.allreduce(waiting.any(), op=MPI.LOR):
        stages[waiting] += 1
        claims = np.where(waiting[group], priority, -1)
        outranked = claims < claims.max(axis=1, keepdims=True)
        waiting &= groups.accumulate(group[outranked]) > 0
    return stages


def _nearby_order(points: Array) -> Indices:
    """An order of the points by compact regions of up to `REGION`, and within those as they are.

    The mesh is numbered along an advancing front. Within a region, the front's matrices fit in the
    cache, so a facet's later visits find them there.
    """
    regions: list[Indices] = [np.arange(len(points))]
    while len(regions[0]) > REGION:
        regions = [half for region in regions for half in _halves(points, region)]
    return np.concatenate(regions)


def _halves(points: Array, members: Indices) -> list[Indices]:
    """Cut some of the points in two, across their longest extent."""
    along = max(points[members].T, key=np.ptp)
    by_position = members[np.argpartition(along, len(members) // 2)]
    return [np.sort(half) for half in np.array_split(by_position, 2)]
