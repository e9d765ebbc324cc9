"""A mesh as plain arrays, before it is checked and partitioned."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from math import comb

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from streamhhj.errors import InputError
from streamhhj.parallel import on_root

MAX_ORDER = 10

type Groups = Mapping[int, NDArray[np.int32]]  # the local facets, or the owned cells, of each tag
type Names = Mapping[str, tuple[int, ...]]  # the tags of each name


@dataclass(frozen=True)
class CellTags:
    """Groups of cells, as `Arrays` has those of facets."""

    vertices: NDArray[np.int64]  # (cells, dim + 1); a cell appears once for each of its tags
    tags: NDArray[np.int64]  # (cells,)
    names: Names = field(default_factory=dict)

    def emptied(self) -> "CellTags":
        return CellTags(self.vertices[:0], self.tags[:0], self.names)


@dataclass(frozen=True)
class Arrays:
    """One rank's part of a mesh, which may be all or nothing.

    Points are numbered through the ranks in turn. Cells and facets may refer to the points of
    any rank, and need not use them all.
    """

    dim: int
    points: NDArray[np.float64]  # (points, 2 or 3)
    cells: NDArray[np.int64]  # (cells, nodes), in DOLFINx's order of nodes
    facets: NDArray[np.int64]  # (facets, dim) vertices; a facet appears once for each of its tags
    tags: NDArray[np.int64]  # (facets,)
    names: Names = field(default_factory=dict)
    cell_tags: CellTags | None = None


def held_by_root(comm: MPI.Comm, make: Callable[[], Arrays]) -> Arrays:
    """Make the whole mesh on rank 0, and an empty part of the same kind on the others."""
    made: list[Arrays] = []

    def make_and_empty() -> Arrays:
        whole = make()
        made.append(whole)
        return replace(
            whole,
            points=whole.points[:0],
            cells=whole.cells[:0],
            facets=whole.facets[:0],
            tags=whole.tags[:0],
            cell_tags=whole.cell_tags and whole.cell_tags.emptied(),
        )

    empty = on_root(comm, make_and_empty)
    return made[0] if made else empty


def order_of(dim: int, nodes: int) -> int:
    """The order of the Lagrange simplex with that many nodes."""
    for order in range(1, MAX_ORDER + 1):
        if comb(order + dim, dim) == nodes:
            return order
    raise InputError(
        f"Cells with {nodes} nodes are not complete {('triangles', 'tetrahedra')[dim - 2]} of "
        f"order 1 to {MAX_ORDER}. Mesh again with such cells."
    )
