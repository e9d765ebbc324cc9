"""Cells that are taken apart, so that each has its own nodes and a *label* for each vertex.

They can then be dropped, split or relabelled. They are put together again wherever labels agree.
"""

from dataclasses import dataclass, fields

import dolfinx
import numpy as np
from numpy.typing import NDArray

from streamhhj.mesh import entities, maps, rows
from streamhhj.mesh.arrays import Arrays, CellTags
from streamhhj.mesh.domain import Domain
from streamhhj.mesh.partition import partition

type Integers = NDArray[np.integer]

NO_FACET = -1


@dataclass(frozen=True)
class Loose:
    """Cells that are taken apart. Side i is opposite vertex i."""

    labels: Integers  # (cells, vertices)
    nodes: NDArray[np.floating]  # (cells, equispaced nodes, dim)
    facets: Integers  # (cells, sides): the mesh's local facet in which each side lies
    parents: Integers  # (cells,): the mesh's local cell in which each lies

    def select(self, chosen: NDArray) -> "Loose":
        return Loose(*(getattr(self, field.name)[chosen] for field in fields(self)))


def take_apart(mesh: dolfinx.mesh.Mesh) -> Loose:
    """The owned cells, labelled by their vertices' global numbers."""
    dim, geometry = mesh.topology.dim, entities.geometry_element(mesh)
    count = entities.owned(mesh, dim)
    vertices = entities.incidence(mesh, dim, 0)[:count]
    labels = mesh.topology.index_map(0).local_to_global(vertices.ravel()).reshape(vertices.shape)
    nodes = entities.cell_nodes(mesh)
    if geometry.degree > 2:
        lattice = entities.lagrange(dim, geometry.degree).points
        nodes = geometry.tabulate(0, lattice)[0, :, :, 0] @ nodes
    return Loose(labels, nodes, entities.incidence(mesh, dim, dim - 1)[:count], np.arange(count))


def put_together(domain: Domain, loose: Loose) -> Domain:
    """Cells that come from `domain`, as a newly partitioned one with its groups. Collective.

    A node of order p is known by p labels: those of the vertices whose mean it is.
    """
    mesh = domain.mesh
    comm, dim, order = mesh.comm, mesh.topology.dim, entities.geometry_element(mesh).degree
    weights = np.rint(maps.barycentric(entities.lagrange(dim, order).points) * order).astype(int)
    among_vertices = np.array([np.repeat(np.arange(dim + 1), row) for row in weights])
    keys = np.sort(loose.labels[:, among_vertices], axis=2).reshape(-1, order)
    _, first, local = np.unique(rows.classify(keys), return_index=True, return_inverse=True)
    keys = keys[first]
    positions = rows.send(comm, loose.nodes.reshape(-1, dim)[first], keys[:, 0] % comm.size)
    held: list[NDArray] = []

    def number(met: Integers) -> Integers:
        classes = rows.classify(met)
        held.append(positions[np.unique(classes, return_index=True)[1]])
        return rows.offset(comm, len(held[0])) + classes

    cells = rows.ask(comm, keys, number)[local].reshape(len(loose.labels), len(weights))

    sides = cells[:, entities.facet_corners(dim)]
    facets = {tag: sides[np.isin(loose.facets, members)] for tag, members in domain.groups.items()}
    tagged_cells = {
        tag: cells[np.isin(loose.parents, members), : dim + 1]
        for tag, members in domain.cell_groups.items()
    }
    cell_tags = CellTags(*rows.labelled(tagged_cells, dim + 1), domain.cell_names)
    arrays = Arrays(dim, held[0], cells, *rows.labelled(facets, dim), domain.names, cell_tags)
    return Domain(*partition(comm, arrays, has_plates=True), domain.enclosure)
