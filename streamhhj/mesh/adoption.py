"""Taking over a mesh that the user made with DOLFINx."""

from collections.abc import Mapping

import dolfinx
import numpy as np

from streamhhj.errors import InputError
from streamhhj.mesh import checks
from streamhhj.mesh.arrays import Groups, Names
from streamhhj.mesh.partition import partition
from streamhhj.mesh.subdivision import to_arrays
from streamhhj.progress import log


def adopt(
    mesh: dolfinx.mesh.Mesh, tags: dolfinx.mesh.MeshTags | None, names: Mapping[str, int]
) -> tuple[dolfinx.mesh.Mesh, Groups, Names]:
    """Check the arguments of `Domain.from_meshtags`, and return the domain's attributes."""
    comm, topology, dim = mesh.comm, mesh.topology, mesh.topology.dim
    if topology.cell_name() not in ("triangle", "tetrahedron"):
        raise InputError(
            f"The mesh has {topology.cell_name()} cells. Mesh with triangles or tetrahedra."
        )
    if mesh.geometry.x.dtype != np.float64:
        raise InputError("The mesh has single-precision coordinates. Create it with float64.")
    if tags is not None and tags.dim != dim - 1:
        raise InputError(
            f"The tags mark entities of dimension {tags.dim}. Give the facet tags, of "
            f"dimension {dim - 1}."
        )
    if tags is not None and tags.topology is not topology._cpp_object:
        raise InputError("The tags belong to another mesh. Give the facet tags of this one.")

    topology.create_connectivity(dim - 1, dim)
    groups = {} if tags is None else _groups(mesh, tags)
    for name, tag in names.items():
        if tag not in groups:
            raise InputError(
                f"The name {name!r} is given to tag {tag}, which no facet has. The tags are "
                f"{sorted(groups)}."
            )
    named = {name: (int(tag),) for name, tag in names.items()}

    if mesh.geometry.dim == dim:
        checks.finite(comm, mesh.geometry.x[: mesh.geometry.index_map().size_local, :dim])
        checks.geometry(mesh)
        return mesh, groups, named
    copy = partition(comm, to_arrays(mesh, groups, named))
    log.warning(
        "The mesh has triangles with three coordinates, so it was copied. Define Functions and "
        "UFL on domain.mesh."
    )
    return copy


def _groups(mesh: dolfinx.mesh.Mesh, tags: dolfinx.mesh.MeshTags) -> dict[int, np.ndarray]:
    """The facets of each tag, on every rank that has them, whichever rank marked them."""
    facets = mesh.topology.index_map(mesh.topology.dim - 1)
    marks = dolfinx.la.vector(facets)
    groups = {}
    for tag in np.unique(np.concatenate(mesh.comm.allgather(np.unique(tags.values)))):
        marks.array[:] = 0
        marks.array[tags.indices[tags.values == tag]] = 1
        marks.scatter_reverse(dolfinx.la.InsertMode.add)
        marks.scatter_forward()
        groups[int(tag)] = np.flatnonzero(marks.array).astype(np.int32)
    return groups
