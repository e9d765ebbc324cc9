"""A distributed mesh with its groups of facets and of cells."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import dolfinx
import numpy as np
from dolfinx.io.gmsh import MeshData
from numpy.typing import NDArray

from streamhhj.errors import InputError
from streamhhj.mesh.adoption import adopt
from streamhhj.mesh.enclosure import Enclosure
from streamhhj.mesh.periodic import enclose


@dataclass(frozen=True, eq=False)
class Domain:
    """The region that the fluid fills.

    Attributes:
        mesh: Triangles in the plane or tetrahedra, straight or curved. `read_mesh` and `box`
            give it a ghost cell across each shared facet; the solver needs none.
        groups: The sorted local facets, owned and ghost, of each tag. Every rank has the same
            keys. Groups may overlap, and may lie inside the domain.
        names: The tags that each name stands for.
        cell_groups, cell_names: The same for the owned cells. They have tags of their own.
        enclosure: For the package's own use: the box and the periods of a sample.
    """

    mesh: dolfinx.mesh.Mesh
    groups: Mapping[int, NDArray[np.int32]] = field(default_factory=dict)
    names: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    cell_groups: Mapping[int, NDArray[np.int32]] = field(default_factory=dict)
    cell_names: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    enclosure: Enclosure | None = None

    @property
    def translations(self) -> NDArray[np.float64]:
        """(periods, dim): the shifts by which the domain repeats. Most domains have none."""
        if self.enclosure is None:
            return np.zeros((0, self.mesh.topology.dim))
        return self.enclosure.translations

    def periodic(self, periodic: Any = True) -> "Domain":
        """This domain, with its opposite sides joined. Collective.

        Args:
            periodic: Axes of the bounding box, such as ["x", "y"]; True for all of them; or
                translations, such as [[1, 0], [0.5, 0.8]].
        """
        return replace(self, enclosure=enclose(self.mesh, periodic))

    @classmethod
    def from_meshtags(
        cls,
        mesh: dolfinx.mesh.Mesh,
        tags: dolfinx.mesh.MeshTags | None = None,
        names: Mapping[str, int] | None = None,
        cell_tags: dolfinx.mesh.MeshTags | None = None,
        cell_names: Mapping[str, int] | None = None,
    ) -> "Domain":
        """Adopt a DOLFINx mesh, its facet and cell tags, and their names. Collective.

        A plane mesh stored with three coordinates is copied, with a warning:
        Functions and UFL data must then be defined on the domain's `mesh`.
        """
        return cls(*adopt(mesh, tags, names or {}, cell_tags, cell_names or {}))


def as_domain(given: Any) -> Domain:
    """The domain that the first argument of a problem stands for. Collective.

    Args:
        given: A `Domain`, a DOLFINx mesh, a tuple of a mesh, its facet tags and perhaps its cell
            tags, or the `MeshData` that the functions of `dolfinx.io.gmsh` return.
    """
    if isinstance(given, Domain):
        return given
    if isinstance(given, dolfinx.mesh.Mesh):
        return Domain.from_meshtags(given)
    if isinstance(given, MeshData):
        return _from_gmsh(given)
    if isinstance(given, tuple | list) and len(given) in (1, 2, 3):
        mesh, tags, cell_tags = [*list(given), None, None][:3]
        are_tags = all(isinstance(t, dolfinx.mesh.MeshTags | None) for t in (tags, cell_tags))
        if isinstance(mesh, dolfinx.mesh.Mesh) and are_tags:
            return Domain.from_meshtags(mesh, tags, cell_tags=cell_tags)
    raise InputError(
        f"The domain is a {type(given).__name__}. Give what read_mesh, box or dolfinx.io.gmsh "
        "returns, a DOLFINx mesh, or a pair of a mesh and its facet tags."
    )


def _from_gmsh(data: MeshData) -> Domain:
    """As in a Gmsh file, the names that count are those of groups that are not empty."""
    domain = Domain.from_meshtags(data.mesh, data.facet_tags, cell_tags=data.cell_tags)

    def names(wanted_dim: int, groups: Mapping[int, Any]) -> dict[str, tuple[int, ...]]:
        return {
            name: (int(tag),)
            for name, (dim, tag) in data.physical_groups.items()
            if name and dim == wanted_dim and tag in groups
        }

    dim = data.mesh.topology.dim
    return replace(
        domain, names=names(dim - 1, domain.groups), cell_names=names(dim, domain.cell_groups)
    )
