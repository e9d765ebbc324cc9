"""The order of elimination and the pattern of the Cholesky factors of many sparse matrices.

The unknowns come in *nodes*, whose members are all coupled alike, so the work is done on the far
smaller graph of the nodes. The factors are stored in square tiles.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph, linalg

from streamhhj.discretisation.basis import Indices
from streamhhj.solver.patches import starts_of

TILE = 4


@dataclass(frozen=True)
class Elimination:
    """The members of `Tiles` in native/smoother.h, which are the same for any values."""

    positions: NDArray[np.int32]  # (nodes,) the row of a node's first unknown, within its matrix
    column_starts: NDArray[np.int64]  # (matrices + 1,) each matrix's columns of tiles
    tile_starts: NDArray[np.int64]  # (columns + 1,)
    tile_rows: NDArray[np.int32]  # (tiles,) within the matrix


def plan_elimination(graph: sparse.csr_array, widths: Indices, matrix: Indices) -> Elimination:
    """`graph` (nodes, nodes) is symmetric. Node i has `widths[i]` unknowns, in `matrix[i]`."""
    pivots, factor = _minimum_degree(graph)
    parents = _parents(factor)
    order = _postorder(parents)
    order = order[np.argsort(matrix[pivots[order]], kind="stable")]
    nodes = pivots[order]

    # A node shares a tile with the next only if that is its parent: their patterns are alike.
    new_tile = np.append(True, parents[order[:-1]] != order[1:])
    chain = np.cumsum(new_tile) - 1
    unpadded = starts_of(widths[nodes])[:-1]
    within_chain = unpadded - unpadded[new_tile][chain]
    chain_widths = np.bincount(chain, widths[nodes]).astype(np.int64)
    chain_columns = starts_of((chain_widths + TILE - 1) // TILE)
    rows = np.empty(len(nodes), dtype=np.int64)
    rows[nodes] = TILE * chain_columns[chain] + within_chain

    first_nodes = nodes[np.flatnonzero(np.diff(matrix[nodes], prepend=-1))]
    column_starts = np.append(rows[first_nodes] // TILE, chain_columns[-1])
    pattern = _tile_pattern(factor, rows[pivots], widths[pivots], column_starts[-1])
    tile_starts = pattern.indptr.astype(np.int64)
    offsets = np.repeat(column_starts[:-1].astype(np.int32), np.diff(tile_starts[column_starts]))
    positions = rows - TILE * column_starts[matrix]
    tile_rows = (pattern.indices - offsets).astype(np.int32)
    return Elimination(positions.astype(np.int32), column_starts, tile_starts, tile_rows)


def _minimum_degree(graph: sparse.csr_array) -> tuple[Indices, sparse.csr_array]:
    """The nodes in the order of elimination; and in that order, the transposed factor's pattern.

    SciPy has the ordering only within SuperLU, so this factorises the graph's Laplacian. Nothing
    cancels in that, and with so small a shift nothing underflows.
    """
    laplacian = sparse.diags_array(graph.sum(axis=1) + 1e-6) - graph.astype(float)
    factors = linalg.splu(
        sparse.csc_array(laplacian),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        relax=1,
        panel_size=1,
        options={"SymmetricMode": True},
    )
    transposed = sparse.csr_array(factors.L.T != 0)
    transposed.sort_indices()
    return np.argsort(factors.perm_c), transposed


def _parents(factor: sparse.csr_array) -> Indices:
    """The elimination tree: the first entry after the diagonal in each row, or -1."""
    has_parent = np.diff(factor.indptr) > 1
    parents = np.full(len(has_parent), -1)
    parents[has_parent] = factor.indices[factor.indptr[:-1][has_parent] + 1]
    return parents


def _postorder(parents: Indices) -> Indices:
    """The nodes of a forest, each straight after its descendants."""
    roots, count = np.flatnonzero(parents < 0), len(parents)
    above = parents.copy()
    above[roots[:-1]] = roots[1:]
    children = np.flatnonzero(above >= 0)
    tree = sparse.csr_array((np.ones(count - 1), (above[children], children)), shape=(count, count))
    return csgraph.depth_first_order(tree, roots[-1], return_predecessors=False)[::-1]


def _tile_pattern(
    factor: sparse.csr_array, rows: Indices, widths: Indices, count: int
) -> sparse.csr_array:
    """(count, count) the transposed factor's tiles. Node i has `widths[i]` rows from `rows[i]`."""
    first, last = rows // TILE, (rows + widths - 1) // TILE
    spans = last - first + 1
    starts = starts_of(spans)
    tiles = np.arange(starts[-1]) + np.repeat(first - starts[:-1], spans)
    entries = np.ones(len(tiles), dtype=bool), tiles.astype(np.int32), starts.astype(np.int32)
    node_tiles = sparse.csr_array(entries, shape=(len(rows), count))
    reach = factor @ node_tiles
    reach.sort_indices()
    pattern = sparse.triu(sparse.csr_array(node_tiles.T) @ reach, format="csr")
    pattern.sort_indices()
    return pattern
