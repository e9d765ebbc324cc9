"""Which ridges share a patch, and which cells are too thin for single precision.

Across a thin cell the unknowns are coupled far more strongly than along it, so a smoother must
solve for a whole stack of such cells at once. A *needle* is a triangle with one side much shorter
than the other two: a cell in 2D, a face in 3D. Contracting that side would make two ridges
coincide: its two ends in 2D, and the two long edges in 3D. Such ridges are *linked*, and a *group*
is a connected set of them. Groups are lines across boundary layers, and sheets across bundles of
long cells. A well-shaped mesh has no links. None of this depends on the partition.
"""

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from streamhhj.discretisation.basis import Array, Indices
from streamhhj.discretisation.cells import Cells
from streamhhj.discretisation.halo import Halo, halo_for, least

NEEDLE = (
    2.75  # the middle side over the shortest; no ratio that a structured mesh is likely to have
)
THIN = 12.5  # a cell's longest edge over its least height
LARGEST_GROUP = 1024  # ridges. On an unstructured mesh the links may join everything.


def thin_cells(cells: Cells) -> NDArray[np.bool_]:
    """(cells,) whether a cell's matrix is too ill-conditioned to be rounded to single precision."""
    first, second = np.triu_indices(cells.dim + 1, 1)
    edges = cells.corners[:, first] - cells.corners[:, second]
    longest_squared = np.einsum("cei,cei->ce", edges, edges).max(axis=1)
    gradients = cells.barycentric_gradients()  # their lengths are one over the heights
    steepest_squared = np.einsum("cvi,cvi->cv", gradients, gradients).max(axis=1)
    return longest_squared * steepest_squared > THIN**2


def group_ridges(cells: Cells) -> Indices:
    """(ridges,) the least global number in each ridge's group. Collective."""
    halo, links = cells.ridge_halo, _links(cells)
    if not cells.comm.allreduce(len(links)):
        return halo.numbers
    centres = halo.extended(ridge_centres(cells)[: halo.owned])
    while True:
        labels = _components(halo, links)
        half = _halve_large_groups(halo, labels, centres)
        if not cells.comm.allreduce(half.any(), op=MPI.LOR):
            return labels
        links = links[half[links[:, 0]] == half[links[:, 1]]]


def ridge_centres(cells: Cells) -> Array:
    """(ridges, dim) relative to the mesh's centre, in units of its diameter."""
    return (cells.ridge_ends().mean(axis=1) - cells.centre) / cells.diameter


def _links(cells: Cells) -> Indices:
    """(links, 2) the pairs of ridges that this rank's needles link."""
    if cells.dim == 2:
        corners, ridges = cells.corners, cells.ridges
    else:
        owned = cells.facet_halo.owned
        corners, ridges = cells.facet_corners(np.arange(owned)), cells.facet_ridges[:owned]
    # Side i is opposite corner i. Ridge i is that corner in 2D, and that side in 3D.
    sides = corners[:, [1, 2, 0]] - corners[:, [2, 0, 1]]
    squares = np.einsum("tsi,tsi->ts", sides, sides)
    others = np.minimum(squares[:, [1, 2, 0]], squares[:, [2, 0, 1]])
    needle, short = np.nonzero(NEEDLE**2 * squares < others)
    return np.column_stack([ridges[needle, short - 1], ridges[needle, short - 2]])


def _components(halo: Halo, links: Indices) -> Indices:
    """The least global number among the ridges that are connected to each, over all ranks."""
    graph = sparse.coo_array((np.ones(len(links), bool), links.T), shape=(halo.size, halo.size))
    count, piece = connected_components(graph, directed=False)
    labels: Indices = halo.numbers
    while True:
        of_piece = np.full(count, np.iinfo(np.int64).max)
        np.minimum.at(of_piece, piece, labels)
        before, labels = labels, least(halo, of_piece[piece])
        if halo.comm.allreduce(np.array_equal(labels, before), op=MPI.LAND):
            return labels


def _halve_large_groups(halo: Halo, labels: Indices, centres: Array) -> NDArray[np.bool_]:
    """(ridges,) whether a ridge lies in the upper half of too large a group, by its widest axis."""
    groups, group = halo_for(halo, labels)
    owned = slice(halo.owned)
    counts = groups.accumulate(group[owned])[group]
    offsets = centres - groups.accumulate(group[owned], centres[owned])[group] / counts[:, None]
    widest = groups.accumulate(group[owned], offsets[owned] ** 2).argmax(axis=1)[group]
    return (counts > LARGEST_GROUP) & (offsets[np.arange(halo.size), widest] > 0)
