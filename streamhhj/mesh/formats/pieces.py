"""Joining the pieces of a file, each of which numbers its own points."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from streamhhj.errors import InputError
from streamhhj.mesh import rows
from streamhhj.mesh.formats.contents import SIMPLICES, Block, Contents, refuse_other_shapes


def join(pieces: Sequence[Contents], dim: int) -> Contents:
    """One mesh of that dimension from all the pieces, which have points.

    Points of different pieces at the very same position become one, and a cell that several pieces
    list counts once. A piece with facets and no cells is laid onto the others.
    """
    if len(pieces) == 1:
        return pieces[0]
    refuse_other_shapes([block for piece in pieces for block in piece.blocks])
    solids = [piece for piece in pieces if _has(piece, SIMPLICES[dim])]
    surfaces = [piece for piece in pieces if not _has(piece, SIMPLICES[dim])]
    names = [name for piece in pieces for name in piece.names]
    if not solids:
        points, numbered = _stack(surfaces)
        return Contents(points, [block for _, block in numbered], names)

    points, numbered = _stack(solids)
    same = _merged(points, numbered)
    numbered = [(piece, replace(block, nodes=same[block.nodes])) for piece, block in numbered]
    cells = cells_once([(piece, b) for piece, b in numbered if b.shape == SIMPLICES[dim]], dim)
    blocks = cells + [block for _, block in numbered if block.shape != SIMPLICES[dim]]

    other_points, others = _stack(surfaces)
    facets = [b for _, b in others if b.shape == SIMPLICES[dim - 1] and b.tags is not None]
    if facets:
        vertices = np.vstack([block.nodes[:, : dim + 1] for block in cells])
        corners = np.vstack([block.nodes[:, :dim] for block in facets])
        nodes = nearest_vertices(points[:, :dim], vertices, other_points[corners, :dim])
        tags = np.concatenate([block.tags for block in facets])
        blocks.append(Block(SIMPLICES[dim - 1], nodes, tags))
    return Contents(points, blocks, names)


def nearest_vertices(
    points: NDArray[np.float64], vertices: NDArray[np.int64], wanted: NDArray[np.float64]
) -> NDArray[np.int64]:
    """Which of the `vertices`, numbers of `points`, is at each position in `wanted` (..., dim)."""
    from scipy.spatial import KDTree

    vertices = np.unique(vertices)
    if not np.isfinite(points[vertices]).all() or not np.isfinite(wanted).all():
        raise InputError("Some coordinates are not finite. Export the mesh again.")
    distances, nearest = KDTree(points[vertices]).query(wanted, k=2)
    # Single precision may have moved a point, but only by far less than its neighbour's distance.
    if not np.all(distances[..., 0] < 0.05 * distances[..., 1]):
        raise InputError(
            "The points of the tagged facets do not match the vertices of the mesh. Export the "
            "mesh and its tags together."
        )
    return vertices[nearest[..., 0]]


def _has(piece: Contents, shape: str) -> bool:
    return any(block.shape == shape and len(block.nodes) for block in piece.blocks)


def _stack(pieces: Sequence[Contents]) -> tuple[NDArray[np.float64], list[tuple[int, Block]]]:
    """All the points, with three coordinates, and each block with the number of its piece."""
    points, blocks, offset = [np.empty((0, 3))], [], 0
    for number, piece in enumerate(pieces):
        assert piece.points is not None
        count, width = piece.points.shape
        for block in piece.blocks:
            if np.any((block.nodes < 0) | (block.nodes >= count)):
                raise InputError(
                    f"An element refers to a node that is not among the {count} of its piece. "
                    "Export the mesh again."
                )
            blocks.append((number, replace(block, nodes=block.nodes + offset)))
        points.append(np.pad(piece.points, ((0, 0), (0, 3 - width))))
        offset += count
    return np.vstack(points), blocks


def _merged(points: NDArray[np.float64], blocks: list[tuple[int, Block]]) -> NDArray[np.int64]:
    """The point that stands for each. Those that coincide in one piece alone are a thin plate."""
    piece_of = np.full(len(points), -1)
    for piece, block in blocks:
        piece_of[block.nodes] = piece
    used = np.flatnonzero(piece_of >= 0)
    position = rows.classify(points[used])
    first = used[np.unique(position, return_index=True)[1]]  # (positions,)
    in_later_piece = piece_of[used] != piece_of[first][position]
    is_shared = np.bincount(position, in_later_piece) > 0
    same = np.arange(len(points))
    same[used] = np.where(is_shared[position], first[position], used)
    return same


def cells_once(cells: list[tuple[int, Block]], dim: int) -> list[Block]:
    """The blocks, each given with the number of its piece, less the cells of earlier pieces.

    Repeats within one piece stay, to be refused. The others are `listed_again` if they have tags.
    """
    sizes = [len(block.nodes) for _, block in cells]
    piece = np.repeat([number for number, _ in cells], sizes)
    vertices = np.vstack([block.nodes[:, : dim + 1] for _, block in cells])
    cell = rows.classify(np.sort(vertices, axis=1))
    first = np.unique(cell, return_index=True)[1]
    keep = np.split(piece == piece[first][cell], np.cumsum(sizes)[:-1])
    pairs = [(block, kept) for (_, block), kept in zip(cells, keep, strict=True)]
    again = [block.select(~kept) for block, kept in pairs if block.tags is not None]
    once = [block.select(kept) for block, kept in pairs]
    return once + [replace(block, listed_again=True) for block in again if len(block.nodes)]
