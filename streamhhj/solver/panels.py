"""The matrix that a Gauss-Seidel sweep reads, stored once for each pair of facets.

A sweep takes *steps*. Each *visits* the facets of some patches, needs their residual, and changes
their x. The facets are numbered by their last visit. The *panel* of facet f holds the blocks A_fg
with g <= f, so that A = L + D + L^T with the panels as the rows of L + D. The sweep keeps

    load = b - (D + L^T) x,

which a change of x_f updates from f's panel alone (a *push*). The residual at f is then
load_f - (L x)_f, from the same panel (a *pull*). So a visit reads one contiguous piece of memory.

After its last visit, all the neighbours in f's panel are final too. One more pull then turns the
load into the residual, while the panel is in cache. A backward sweep is the transpose: it pushes
the first guess of x_f just before it first visits f. Neither needs a separate product with A.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from streamhhj.discretisation.basis import Array, Indices
from streamhhj.discretisation.matrices import CellMatrices
from streamhhj.native import CELL_LANES, aligned_zeros
from streamhhj.native.structs import Struct, call
from streamhhj.solver.patches import Patches, PatchSet, starts_of

STRIP_BYTES = 32


@dataclass(frozen=True)
class PatchMatrices:
    """The facet matrices of the patches' cells. Each ends with a packed upper triangle."""

    own: Array  # (batches, entries, lanes)
    own_count: int
    imported: Array  # (cells, entries, 1)

    @classmethod
    def collect(cls, patches: Patches, matrices: CellMatrices) -> "PatchMatrices":
        """Collective."""
        batch, lane = np.divmod(patches.exported, CELL_LANES)
        imported = patches.exchange(matrices.schur[batch, :, lane])
        return cls(matrices.packed, matrices.cells.count, imported[:, :, None])


def assemble_panels(
    patches: Patches, swept: PatchSet, starts: Indices, matrices: PatchMatrices, dtype: DTypeLike
) -> Struct:
    """The `Panels` of native/smoother.h, in single or double precision.

    Step s of the sweep solves the patches of `swept` from `starts[s]` to `starts[s + 1]`.
    """
    size, steps = patches.free_blocks.shape[1], len(starts) - 1
    visit_starts = swept.facets.indptr[starts].astype(np.int64)
    cells = np.flatnonzero(np.bincount(swept.cells.indices))

    # A facet's turn is 0 if the sweep only touches it, and else 1 + the last step that visits it.
    turns = np.full(patches.facet_halo.size, -1, dtype=np.int32)
    turns[patches.cell_facets[cells]] = 0
    turns[~patches.free_blocks.any(axis=1)] = -1
    visit_turns = np.repeat(np.arange(1, steps + 1, dtype=np.int32), np.diff(visit_starts))
    np.maximum.at(turns, swept.facets.indices, visit_turns)
    places = np.flatnonzero(turns >= 0)
    places = places[np.argsort(turns[places], kind="stable")]
    finished = np.searchsorted(turns[places], np.arange(steps + 1), side="right")
    numbers = np.full(len(turns), -1, dtype=np.int32)
    numbers[places] = np.arange(len(places))

    cell_facets = numbers[patches.cell_facets[cells]]
    block_starts = starts_of(_block_counts(cell_facets, len(places), finished[0]))
    strip = STRIP_BYTES // np.dtype(dtype).itemsize
    padded = size + -size % strip
    panels = Struct(
        "Panels",
        size=size,
        facets=len(places),
        idle=finished[0],
        places=places.astype(np.int32),
        block_starts=block_starts,
        neighbours=np.full(block_starts[-1], -1, dtype=np.int32),
        blocks=aligned_zeros((block_starts[-1] + 1, size, size), dtype),
        steps=steps,
        visit_starts=visit_starts,
        visits=numbers[swept.facets.indices],
        finished=finished.astype(np.int64),
        x=aligned_zeros((len(places), padded), dtype),
        load=aligned_zeros((len(places), padded), dtype),
    )

    free = patches.free_blocks[places]
    free[:, 0] = True  # a prescribed flux has prescribed ridges, and so never changes
    own = cells < matrices.own_count
    for packed, members, facets in (
        (matrices.own, cells[own], cell_facets[own]),
        (matrices.imported, cells[~own] - matrices.own_count, cell_facets[~own]),
    ):
        cell_list = Struct(
            "CellList",
            count=len(members),
            sides=facets.shape[1],
            stride=packed.shape[1],
            lanes=packed.shape[2],
            matrices=packed,
            members=members.astype(np.int32),
            facets=facets,
            free=free,
        )
        call("assemble_single" if dtype == np.float32 else "assemble_double", panels, cell_list)
    return panels


def _block_counts(cell_facets: Indices, count: int, idle: int) -> Indices:
    """The size of each panel: one block for each lower facet in its cells, and the diagonal one."""
    first, second = np.triu_indices(cell_facets.shape[1], 1)
    earlier = np.minimum(cell_facets[:, first], cell_facets[:, second])
    later = np.maximum(cell_facets[:, first], cell_facets[:, second])
    counts = 1 + np.bincount(later[earlier >= 0], minlength=count)
    counts[:idle] = 0
    return counts
