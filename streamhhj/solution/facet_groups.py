"""A group of the mesh's facets as an oriented surface.

Neighbouring facets must agree on which side is ahead, and their chain may cross all ranks. So every
rank gets the corners of the whole group.
"""

from collections.abc import Iterator, Sequence
from numbers import Integral

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from streamhhj.discretisation.basis import Array, Indices
from streamhhj.discretisation.cells import Cells
from streamhhj.errors import InputError
from streamhhj.mesh import Domain
from streamhhj.solution.cuts import CutPieces, area_vectors

type Tags = int | str | Sequence[int | str]


def group_patches(
    domain: Domain, cells: Cells, label: str, tags: Tags, direction: Array | None
) -> Iterator[CutPieces]:
    """This rank's sides of the facets with these tags. Collective."""
    cells = cells.unglued
    members, sides = np.nonzero(np.isin(cells.facets, _facets(domain, label, tags)))
    corners = cells.corners[members[:, None], cells.simplex.facets[sides]]  # sorted by position
    by_rank = cells.comm.allgather(corners)
    everything = np.concatenate(by_rank)
    if not len(everything):
        raise InputError(f"The {label} has no facets. `streamhhj inspect` lists the groups.")
    start = sum(map(len, by_rank[: cells.comm.rank]))
    normals = _normals(everything, label, direction)[start : start + len(members)]

    side = cells.sign[members] * np.sign(np.sum(area_vectors(corners) * normals, axis=1))
    nodes = cells.simplex.vertices[cells.simplex.facets[sides]]
    share = 1 / cells.sharing[cells.facets[members, sides]]
    for curved in (False, True):
        if (rows := cells.curved[members] == curved).any():
            yield CutPieces(members[rows], curved, 1, nodes[rows], side[rows], share[rows])


def _facets(domain: Domain, label: str, tags: Tags) -> Indices:
    numbers: list[int] = []
    for tag in [tags] if isinstance(tags, str | Integral) else tags:  # type: ignore[union-attr]
        if isinstance(tag, str) and tag in domain.names:
            numbers += domain.names[tag]
        elif str(tag) in map(str, domain.groups):
            numbers.append(int(tag))
        else:
            known = ", ".join([*map(repr, domain.names), *map(str, domain.groups)]) or "none"
            raise InputError(
                f"The {label} asks for the tag {tag!r}, which the mesh does not have (it has "
                f"{known}). Name one of its groups, or give a plane by a point and a normal."
            )
    return np.concatenate([np.zeros(0, dtype=int), *(domain.groups[tag] for tag in numbers)])


def _normals(corners: Array, label: str, direction: Array | None) -> Array:
    """(facets, dim): area vectors that point to one side. A facet may be listed twice.

    An open piece faces along `direction`, by default the axis nearest to the normal of the largest
    piece. A closed piece faces outwards.
    """
    dim = corners.shape[-1]
    points, vertices = np.unique(corners.reshape(-1, dim) + 0.0, axis=0, return_inverse=True)
    facets, listed = np.unique(vertices.reshape(-1, dim), axis=0, return_inverse=True)
    x = points[facets] - points.mean(axis=0)
    piece, sign = _oriented_pieces(facets, label)
    areas = sign[:, None] * area_vectors(x)

    net = np.column_stack([np.bincount(piece, part) for part in areas.T])  # (pieces, dim)
    size = np.linalg.norm(net, axis=1)
    is_closed = size < 1e-9 * np.bincount(piece, np.linalg.norm(areas, axis=1))
    if direction is None:
        largest = abs(net[np.argmax(size >= (1 - 1e-9) * size.max())])
        direction = np.eye(dim)[np.argmax(largest >= (1 - 1e-9) * largest.max())]
    facing = net @ direction
    if (~is_closed & (abs(facing) < 1e-6 * size)).any():
        raise InputError(
            f"A part of the {label} lies along {tuple(direction.tolist())}, so its flux has no "
            "sign. Give a `normal` that crosses all of it."
        )
    enclosed = np.bincount(piece, np.sum(areas * x[:, 0], axis=1))
    turn = np.sign(np.where(is_closed, enclosed, facing))
    return (turn[piece, None] * areas)[listed.ravel()]


def _oriented_pieces(facets: Indices, label: str) -> tuple[Indices, Array]:
    """For facets (facets, dim) of sorted vertices: their connected piece, and +1 or -1.

    Two facets agree if they run through their common ridge in opposite senses. In the graph of
    every facet's two orientations, a piece with two sides is two components.
    """
    count, dim = facets.shape
    ridges = np.stack([np.delete(facets, left, axis=1) for left in range(dim)], axis=1)
    numbers = np.unique(ridges.reshape(-1, dim - 1), axis=0, return_inverse=True)[1].ravel()
    order = np.argsort(numbers)
    is_pair = np.diff(numbers[order]) == 0
    one, left_of_one = np.divmod(order[:-1][is_pair], dim)
    other, left_of_other = np.divmod(order[1:][is_pair], dim)
    disagree = (left_of_one + left_of_other) % 2 == 0

    starts = np.concatenate([one, one + count])
    ends = np.concatenate([other + count * disagree, other + count * ~disagree])
    graph = coo_array((np.ones(len(starts)), (starts, ends)), shape=(2 * count, 2 * count))
    front, back = connected_components(graph, directed=False)[1].reshape(2, count)
    if np.bincount(numbers).max() > 2 or (front == back).any():
        raise InputError(
            f"The {label} branches or has only one side, so its flux has no sign. "
            "Make a section of each of its sheets."
        )
    piece = np.unique(np.minimum(front, back), return_inverse=True)[1]
    return piece, np.where(front < back, 1.0, -1.0)
