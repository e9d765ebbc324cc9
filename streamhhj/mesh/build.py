"""From arrays of points, cells and tagged facets to a checked, distributed `Domain`.

All calls to DOLFINx's partitioners and mesh constructors are here.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from math import comb

import basix.ufl
import dolfinx
import numpy as np
from dolfinx import cpp  # type: ignore[attr-defined]
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray

from streamhhj.errors import InputError
from streamhhj.mesh import checks, entities, rows
from streamhhj.mesh.domain import Domain
from streamhhj.parallel import on_root, together, total
from streamhhj.progress import log

MAX_ORDER = 10
# Relative to the size of the mesh: what single precision leaves of a constant z.
PLANE_TOLERANCE = 1e-7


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
    names: Mapping[str, tuple[int, ...]] = field(default_factory=dict)


def from_arrays(
    comm: MPI.Comm,
    points: ArrayLike | None,
    cells: ArrayLike | None,
    facets: Mapping[int, ArrayLike] | None = None,
    names: Mapping[str, int | Sequence[int]] | None = None,
    *,
    owners: ArrayLike | None = None,
) -> Domain:
    """Distribute a mesh that rank 0 holds. The arguments of the other ranks are ignored.

    Args:
        comm: The ranks that will share the mesh.
        points: (points, dim). The number of columns says whether cells are triangles.
        cells: (cells, nodes) in DOLFINx's order. The number of columns gives the order.
        facets: For each tag, the (facets, dim) vertices of its facets.
        names: The tag, or tags, of each name.
        owners: The rank of each cell, or one rank for all. By default a partitioner decides.
    """

    def collect() -> Arrays:
        x = np.asarray(points, dtype=np.float64)
        nodes = np.asarray(cells, dtype=np.int64)
        if x.ndim != 2 or x.shape[1] not in (2, 3) or nodes.ndim != 2:
            raise InputError("Give points of shape (n, 2) or (n, 3), and a row for each cell.")
        dim = x.shape[1]
        groups = {t: np.reshape(group, (-1, dim)) for t, group in (facets or {}).items()}
        corners = np.vstack([np.empty((0, dim)), *groups.values()]).astype(np.int64)
        tags = np.array([t for t, group in groups.items() for _ in group], dtype=np.int64)
        named = {name: tuple(np.atleast_1d(t).tolist()) for name, t in (names or {}).items()}
        return Arrays(dim, x, nodes, corners, tags, named)

    arrays = held_by_root(comm, collect)
    if comm.bcast(owners is None):
        return distribute(comm, arrays)
    with together(comm):
        ranks = np.broadcast_to(np.asarray(owners if comm.rank == 0 else 0), len(arrays.cells))
        if np.any((ranks < 0) | (ranks >= comm.size)):
            raise InputError(f"The owners of cells must be ranks from 0 to {comm.size - 1}.")
    return distribute(comm, arrays, ranks)


def held_by_root(comm: MPI.Comm, make: Callable[[], Arrays]) -> Arrays:
    """Make the whole mesh on rank 0, and an empty part of the same kind on the others."""
    whole: list[Arrays] = []

    def empty() -> Arrays:
        whole.append(a := make())
        return Arrays(a.dim, a.points[:0], a.cells[:0], a.facets[:0], a.tags[:0], a.names)

    nothing = on_root(comm, empty)
    return whole[0] if whole else nothing


def distribute(comm: MPI.Comm, arrays: Arrays, owners: NDArray | None = None) -> Domain:
    """Check and partition a mesh. `owners` gives the rank of each cell, if rank 0 has them all."""
    dim, cells = arrays.dim, arrays.cells
    order = order_of(dim, cells.shape[1])
    point_count, cell_count = comm.allreduce(len(arrays.points)), comm.allreduce(len(cells))
    checks.numbering(comm, cells, arrays.facets, point_count)
    used = _used_points(comm, cells, len(arrays.points))
    checks.finite(comm, arrays.points[used])
    points = _in_plane(comm, arrays.points, used) if dim == 2 else arrays.points
    checks.connections(comm, cells[:, : dim + 1], points)

    if owners is None and cell_count < 4 * comm.size:  # too few for a graph partitioner
        cells = rows.send(comm, cells, np.zeros(len(cells), dtype=np.int64))
        owners = np.arange(len(cells)) * comm.size // cell_count
    if comm.size == 1:
        partitioner = None
    elif owners is None:
        # The partitioner's work is as well balanced as the cells that it is given.
        first = rows.offset(comm, len(cells))
        cells = rows.send(comm, cells, (first + np.arange(len(cells))) * comm.size // cell_count)
        ghosts = dolfinx.mesh.GhostMode.shared_facet
        partitioner = dolfinx.mesh.create_cell_partitioner(ghosts, 2)  # type: ignore[call-arg, arg-type]
    else:
        partitioner = _fixed_partitioner(cells[:, : dim + 1], owners)

    variant = basix.LagrangeVariant.equispaced if order > 2 else basix.LagrangeVariant.unset
    element: entities.Element = basix.ufl.element(
        "Lagrange", entities.SIMPLEX[dim], order, lagrange_variant=variant, shape=(dim,)
    )
    mesh = dolfinx.mesh.create_mesh(comm, cells, element, points, partitioner)
    checks.geometry(mesh)
    groups = _groups(mesh, arrays.facets, arrays.tags, point_count)
    names = {name: tuple(t for t in tags if t in groups) for name, tags in arrays.names.items()}
    return Domain(mesh, groups, {name: tags for name, tags in names.items() if tags})


def order_of(dim: int, nodes: int) -> int:
    """The order of the Lagrange simplex with that many nodes."""
    for order in range(1, MAX_ORDER + 1):
        if comb(order + dim, dim) == nodes:
            return order
    raise InputError(
        f"Cells with {nodes} nodes are not complete {('triangles', 'tetrahedra')[dim - 2]} of "
        f"order 1 to {MAX_ORDER}. Mesh again with such cells."
    )


def _used_points(comm: MPI.Comm, cells: NDArray[np.int64], held: int) -> NDArray[np.int64]:
    """Which of the points held by this rank belong to a cell of any rank."""
    ends = np.cumsum(comm.allgather(held))
    nodes = np.unique(cells)
    received = rows.send(comm, nodes[:, None], np.searchsorted(ends, nodes, side="right"))
    return np.unique(received) - (ends[comm.rank] - held)


def _in_plane(comm: MPI.Comm, points: NDArray[np.float64], used: NDArray) -> NDArray[np.float64]:
    """The x and y of the points of a triangle mesh, provided that z is constant."""
    if points.shape[1] == 2:
        return points
    low = total(comm, points[used].min(axis=0, initial=np.inf), MPI.MIN)
    high = total(comm, points[used].max(axis=0, initial=-np.inf), MPI.MAX)
    constant = high - low <= PLANE_TOLERANCE * (high - low).max()
    if constant[2]:
        return points[:, :2]
    if constant.any():
        raise InputError(
            f"The triangles lie in a plane of constant {'xy'[int(constant.argmax())]}. Rotate a "
            "2D mesh into the x-y plane; for a 3D flow, mesh the volume with tetrahedra."
        )
    raise InputError(
        "The mesh is a surface with no volume: it has triangles, not in a plane of constant z, "
        "and no tetrahedra. Mesh the volume (gmsh -3), and if there are physical groups, put "
        "the volume in one too."
    )


def _fixed_partitioner(cells: NDArray[np.int64], owners: NDArray) -> Callable:
    """Send each cell to its owner, and as a ghost to the owners of its neighbours."""
    count, corners = cells.shape
    facets = np.sort(cells[:, entities.facet_corners(corners - 1)], axis=2)
    facet = rows.classify(facets.reshape(-1, corners - 1)).reshape(count, corners)
    weights = np.repeat(owners, corners)
    # A facet has one or two cells, so the other owner follows from the sum of the two.
    other = np.bincount(facet.ravel(), weights)[facet] - owners[:, None]
    other = np.where(np.bincount(facet.ravel())[facet] == 2, other, owners[:, None])
    ranks = np.column_stack([owners, np.sort(other, axis=1)]).astype(np.int32)
    keep = np.ones(ranks.shape, dtype=bool)
    keep[:, 1:] = (ranks[:, 1:] != ranks[:, :1]) & (ranks[:, 1:] != ranks[:, :-1])
    offsets = np.concatenate([[0], np.cumsum(keep.sum(axis=1))]).astype(np.int32)
    return lambda *_: cpp.graph.AdjacencyList_int32(ranks[keep], offsets)


def _groups(
    mesh: dolfinx.mesh.Mesh, facets: NDArray[np.int64], tags: NDArray[np.int64], point_count: int
) -> dict[int, NDArray[np.int32]]:
    """The local facets of each tag, from facets that any rank gives by their input points."""
    comm, dim = mesh.comm, mesh.topology.dim
    table = np.sort(entities.incidence(mesh, dim - 1, 0), axis=1)
    if comm.allreduce(len(tags)) == 0:
        return {}
    tagged = rows.meet(comm, np.column_stack([np.sort(facets, axis=1), tags]).astype(np.int64))
    tagged = np.unique(tagged, axis=0)
    keys = np.unique(np.concatenate(comm.allgather(np.unique(tagged[:, -1]))))
    key = np.searchsorted(keys, tagged[:, -1]).astype(np.int32)

    layout = mesh.geometry.cmaps[0].create_dof_layout()
    nodes = np.zeros((len(tagged), len(layout.entity_closure_dofs(dim - 1, 0))), dtype=np.int64)
    nodes[:, :dim] = tagged[:, :-1]  # only the vertices are looked at
    # The Python wrapper would count only the points in use, and hang if there are others.
    vertices, local_key = cpp.io.distribute_entity_data(
        mesh.topology._cpp_object,
        mesh.geometry.input_global_indices,
        point_count,
        layout,
        mesh.geometry.dofmaps[0],
        dim - 1,
        nodes,
        key,
    )
    found = rows.find(table, np.sort(vertices.reshape(-1, dim), axis=1))
    groups = [np.unique(found[(local_key == k) & (found >= 0)]) for k in range(len(keys))]

    given = total(comm, np.bincount(key, minlength=len(keys)))
    kept = total(comm, [np.sum(group < entities.owned(mesh, dim - 1)) for group in groups])
    for tag, wanted, present in zip(keys, given, kept, strict=True):
        if present < wanted:
            log.warning(
                f"{wanted - present:.0f} of the {wanted:.0f} facets with tag {tag} are not sides "
                "of any cell, and are left out."
            )
    return {
        int(tag): group.astype(np.int32)
        for tag, group, present in zip(keys, groups, kept, strict=True)
        if present
    }
