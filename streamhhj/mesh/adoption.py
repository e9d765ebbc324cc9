"""Taking over a mesh that the user made with DOLFINx."""

from collections.abc import Mapping

import dolfinx
import numpy as np

from streamhhj.errors import InputError
from streamhhj.mesh import checks, entities
from streamhhj.mesh.arrays import Groups, Names
from streamhhj.mesh.partition import partition
from streamhhj.mesh.subdivision import to_arrays
from streamhhj.progress import log


def adopt(
    mesh: dolfinx.mesh.Mesh,
    tags: dolfinx.mesh.MeshTags | None,
    names: Mapping[str, int],
    cell_tags: dolfinx.mesh.MeshTags | None,
    cell_names: Mapping[str, int],
) -> tuple[dolfinx.mesh.Mesh, Groups, Names, Groups, Names]:
    """Check the arguments of `Domain.from_meshtags`, and return the domain's attributes."""
    comm, topology, dim = mesh.comm, mesh.topology, mesh.topology.dim
    if topology.cell_name() not in ("triangle", "tetrahedron"):
        raise InputError(
            f"The mesh has {topology.cell_name()} cells. Mesh with triangles or tetrahedra."
        )
    if mesh.geometry.x.dtype != np.float64:
        raise InputError("The mesh has single-precision coordinates. Create it with float64.")
    topology.create_connectivity(dim - 1, dim)
    groups, named = _checked(mesh, tags, names, dim - 1)
    cell_groups, cells_named = _checked(mesh, cell_tags, cell_names, dim)
    owned = topology.index_map(dim).size_local
    cell_groups = {tag: cells[cells < owned] for tag, cells in cell_groups.items()}

    if mesh.geometry.dim == dim:
        checks.finite(comm, mesh.geometry.x[: mesh.geometry.index_map().size_local, :dim])
        checks.geometry(mesh)
        return mesh, groups, named, cell_groups, cells_named
    copy = partition(comm, to_arrays(mesh, groups, named, cell_groups, cells_named))
    log.warning(
        "The mesh has triangles with three coordinates, so it was copied. Define Functions and "
        "UFL on domain.mesh."
    )
    return copy


def _checked(
    mesh: dolfinx.mesh.Mesh, tags: dolfinx.mesh.MeshTags | None, names: Mapping[str, int], dim: int
) -> tuple[Groups, Names]:
    """The groups and the names of the facets or the cells, whichever have that dimension."""
    kind = "cell" if dim == mesh.topology.dim else "facet"
    if tags is not None and tags.dim != dim:
        raise InputError(
            f"The tags mark entities of dimension {tags.dim}. Give the {kind} tags, of "
            f"dimension {dim}. A problem takes both as (mesh, facet_tags, cell_tags)."
        )
    if tags is not None and tags.topology is not mesh.topology._cpp_object:
        raise InputError(f"The tags belong to another mesh. Give the {kind} tags of this one.")
    groups = {} if tags is None else _groups(mesh, tags)
    for name, tag in names.items():
        if tag not in groups:
            raise InputError(
                f"The name {name!r} is given to tag {tag}, which no {kind} has. The tags are "
                f"{sorted(groups)}."
            )
    return groups, {name: (int(tag),) for name, tag in names.items()}


def _groups(mesh: dolfinx.mesh.Mesh, tags: dolfinx.mesh.MeshTags) -> dict[int, np.ndarray]:
    """The entities of each tag, on every rank that has them, whichever rank marked them."""
    present = np.unique(np.concatenate(mesh.comm.allgather(np.unique(tags.values))))
    return {
        int(tag): entities.on_any_rank(mesh, tags.dim, tags.indices[tags.values == tag])
        for tag in present
    }
