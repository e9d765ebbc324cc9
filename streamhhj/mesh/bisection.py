"""Refining some cells, by DOLFINx's longest-edge algorithm, with all that a domain holds.

DOLFINx refines straight cells, and knows no periodic sides. So it refines a straight stand-in,
whose marked edges agree across those sides. Each child then takes its parent's map, restricted to
it, and so keeps the curved shape.
"""

import dolfinx
import numpy as np
from dolfinx import cpp  # type: ignore[attr-defined]
from mpi4py import MPI
from numpy.typing import NDArray

from streamhhj.mesh import entities, maps, rows
from streamhhj.mesh.domain import Domain
from streamhhj.mesh.loose import NO_FACET, Loose, put_together, take_apart
from streamhhj.mesh.partners import Partners

# The stand-in is slightly sheared, so that geometry decides between edges of one length, and not
# their numbers: those differ between periodic partners, and with the ranks.
_SHEAR = np.eye(3) + 3e-4 * np.sqrt([[2, 3, 5], [7, 11, 13], [17, 19, 23]])


class Bisection:
    """The children of a domain whose owned `cells` have all their edges halved. It is collective.

    Attributes:
        count: The cells that the refined mesh has, on all ranks.
    """

    def __init__(self, domain: Domain, cells: NDArray[np.integer]) -> None:
        self._domain, mesh = domain, domain.mesh
        dim = mesh.topology.dim
        mesh.topology.create_entities(1)
        points = entities.vertex_points(mesh) @ _SHEAR[:dim, :dim]
        edges = entities.on_any_rank(mesh, 1, entities.incidence(mesh, dim, 1)[cells].ravel())
        if len(domain.translations):
            edges = _closed_across_periods(domain, points, edges)
        self._parent_corners = points[entities.incidence(mesh, dim, 0)]
        self._fine, self._parents, _ = cpp.refinement.refine(
            _straight(mesh, points), edges, None, dolfinx.mesh.RefinementOption.parent_cell
        )
        self.count: int = self._fine.topology.index_map(dim).size_global

    def domain(self) -> Domain:
        """The refined domain, partitioned anew."""
        mesh, fine = self._domain.mesh, dolfinx.mesh.Mesh(self._fine, None)
        dim, count = mesh.topology.dim, entities.owned(fine, fine.topology.dim)
        # DOLFINx lists the parents in the order in which it made the children, not in theirs.
        made = fine.topology.original_cell_index[:count] - rows.offset(mesh.comm, count)
        parents = take_apart(mesh).select(self._parents[made])
        vertices = entities.incidence(fine, dim, 0)[:count]
        labels = fine.topology.index_map(0).local_to_global(vertices.ravel())

        # A child's vertex is a vertex of its parent, or the middle of an edge.
        corners = self._parent_corners[parents.parents]
        offsets = entities.cell_nodes(fine) - corners[:, :1]
        reference = np.rint(2 * offsets @ np.linalg.inv(corners[:, 1:] - corners[:, :1])) / 2
        in_side = (maps.barycentric(reference)[:, entities.facet_corners(dim)] == 0).all(axis=2)
        facets = np.where(in_side, parents.facets[:, None], NO_FACET).max(axis=2)

        element = entities.lagrange(dim, entities.geometry_element(mesh).degree)
        shapes, shape = np.unique(reference, axis=0, return_inverse=True)
        nodes = np.empty_like(parents.nodes)
        for number, child in enumerate(shapes):
            table = element.tabulate(0, maps.barycentric(element.points) @ child)[0, :, :, 0]
            alike = shape.ravel() == number
            # Each node is its nearest old one plus differences, so a plane x = constant stays one.
            table[abs(table) < 1e-14] = 0
            old = parents.nodes[alike]
            for node, weights in enumerate(table):
                nearest = old[:, weights.argmax(), None]
                nodes[alike, node] = nearest[:, 0] + weights @ (old - nearest)
        loose = Loose(labels.reshape(vertices.shape), nodes, facets, parents.parents)
        return put_together(self._domain, loose)


def _straight(mesh: dolfinx.mesh.Mesh, points: NDArray[np.float64]) -> "cpp.mesh.Mesh_float64":
    """The mesh's topology, with straight cells between these positions of its vertices."""
    topology, vertices = mesh.topology, mesh.topology.index_map(0)
    geometry = dolfinx.mesh.create_geometry(
        vertices,
        entities.incidence(mesh, topology.dim, 0),
        dolfinx.fem.coordinate_element(topology.cell_type, 1),
        np.ascontiguousarray(points),
        vertices.local_to_global(np.arange(len(points), dtype=np.int32)),
    )
    return cpp.mesh.Mesh_float64(mesh.comm, topology._cpp_object, geometry._cpp_object)


def _closed_across_periods(
    domain: Domain, points: NDArray[np.float64], edges: NDArray[np.int32]
) -> NDArray[np.int32]:
    """The edges with all that follow from them: their partners, and each triangle's longest."""
    mesh, dim = domain.mesh, domain.mesh.topology.dim
    partners = Partners(mesh, domain.translations)
    ends, sides = entities.incidence(mesh, 1, 0), entities.incidence(mesh, 2, 1)
    lengths = np.linalg.norm(points[ends[:, 1]] - points[ends[:, 0]], axis=1)
    longest = sides[np.arange(len(sides)), lengths[sides].argmax(axis=1)]
    # For each vertex of a paired facet, the facet's edge opposite it; in 2D, the facet itself.
    paired = np.repeat(partners.facets[:, None], 2, axis=1)
    if dim == 3:
        candidates = sides[partners.facets]
        touches = (ends[candidates][:, None] == partners.vertices[:, :, None, None]).any(axis=3)
        paired = np.take_along_axis(candidates, touches.argmin(axis=2), axis=1)
    while True:
        marked = np.zeros(len(ends), dtype=bool)
        marked[edges] = True
        marked[paired[partners.swap_at_vertices(marked[paired])]] = True
        marked[longest[marked[sides].any(axis=1)]] = True
        before, edges = len(edges), entities.on_any_rank(mesh, 1, marked)
        if not mesh.comm.allreduce(len(edges) > before, op=MPI.LOR):
            return edges
