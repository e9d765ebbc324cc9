"""Cuts: the surfaces of facets across which a divergence-free field may carry a net flux.

The flux of a curl through a surface z (a weight on each facet) vanishes whenever

    sum of +-z over the facets at a ridge = 0    for every free ridge,

and a divergence-free field is a curl if its flux through all such z vanishes. Adding a gradient to
z changes no such flux, so z may be taken as zero on any trees of cells. Two rules then do most of
the work of solving for z. Where a ridge has one facet left, that z is zero: `peel`. Where it has
two, their z agree up to a sign, and they belong to one *sheet*: `join`.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from streamhhj.discretisation.basis import Array, Indices
from streamhhj.discretisation.cells import Cells
from streamhhj.native import kernels


@dataclass(frozen=True)
class Sheets:
    """Facets in `count` sheets, each with the sign that orients it like the rest of its sheet.

    The first facet of a sheet, by global number, is its *leader*, and has the sign +1.
    """

    facets: Indices
    sheet: Indices
    signs: Array
    leaders: Indices  # one facet for each sheet

    @property
    def count(self) -> int:
        return len(self.leaders)


def peel(
    cells: Cells, candidates: NDArray[np.bool_], free_ridges: NDArray[np.bool_]
) -> NDArray[np.bool_]:
    """Those of the facets `candidates` whose z the ridges do not force to zero one by one."""
    owned = cells.facet_halo.owned
    alive = candidates[:owned].astype(np.int32)
    while True:
        left = _facets_at_ridges(cells, alive > 0, free_ridges)
        struck = kernels().peel(owned, len(left), cells.dim, cells.facet_ridges, left, alive)
        if not cells.comm.allreduce(struck):
            return cells.facet_halo.extended(alive > 0)


def join(
    cells: Cells, cut: NDArray[np.bool_], among: Indices, free_ridges: NDArray[np.bool_]
) -> Sheets:
    """The sheets that those of the facets `cut` form which are `among` the given ones.

    A sheet that has only one side, like a Moebius strip, is left out: its z is zero.
    """
    facets = among[cut[among]]
    facets = facets[np.argsort(cells.facet_halo.numbers[facets])]
    count, ridges = len(facets), cells.facet_ridges[facets]
    member, corner = np.nonzero(_facets_at_ridges(cells, cut, free_ridges)[ridges] == 2)
    order = np.argsort(ridges[member, corner], kind="stable")
    member, corner = member[order], corner[order]
    pair = np.flatnonzero(np.diff(ridges[member, corner]) == 0)
    ridge_signs = cells.simplex.ridge_signs[corner]
    flipped = ridge_signs[pair] == ridge_signs[pair + 1]

    # Node 2 i stands for facet i, and node 2 i + 1 for its reverse.
    starts, ends = 2 * member[pair], 2 * member[pair + 1] + flipped
    places = np.append(starts, starts ^ 1), np.append(ends, ends ^ 1)
    links = sparse.csr_array((np.ones(2 * len(pair)), places), shape=(2 * count, 2 * count))
    front, back = csgraph.connected_components(links, directed=False)[1].reshape(-1, 2).T
    facets, front, back = (each[front != back] for each in (facets, front, back))
    _, first, sheet = np.unique(np.minimum(front, back), return_index=True, return_inverse=True)
    signs = np.where(front == front[first][sheet], 1.0, -1.0)
    return Sheets(facets, sheet, signs, facets[first])


def _facets_at_ridges(
    cells: Cells, marked: NDArray[np.bool_], free_ridges: NDArray[np.bool_]
) -> NDArray[np.int32]:
    """How many marked facets, on all ranks, meet at each free ridge; -1 at the others."""
    owned = cells.facet_halo.owned
    counts = cells.ridge_halo.accumulate(cells.facet_ridges[:owned][marked[:owned]])
    return np.where(free_ridges, counts, -1).astype(np.int32)
