"""The Betti numbers of the fluid, found without gathering the mesh.

The fluid is the interior of the mesh: cells that touch only at a vertex or along an edge are not
connected. Its Euler characteristic, b0 - b1 + b2, is the alternating count of the entities that
are not on the boundary. b0 counts the components of the cells. In 3D, by Alexander duality, b2
is the number of connected parts of the boundary less that of the closed mesh. b1 follows.
"""

from dataclasses import dataclass

import dolfinx
import numpy as np

from streamhhj.mesh import entities
from streamhhj.mesh.components import components


@dataclass(frozen=True)
class Betti:
    """The numbers of separate parts, of holes (in 3D, handles) and of enclosed cavities."""

    components: int
    holes: int
    cavities: int


def betti_numbers(mesh: dolfinx.mesh.Mesh) -> Betti:
    """Collective."""
    comm, dim = mesh.comm, mesh.topology.dim
    boundary = entities.boundary_facets(mesh)
    cells = entities.owned(mesh, dim)
    interior_facets = entities.owned(mesh, dim - 1) - len(boundary)
    euler = cells - interior_facets
    for lower in range(dim - 1):
        mesh.topology.create_entities(lower)
        on_boundary = dolfinx.la.vector(mesh.topology.index_map(lower))
        on_boundary.array[entities.incidence(mesh, dim - 1, lower)[boundary]] = 1
        on_boundary.scatter_reverse(dolfinx.la.InsertMode.add)
        inside = np.sum(on_boundary.array[: entities.owned(mesh, lower)] == 0)
        euler += (-1) ** (dim - lower) * int(inside)

    _, parts = components(mesh, dim - 1, entities.incidence(mesh, dim, dim - 1)[:cells])
    cavities = 0
    if dim == 3:
        _, surfaces = components(mesh, 0, entities.incidence(mesh, 2, 0)[boundary])
        _, solids = components(mesh, 0, entities.incidence(mesh, 3, 0)[:cells])
        cavities = surfaces - solids
    holes = parts + cavities - comm.allreduce(euler)
    return Betti(parts, holes, cavities)
