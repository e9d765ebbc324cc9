"""A distributed mesh with its groups of facets."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import dolfinx
import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Domain:
    """The region that the fluid fills.

    Attributes:
        mesh: Triangles in the plane or tetrahedra, straight or curved. `read_mesh` and `box`
            give it a ghost cell across each shared facet; the solver needs none.
        groups: The sorted local facets, owned and ghost, of each tag. Every rank has the same
            keys. Groups may overlap, and may lie inside the domain.
        names: The tags that each name stands for.
    """

    mesh: dolfinx.mesh.Mesh
    groups: Mapping[int, NDArray[np.int32]] = field(default_factory=dict)
    names: Mapping[str, tuple[int, ...]] = field(default_factory=dict)

    @classmethod
    def from_meshtags(
        cls,
        mesh: dolfinx.mesh.Mesh,
        tags: dolfinx.mesh.MeshTags | None = None,
        names: Mapping[str, int] | None = None,
    ) -> "Domain":
        """Adopt a DOLFINx mesh, its facet tags and their names. Collective.

        A plane mesh stored with three coordinates is copied, with a warning:
        Functions and UFL data must then be defined on the domain's `mesh`.
        """
        from streamhhj.mesh.adoption import adopt  # which builds Domains

        return adopt(mesh, tags, names or {})
