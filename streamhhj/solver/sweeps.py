"""Factorised patches, and one rank's Gauss-Seidel sweep over them.

A sweep's time is that of reading its matrices, so they are stored as coarsely as the cells allow:

- `ring_sweep`, for single ridges among well-shaped cells, has the matrix in single precision and
  the Cholesky factors in 16 bits, and solves one patch in each SIMD lane (native/rings.c);
- `sparse_sweep`, for all others, has the matrix in double precision and sparse factors in single
  (native/tiles.c).
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from streamhhj.discretisation.basis import Indices
from streamhhj.native import PATCH_LANES, aligned_zeros
from streamhhj.native.structs import Struct, call
from streamhhj.solver.elimination import TILE, plan_elimination
from streamhhj.solver.panels import PatchMatrices, assemble_panels
from streamhhj.solver.patches import Patches, PatchSet, starts_of

LARGEST_RING = 16  # facets. Larger ones are rare, and would leave most lanes empty.


@dataclass(frozen=True)
class Sweep:
    """A kernel, with its first two arguments."""

    kernel: str
    panels: Struct
    factors: Struct

    def run(self, vectors: Struct) -> None:
        """Sweep once over the `Vectors` of native/smoother.h."""
        call(self.kernel, self.panels, self.factors, vectors)

    @property
    def bytes(self) -> int:
        return self.panels.bytes + self.factors.bytes


def ring_sweep(patches: Patches, rings: PatchSet, matrices: PatchMatrices) -> Sweep:
    """The sweep over patches of one ridge and at most `LARGEST_RING` facets."""
    rings, starts = patches.in_batches(rings)
    panels = assemble_panels(patches, rings, starts, matrices, np.float32)

    ridges, sizes = rings.ridges.indices, np.diff(starts)
    lane_ridges = np.zeros((len(sizes), PATCH_LANES), dtype=np.int32)
    lane_ridges[np.arange(PATCH_LANES) < sizes[:, None]] = ridges
    visit_ridges = np.repeat(ridges, rings.valences)
    # The signs of a facet's ridges alternate, and it has at most three.
    negative = patches.facet_ridges[rings.facets.indices, 1] == visit_ridges
    signs = np.where(negative, -1, 1) * patches.free_ridges[visit_ridges]

    valences = rings.valences[starts[:-1]].astype(np.int64)
    width = patches.free_blocks.shape[1] - 1
    rows = valences * width + 1
    empty_blocks = np.maximum(valences - 2, 0) * (valences - 3) // 2
    entries = rows * (rows - 1) // 2 - empty_blocks * width**2
    factors = Struct(
        "Rings",
        valences=valences.astype(np.int32),
        ridges=lane_ridges,
        signs=signs.astype(np.float32),
        row_starts=starts_of(rows),
        scales=aligned_zeros((rows.sum(), 2, PATCH_LANES), np.float32),
        factor_starts=starts_of(entries),
        factors=aligned_zeros((entries.sum(), PATCH_LANES), np.int16),
    )
    call("factorise_rings", panels, factors)
    return Sweep("sweep_rings", panels, factors)


def sparse_sweep(patches: Patches, swept: PatchSet, matrices: PatchMatrices) -> Sweep:
    """The sweep over any patches, one after another."""
    visits = swept.facets.indices
    visit_patches = np.repeat(np.arange(len(swept)), swept.valences)
    ridge_patches = np.repeat(np.arange(len(swept)), np.diff(swept.ridges.indptr))
    is_free = patches.free_ridges[swept.ridges.indices]
    ridges, ridge_patches = swept.ridges.indices[is_free], ridge_patches[is_free]

    # The *nodes* of the patches' graphs are the visits, and then the free ridges.
    node_patches = np.concatenate([visit_patches, ridge_patches])
    ridge_nodes = np.full(patches.ridge_halo.size, -1)
    ridge_nodes[ridges] = len(visits) + np.arange(len(ridges))
    corners = ridge_nodes[patches.facet_ridges[visits]]  # (visits, dim)
    corners[node_patches[corners] != visit_patches[:, None]] = -1
    width = patches.free_blocks.shape[1] - 1
    widths = np.concatenate([np.full(len(visits), width), np.ones(len(ridges), dtype=int)])
    graph = _node_graph(patches, swept, corners, len(widths))
    plan = plan_elimination(graph, widths, node_patches)

    panels = assemble_panels(patches, swept, np.arange(len(swept) + 1), matrices, np.float64)
    factors = Struct(
        "Tiles",
        dim=corners.shape[1],
        facet_positions=plan.positions[: len(visits)],
        corner_positions=np.where(corners >= 0, plan.positions[corners], -1),
        ridge_starts=starts_of(np.bincount(ridge_patches, minlength=len(swept))),
        ridges=ridges.astype(np.int32),
        ridge_positions=plan.positions[len(visits) :],
        column_starts=plan.column_starts,
        tile_starts=plan.tile_starts,
        tile_rows=plan.tile_rows,
        factors=aligned_zeros((len(plan.tile_rows), TILE, TILE), np.float32),
    )
    call("factorise_tiles", panels, factors)
    return Sweep("sweep_tiles", panels, factors)


def _node_graph(
    patches: Patches, swept: PatchSet, corners: Indices, count: int
) -> sparse.csr_array:
    """(count, count) whether two nodes belong to one patch, and meet in one of its cells.

    `corners` (visits, dim) are the nodes of each visited facet's ridges, or -1.
    """
    facets, cells = swept.facets, swept.cells
    visit_numbers = sparse.csr_array(
        (1 + np.arange(facets.nnz), facets.indices, facets.indptr), shape=facets.shape
    )
    # An *element* is a cell as a member of one patch.
    element_patches = np.repeat(np.arange(len(swept)), np.diff(cells.indptr))
    element_facets = patches.cell_facets[cells.indices]
    sides = element_facets.shape[1]
    found = visit_numbers[np.repeat(element_patches, sides), element_facets.ravel()]
    slots = np.flatnonzero(found)
    visits = found[slots] - 1
    nodes = np.column_stack([visits, corners[visits]])
    elements = np.broadcast_to(slots[:, None] // sides, nodes.shape)
    entries = np.ones(np.sum(nodes >= 0), dtype=bool), (elements[nodes >= 0], nodes[nodes >= 0])
    incidence = sparse.csr_array(entries, shape=(cells.nnz, count))
    return sparse.csr_array(incidence.T @ incidence)
