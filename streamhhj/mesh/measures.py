"""Volumes, areas and the quality of cells, from the geometry alone: nothing is compiled."""

from dataclasses import dataclass

import basix
import dolfinx
import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from streamhhj.mesh import entities, maps
from streamhhj.parallel import total

CHUNK = 4096


@dataclass(frozen=True)
class Extent:
    """The size and place of a set of cells or facets. The box is that of their nodes."""

    count: int
    measure: float
    centre: NDArray[np.float64]
    low: NDArray[np.float64]
    high: NDArray[np.float64]


def of_cells(mesh: dolfinx.mesh.Mesh, cells: NDArray[np.int32] | None = None) -> Extent:
    """The given owned cells, or the whole mesh. Collective."""
    dim = mesh.topology.dim
    return _extent(mesh, dim, [np.arange(entities.owned(mesh, dim)) if cells is None else cells])


def of_facets(mesh: dolfinx.mesh.Mesh, facets: NDArray[np.int32]) -> Extent:
    """The given local facets, of which the ghosts are left to their owners. Collective."""
    dim = mesh.topology.dim
    facets = facets[facets < entities.owned(mesh, dim - 1)]
    cells, sides = (slot[facets] for slot in entities.facet_slots(mesh))
    return _extent(mesh, dim - 1, [cells[sides == side] for side in range(dim + 1)])


def _extent(mesh: dolfinx.mesh.Mesh, dim: int, cells_by_entity: list[NDArray]) -> Extent:
    """Integrate 1 and x over entity i, of dimension `dim`, of the cells `cells_by_entity[i]`."""
    comm, element, gdim = mesh.comm, entities.geometry_element(mesh), mesh.geometry.dim
    shape = basix.cell.subentity_types(element.cell_type)[dim][0]
    exactness = 1 if element.degree == 1 else (gdim + 1) * element.degree
    points, weights = map(np.asarray, basix.make_quadrature(shape, exactness))
    reference_vertices = basix.geometry(element.cell_type)
    reference_entities = basix.topology(element.cell_type)[dim]
    moments = np.zeros(1 + gdim)
    low, high = np.full(gdim, np.inf), np.full(gdim, -np.inf)
    for entity, cells in enumerate(cells_by_entity):
        vertices = reference_vertices[reference_entities[entity]]
        axes = vertices[1:] - vertices[0]  # (dim, gdim)
        in_cell = vertices[0] + points @ axes
        on_entity = element.entity_closure_dofs[dim][entity]
        for start in range(0, len(cells), CHUNK):
            nodes = entities.cell_nodes(mesh, cells[start : start + CHUNK])
            tangents = axes @ maps.jacobians(element, nodes, in_cell).swapaxes(2, 3)
            density = weights * entities.spanned(tangents)  # (cells, points)
            moments[0] += density.sum()
            moments[1:] += np.einsum("cp,cpi->i", density, maps.positions(element, nodes, in_cell))
            low = np.minimum(low, nodes[:, on_entity].min(axis=(0, 1)))
            high = np.maximum(high, nodes[:, on_entity].max(axis=(0, 1)))
    moments = total(comm, moments)
    return Extent(
        comm.allreduce(sum(map(len, cells_by_entity))),
        float(moments[0]),
        moments[1:] / (moments[0] or 1),
        total(comm, low, MPI.MIN),
        total(comm, high, MPI.MAX),
    )


def edge_lengths(corners: NDArray[np.float64]) -> NDArray[np.float64]:
    """From (cells, vertices, dim) to (cells, edges)."""
    first, second = np.triu_indices(corners.shape[1], 1)
    return np.linalg.norm(corners[:, first] - corners[:, second], axis=2)


def quality(corners: NDArray[np.float64]) -> NDArray[np.float64]:
    """Inradius over longest edge, scaled so that a regular simplex has 1 and a flat one 0."""
    dim = corners.shape[2]
    content = entities.spanned(corners[:, 1:] - corners[:, :1])
    inradius = content / entities.facet_sizes(corners).sum(axis=1)
    return np.sqrt(2 * dim * (dim + 1)) * inradius / edge_lengths(corners).max(axis=1)
