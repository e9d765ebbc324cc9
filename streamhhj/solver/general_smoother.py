"""Gauss-Seidel sweeps over the `Patches`, for `GeneralMatrices`.

A patch also takes the bubbles of its cells, and is solved by LU. A sweep keeps the broken vector
A G x up to date, which gives each patch's residual, and at the end the whole one. Patches of one
stage on different ranks may be coupled by upwinding, and then act as in Jacobi's method.

Gauss-Seidel diverges if skew entries outweigh the diagonal, as those of a strong Coriolis force do.
So the patches' diagonals are raised by about the size of the linear operator's skew rows.
Convection needs none of that: its upwinding grows with it.

The kernels index *local unknowns*: the blocks of the patches' facets, then their ridges, then their
cells' bubbles, ghosts included in each.
"""

import numpy as np
from scipy import sparse

from streamhhj.discretisation.basis import Array, Indices
from streamhhj.native import aligned_zeros
from streamhhj.native.structs import Struct, call
from streamhhj.parallel import together
from streamhhj.solver.elimination import TILE, Elimination, plan_elimination
from streamhhj.solver.general_matrices import GeneralMatrices, WholeVectors
from streamhhj.solver.patches import Patches, PatchSet, starts_of

LARGEST_DENSE = 8  # facets. The factors of a patch with more are sparse.
DAMPING = 0.8  # the share of a skew row's norm that joins the diagonal
PATCHES_AT_ONCE = 8192  # to bound the set-up's memory


class GeneralSmoother:
    """Call `factorise`; then `start`, sweep and `finish` for each load. All are collective.

    Attributes:
        image: The broken vector A G x. Its owned rows are right between the sweeps.
    """

    def __init__(self, vectors: WholeVectors, patches: Patches, matrices: GeneralMatrices) -> None:
        self._vectors, self._matrices = vectors, matrices
        self._halos = patches.facet_halo, patches.ridge_halo, matrices.halo
        unknowns = _LocalUnknowns(patches, matrices, vectors.bubbles)
        self._load, self._x = np.zeros(unknowns.count), np.zeros(unknowns.count)
        self._parts = unknowns.split
        self.image, self._change = matrices.broken_zeros(), matrices.broken_zeros()
        damping = matrices.broken_zeros()
        damping[:, : matrices.size] = matrices.halo.extended(DAMPING * _skew_norms(matrices.linear))
        is_large = patches.all.valences > LARGEST_DENSE
        self._stages: list[list[Struct]] = [[] for _ in range(patches.stage_count)]
        with together(patches.comm):
            for stage, runs in enumerate(self._stages):
                for large in (True, False):
                    members = np.flatnonzero((patches.stages == stage) & (is_large == large))
                    for start in range(0, len(members), PATCHES_AT_ONCE):
                        some = patches.all[members[start : start + PATCHES_AT_ONCE]]
                        runs.append(_lay_out(some, unknowns, matrices, damping, large))

    def factorise(self) -> None:
        """From the matrices as they now are."""
        with together(self._vectors.space.comm):
            for runs in self._stages:
                for run in runs:
                    call("factorise_general", self._matrices.struct, run)

    def start(self, load: Array) -> None:
        """Begin at x = 0, for a whole vector's load."""
        for halo, part, owned in zip(
            self._halos, self._parts(self._load), self._owned(load), strict=True
        ):
            part[: halo.owned] = owned
            part[halo.owned :] = halo.fetch(owned)
        self._x.fill(0)
        self.image.fill(0)

    def sweep(self, backward: bool) -> None:
        """Solve each patch in turn."""
        halo, direction = self._matrices.halo, -1 if backward else 1
        arrays = {"load": self._load, "x": self._x, "change": self._change, "image": self.image}
        vectors = Struct("GeneralVectors", backward=backward, **arrays)
        owned, ghosts = np.split(self.image, [halo.owned])
        for runs in self._stages[::direction]:
            ghosts[:] = before = halo.fetch(owned)
            for run in runs[::direction]:
                call("sweep_general", self._matrices.struct, run, vectors)
            halo.deliver(ghosts - before, owned)

    def finish(self, x: Array) -> None:
        """Add what the sweeps found to a whole vector."""
        for halo, part, owned in zip(
            self._halos, self._parts(self._x), self._owned(x), strict=True
        ):
            owned += part[: halo.owned]
            halo.deliver(part[halo.owned :], owned)

    def _owned(self, vector: Array) -> tuple[Array, Array, Array]:
        """Views of a whole vector's blocks, ridges and bubbles."""
        stream, bubbles = self._vectors.split(vector)
        blocks, ridges, _ = self._vectors.space.split(stream)
        return blocks, ridges, bubbles


class _LocalUnknowns:
    """Their numbers, and G for them.

    A *node* is a facet, a ridge or a cell, in the order of the local unknowns.

    Attributes:
        spread: G, from the local unknowns to a broken vector's entries, by columns: the members
            `place_starts`, `places` and `signs` of `GeneralPatches`.
        of_nodes: (nodes, unknowns): each node's free unknowns.
        cell_nodes: (halo's cells, nodes): the nodes that enter each cell.
    """

    def __init__(self, patches: Patches, matrices: GeneralMatrices, bubbles: int) -> None:
        facets, block = patches.free_blocks.shape
        ridges, cells = patches.ridge_halo.size, matrices.halo.size
        self._shapes = (facets, block), (ridges,), (cells, bubbles)
        self.count = facets * block + ridges + cells * bubbles
        widths = np.repeat([block, 1, bubbles], [facets, ridges, cells])
        node = np.repeat(np.arange(len(widths)), widths)
        parts = patches.free_blocks.ravel(), patches.free_ridges, np.ones(cells * bubbles, bool)
        free = np.concatenate(parts)
        numbers = np.flatnonzero(free)
        self.of_nodes = _incidence(node[numbers], numbers, (len(widths), self.count))

        on_facets, on_ridges, on_cells = self.split(np.arange(self.count, dtype=np.int32))
        sides, dim = patches.cell_facets.shape[1], patches.facet_ridges.shape[1]
        firsts = matrices.height * matrices.patch_cells[:, None]
        fluxes = (firsts + bubbles + block * np.arange(sides, dtype=np.int32))[:, :, None]
        corners = patches.facet_ridges[patches.cell_facets]
        terms = (
            (fluxes + np.arange(block, dtype=np.int32), on_facets[patches.cell_facets], 1.0),
            (fluxes, on_ridges[corners], (-1.0) ** np.arange(dim)),
            (firsts + np.arange(bubbles, dtype=np.int32), on_cells[matrices.patch_cells], 1.0),
        )
        flat = [[array.ravel() for array in np.broadcast_arrays(*term)] for term in terms]
        rows, columns, signs = map(np.concatenate, zip(*flat, strict=True))
        kept = free[columns]
        rows, columns, signs = rows[kept], columns[kept], signs[kept]
        shape = cells * matrices.height, self.count
        spread = sparse.csc_array((signs, (rows, columns)), shape=shape)
        self.spread = {
            "place_starts": spread.indptr.astype(np.int64),
            "places": spread.indices.astype(np.int32),
            "signs": spread.data,
        }
        self.cell_nodes = _incidence(rows // matrices.height, node[columns], (cells, len(widths)))

    def split(self, values: Array) -> list[Array]:
        """Views of the facets', ridges' and cells' parts of an array over the local unknowns."""
        ends = np.cumsum([np.prod(shape) for shape in self._shapes])
        parts = np.split(values, ends[:-1])
        return [part.reshape(shape) for part, shape in zip(parts, self._shapes, strict=True)]


def _lay_out(
    patches: PatchSet,
    unknowns: _LocalUnknowns,
    matrices: GeneralMatrices,
    damping: Array,
    large: bool,
) -> Struct:
    """The kernels' `GeneralPatches`, with room for the factors."""
    members = patches.cells.tocoo()
    shape = len(patches), matrices.halo.size
    cells = _incidence(members.row, matrices.patch_cells[members.col], shape)
    nodes = sparse.hstack([patches.facets, patches.ridges, cells], format="coo")
    widths = np.diff(unknowns.of_nodes.indptr)
    order = np.argsort(nodes.row, kind="stable")
    order = order[widths[nodes.col[order]] > 0]
    patch, node = nodes.row[order], nodes.col[order]
    if large:
        graph = _node_graph(cells, patch, node, unknowns.cell_nodes, matrices.neighbours)
        plan = plan_elimination(graph, widths[node], patch)
    else:
        plan = _dense_plan(widths[node], patch)

    listed = unknowns.of_nodes[node]
    first_positions = TILE * plan.column_starts[patch] + plan.positions
    positions = np.arange(listed.nnz) + (first_positions - listed.indptr[:-1]).repeat(widths[node])
    numbers = np.full(TILE * plan.column_starts[-1], -1, dtype=np.int32)
    numbers[positions] = listed.indices
    tiles = len(plan.tile_rows), TILE, TILE
    return Struct(
        "GeneralPatches",
        count=len(patches),
        cell_starts=cells.indptr.astype(np.int64),
        cells=cells.indices.astype(np.int32),
        column_starts=plan.column_starts,
        unknowns=numbers,
        tile_starts=plan.tile_starts,
        tile_rows=plan.tile_rows,
        lower=aligned_zeros(tiles, matrices.own.dtype),
        upper=aligned_zeros(tiles, matrices.own.dtype),
        damping=damping,
        **unknowns.spread,
    )


def _skew_norms(matrices: Array) -> Array:
    """(cells, n) the norms of the skew part's rows, in the units of the diagonal."""
    norms = np.zeros(matrices.shape[:2])
    for start in range(0, len(matrices), 256):
        some = matrices[start : start + 256]
        diagonal = abs(np.einsum("cii->ci", some)) + np.finfo(float).tiny
        squares = (some - some.swapaxes(1, 2)) ** 2 / 4
        norms[start : start + 256] = np.sqrt(diagonal * np.sum(squares / diagonal[:, None], axis=2))
    return norms


def _dense_plan(widths: Indices, patch: Indices) -> Elimination:
    """Full factors, for nodes of these widths in the ascending patches."""
    sizes = np.bincount(patch, widths).astype(np.int64)
    positions = starts_of(widths)[:-1] - starts_of(sizes)[patch]
    columns = (sizes + TILE - 1) // TILE
    column_starts = starts_of(columns)
    diagonal = np.arange(column_starts[-1]) - column_starts[:-1].repeat(columns)
    heights = columns.repeat(columns) - diagonal
    tile_starts = starts_of(heights)
    rows = np.arange(tile_starts[-1]) + (diagonal - tile_starts[:-1]).repeat(heights)
    return Elimination(
        positions.astype(np.int32), column_starts, tile_starts, rows.astype(np.int32)
    )


def _node_graph(
    cells: sparse.csr_array,
    patch: Indices,
    node: Indices,
    cell_nodes: sparse.csr_array,
    neighbours: Indices,
) -> sparse.csr_array:
    """Whether two of the pairs (patch, node) are of one patch, and in the same or adjacent cells.

    `cells` (patches, cells) are the patches' cells. An *element* is a cell in one patch.
    """
    element_patches = np.repeat(np.arange(cells.shape[0]), np.diff(cells.indptr))
    entering = cell_nodes[cells.indices].tocoo()
    found = _look_up((patch, node), (element_patches[entering.row], entering.col))
    incidence = _incidence(entering.row[found >= 0], found[found >= 0], (cells.nnz, len(node)))

    near = np.column_stack([cells.indices, neighbours[cells.indices]])
    element, side = np.nonzero(near >= 0)
    found = _look_up(
        (element_patches, cells.indices), (element_patches[element], near[element, side])
    )
    adjacent = _incidence(element[found >= 0], found[found >= 0], (cells.nnz, cells.nnz))
    return sparse.csr_array(incidence.T @ adjacent @ incidence)


def _look_up(table: tuple[Indices, Indices], wanted: tuple[Indices, Indices]) -> Indices:
    """The place of each wanted pair of numbers among the distinct pairs of the table, or -1."""
    keys, sought = ((first.astype(np.int64) << 32) + second for first, second in (table, wanted))
    order = np.argsort(keys)
    places = order[np.searchsorted(keys, sought, sorter=order).clip(max=len(keys) - 1)]
    return np.where(keys[places] == sought, places, -1)


def _incidence(rows: Indices, columns: Indices, shape: tuple[int, int]) -> sparse.csr_array:
    """Whether each pair occurs. The columns of each row are sorted."""
    return sparse.csr_array((np.ones(len(rows), dtype=bool), (rows, columns)), shape=shape)
