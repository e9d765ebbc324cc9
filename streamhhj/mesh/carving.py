"""A domain without its solid cells, and slit along its plates of no thickness.

The cells are taken apart (see `loose`). A vertex on a plate gets a label for each side from which
it is reached; one on the plate's rim keeps a single label.
"""

from collections.abc import Mapping
from dataclasses import fields, replace

import dolfinx
import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from streamhhj.errors import InputError
from streamhhj.mesh import entities, maps, rows
from streamhhj.mesh.domain import Domain
from streamhhj.mesh.loose import NO_FACET, Integers, Loose, put_together, take_apart
from streamhhj.mesh.partners import Partners


def cells_at_facets(mesh: dolfinx.mesh.Mesh, cells: Integers) -> NDArray[np.floating]:
    """For each local facet, how many of all ranks' owned `cells` it is a side of. Collective."""
    dim = mesh.topology.dim
    sides = entities.incidence(mesh, dim, dim - 1)[cells]
    counts = dolfinx.la.vector(mesh.topology.index_map(dim - 1))
    np.add.at(counts.array, sides.ravel(), 1)
    counts.scatter_reverse(dolfinx.la.InsertMode.add)
    counts.scatter_forward()
    return counts.array.copy()


def carve(domain: Domain, solids: Mapping[str, Integers], plates: Integers) -> Domain:
    """A new domain, with the same groups as far as they are left. Collective.

    Args:
        domain: The whole mesh.
        solids: By name, owned cells to leave out. Their surface becomes a group with that name.
        plates: Local facets, owned and ghost, which become boundary on both sides.
    """
    mesh = domain.mesh
    groups, names = dict(domain.groups), dict(domain.names)
    is_fluid = np.ones(entities.owned(mesh, mesh.topology.dim), dtype=bool)
    partners = Partners(mesh, domain.translations) if len(domain.translations) else None
    for name, cells in solids.items():
        is_fluid[cells] = False
        tag = max(groups, default=0) + 1
        touches = cells_at_facets(mesh, cells) > 0
        if partners is not None:  # the fluid may meet the solid across a periodic side
            touches[partners.facets] |= partners.swap(touches[partners.facets])
        groups[tag] = entities.on_any_rank(mesh, mesh.topology.dim - 1, touches)
        names[name] = (*names.get(name, ()), tag)
    if not mesh.comm.allreduce(int(is_fluid.sum())):
        raise InputError("The solid regions take every cell. Leave some for the fluid.")

    loose = take_apart(mesh).select(is_fluid)
    if mesh.comm.allreduce(len(plates)):
        loose = _slit(mesh, loose, plates)
    return put_together(replace(domain, groups=groups, names=names), loose)


def _slit(mesh: dolfinx.mesh.Mesh, loose: Loose, plates: Integers) -> Loose:
    """Give the two sides of the plates different labels."""
    comm, dim, topology = mesh.comm, mesh.topology.dim, mesh.topology
    corners = entities.facet_corners(dim)
    is_cut = np.isin(loose.facets, plates)
    # Each cell has labels to give: one for each of its vertices, then one for each of its sides.
    numbers = topology.index_map(dim).local_range[0] + loose.parents
    first_labels = topology.index_map(0).size_global + 2 * (dim + 1) * numbers

    on_plates = np.unique(loose.labels[:, corners][is_cut])
    is_on_plate = rows.are_among(comm, loose.labels.ravel(), on_plates).reshape(is_cut.shape)
    cell, vertex = np.nonzero(is_on_plate)
    facet_numbers = topology.index_map(dim - 1).local_to_global(loose.facets[cell].ravel())
    links = np.where(is_cut[cell], NO_FACET, facet_numbers.reshape(-1, dim + 1))
    questions = np.column_stack([loose.labels[cell, vertex], first_labels[cell] + vertex, links])
    labels = loose.labels.copy()
    labels[cell, vertex] = rows.ask(comm, questions, _least_label_within_reach)
    loose = Loose(labels, loose.nodes, loose.facets, loose.parents)

    # A facet whose vertices are all on the rim is still shared. It needs a vertex of its own.
    is_shared = np.zeros_like(is_cut)
    cut_sides = np.sort(labels[:, corners][is_cut], axis=1)
    is_shared[is_cut] = rows.ask(comm, cut_sides, rows.multiplicity) > 1
    shared = np.unique(loose.facets[is_shared])
    for side in range(dim + 1):
        numbers = topology.index_map(dim).local_range[0] + loose.parents
        centres = topology.index_map(0).size_global + (dim + 1) * (2 * numbers + 1) + side
        loose = _split_sides(mesh, loose, side, np.isin(loose.facets[:, side], shared), centres)
    return loose


def _least_label_within_reach(questions: Integers) -> Integers:
    """Rows (vertex, a new label, the cell's facets): each gets the least of those it is joined to.

    Two rows are joined if they have the same vertex, and share a facet.
    """
    row, side = np.nonzero(questions[:, 2:] != NO_FACET)
    link = rows.classify(np.column_stack([questions[row, 0], questions[row, 2 + side]]))
    shape = len(questions), link.max(initial=0) + 1
    incidence = sparse.csr_array((np.ones(len(row)), (row, link)), shape=shape)
    count, component = connected_components(incidence @ incidence.T, directed=False)
    least = np.full(count, np.iinfo(np.int64).max)
    np.minimum.at(least, component, questions[:, 1])
    return least[component]


def _split_sides(
    mesh: dolfinx.mesh.Mesh, loose: Loose, side: int, chosen: NDArray[np.bool_], centres: Integers
) -> Loose:
    """Split the chosen cells at the middle of that side, whose label `centres` has."""
    dim = mesh.topology.dim
    element = entities.lagrange(dim, entities.geometry_element(mesh).degree)
    vertices = np.asarray(element.points[: dim + 1])
    on_side = entities.facet_corners(dim)[side]
    parts = [loose.select(~chosen)]
    for moved in on_side:
        child = loose.select(chosen)
        child.labels[:, moved] = centres[chosen]
        child.facets[:, np.setdiff1d(on_side, moved)] = NO_FACET
        corners = vertices.copy()
        corners[moved] = vertices[on_side].mean(axis=0)
        table = element.tabulate(0, maps.barycentric(element.points) @ corners)[0, :, :, 0]
        kept = np.setdiff1d(np.arange(dim + 1), moved)
        table[kept] = np.eye(len(table))[kept]  # exactly
        child.nodes[:] = table @ child.nodes
        parts.append(child)
    return Loose(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(Loose)))
