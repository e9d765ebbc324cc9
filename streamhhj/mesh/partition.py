"""From arrays of points, cells and tagged facets to a checked, distributed DOLFINx mesh.

All calls to DOLFINx's partitioners and mesh constructors are here.
"""

from collections.abc import Callable

import basix.ufl
import dolfinx
import numpy as np
from dolfinx import cpp  # type: ignore[attr-defined]
from mpi4py import MPI
from numpy.typing import NDArray

from streamhhj.errors import InputError
from streamhhj.mesh import checks, entities, rows
from streamhhj.mesh.arrays import Arrays, CellTags, Groups, Names, order_of
from streamhhj.parallel import total
from streamhhj.progress import log

# Relative to the size of the mesh: what single precision leaves of a constant z.
PLANE_TOLERANCE = 1e-7
MOST_CELL_TAGS = 10_000  # an array with more values is a field, or numbers the cells


def partition(
    comm: MPI.Comm, arrays: Arrays, owners: NDArray | None = None, has_plates: bool = False
) -> tuple[dolfinx.mesh.Mesh, Groups, Names, Groups, Names]:
    """Check and partition a mesh. Collective. Returns the attributes of a `Domain`.

    `owners` gives the rank of each cell, if rank 0 has them all. If it `has_plates`, boundary
    facets are meant to coincide.
    """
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
        numbers = rows.offset(comm, len(cells)) + np.arange(len(cells))
        cells = rows.send(comm, cells, numbers * comm.size // cell_count)
        ghosts = dolfinx.mesh.GhostMode.shared_facet
        partitioner = dolfinx.mesh.create_cell_partitioner(ghosts, 2)  # type: ignore[call-arg, arg-type]
    else:
        partitioner = _fixed_partitioner(cells[:, : dim + 1], owners)

    variant = basix.LagrangeVariant.equispaced if order > 2 else basix.LagrangeVariant.unset
    element: entities.Element = basix.ufl.element(
        "Lagrange", entities.SIMPLEX[dim], order, lagrange_variant=variant, shape=(dim,)
    )
    mesh = dolfinx.mesh.create_mesh(comm, cells, element, points, partitioner)
    checks.geometry(mesh, has_plates)
    groups = _groups(mesh, arrays.facets, arrays.tags, point_count)
    cell_groups = _cell_groups(mesh, arrays.cell_tags, point_count)
    cell_names = _present(arrays.cell_tags.names, cell_groups) if arrays.cell_tags else {}
    return mesh, groups, _present(arrays.names, groups), cell_groups, cell_names


def _present(names: Names, groups: Groups) -> Names:
    """The names without the tags that have no group."""
    left = {name: tuple(tag for tag in tags if tag in groups) for name, tags in names.items()}
    return {name: tags for name, tags in left.items() if tags}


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
    owner_sums = np.bincount(facet.ravel(), weights)[facet]  # (cells, sides)
    is_interior = np.bincount(facet.ravel())[facet] == 2
    other = np.where(is_interior, owner_sums - owners[:, None], owners[:, None])
    ranks = np.column_stack([owners, np.sort(other, axis=1)]).astype(np.int32)
    keep = np.ones(ranks.shape, dtype=bool)
    is_owner = ranks[:, 1:] == ranks[:, :1]
    is_repeat = ranks[:, 1:] == ranks[:, :-1]
    keep[:, 1:] = ~(is_owner | is_repeat)
    offsets = np.concatenate([[0], np.cumsum(keep.sum(axis=1))]).astype(np.int32)
    return lambda *_: cpp.graph.AdjacencyList_int32(ranks[keep], offsets)


def _groups(
    mesh: dolfinx.mesh.Mesh, facets: NDArray[np.int64], tags: NDArray[np.int64], point_count: int
) -> dict[int, NDArray[np.int32]]:
    """The local facets of each tag, from facets that any rank gives by their input points."""
    comm, dim = mesh.comm, mesh.topology.dim
    mesh.topology.create_connectivity(dim - 1, 0)
    if comm.allreduce(len(tags)) == 0:
        return {}
    tagged = rows.meet(comm, np.column_stack([np.sort(facets, axis=1), tags]).astype(np.int64))
    tagged = np.unique(tagged, axis=0)
    keys = np.unique(np.concatenate(comm.allgather(np.unique(tagged[:, -1]))))
    key = np.searchsorted(keys, tagged[:, -1]).astype(np.int32)

    found, local_key = _find(mesh, tagged[:, :-1], key, point_count)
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


def _cell_groups(mesh: dolfinx.mesh.Mesh, given: CellTags | None, point_count: int) -> Groups:
    """The owned cells of each tag, from cells that any rank gives by their input points."""
    comm, dim = mesh.comm, mesh.topology.dim
    if given is None:
        return {}
    keys = np.unique(np.concatenate(comm.allgather(np.unique(given.tags)[: MOST_CELL_TAGS + 1])))
    if not 0 < len(keys) <= MOST_CELL_TAGS:
        return {}
    owned = entities.owned(mesh, dim)
    if len(keys) == 1 and comm.allreduce(len(given.tags) - owned) == 0:
        return {int(keys[0]): np.arange(owned, dtype=np.int32)}

    key = np.searchsorted(keys, given.tags).astype(np.int32)
    found, local_key = _find(mesh, given.vertices, key, point_count)
    is_owned = (found >= 0) & (found < owned)
    pairs = np.unique(local_key[is_owned].astype(np.int64) * owned + found[is_owned])
    pair_keys, cells = np.divmod(pairs, max(owned, 1))
    groups = np.split(cells.astype(np.int32), np.searchsorted(pair_keys, np.arange(1, len(keys))))
    sizes = total(comm, [len(group) for group in groups])
    return {int(tag): group for tag, group, size in zip(keys, groups, sizes, strict=True) if size}


def _find(
    mesh: dolfinx.mesh.Mesh, vertices: NDArray[np.int64], keys: NDArray[np.int32], point_count: int
) -> tuple[NDArray[np.int64], NDArray[np.int32]]:
    """Send facets or cells, given by their input points, to the ranks that have those.

    Returns the local number of each that arrives, or -1, and its key.
    """
    corners = vertices.shape[1]
    layout = mesh.geometry.cmaps[0].create_dof_layout()
    width = len(layout.entity_closure_dofs(corners - 1, 0))
    nodes = np.zeros((len(vertices), width), dtype=np.int64)
    nodes[:, :corners] = vertices  # only these are looked at
    # The Python wrapper would count only the points in use, and hang if there are others.
    local_vertices, local_keys = cpp.io.distribute_entity_data(
        mesh.topology._cpp_object,
        mesh.geometry.input_global_indices,
        point_count,
        layout,
        mesh.geometry.dofmaps[0],
        corners - 1,
        nodes,
        keys,
    )
    table = np.sort(entities.incidence(mesh, corners - 1, 0), axis=1)
    return rows.find(table, np.sort(local_vertices.reshape(-1, corners), axis=1)), local_keys
