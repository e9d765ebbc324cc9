"""How the cells of a distributed mesh hang together."""

from dataclasses import dataclass

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from streamhhj.mesh import entities
from streamhhj.mesh.components import components


@dataclass(frozen=True)
class Topology:
    """The facets and the connected components of a rank's cells."""

    cell_facets: NDArray[np.int32]  # (owned cells, facets of a cell)
    boundary: NDArray[np.int32]  # owned boundary facets
    component: NDArray[np.int64]  # (owned cells,), numbered alike on all ranks
    components: int

    @classmethod
    def of(cls, mesh: Mesh) -> "Topology":
        """Collective."""
        dim = mesh.topology.dim
        boundary = entities.boundary_facets(mesh)
        cell_facets = entities.incidence(mesh, dim, dim - 1)[: entities.owned(mesh, dim)]
        component, count = components(mesh, dim - 1, cell_facets)
        return cls(cell_facets, boundary, component, count)

    def sides(self, facets: NDArray[np.int32]) -> NDArray[np.int32]:
        """The pairs (owned cell, facet of that cell) at which these facets lie."""
        return np.argwhere(np.isin(self.cell_facets, facets)).astype(np.int32)
