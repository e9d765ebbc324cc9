"""Warnings of boundary facets with fluid on both sides: a thin plate, or parts never joined.

Facets that coincide are found by their centres. For the others, a point just outside each boundary
facet is looked for in the cells. No sound mesh has a cell there, however thin its cells are. Blocks
that do not match, hanging nodes and parts that overlap all have one.
"""

import basix
import dolfinx
import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from streamhhj.mesh import entities, maps, rows
from streamhhj.parallel import total
from streamhhj.progress import log

# Distances from a facet, as fractions of its width.
CONTACT = 1e-5  # a cell this near touches the facet
SHIFTED_CONTACT = 1e-2  # the same across a period, whose length may be rounded
SLIVER = 0.2  # the widest gap between a chord and the finer facets of the same arc
# Barycentric coordinates near a facet's middle, but on no line along which a finer mesh splits it.
MIDDLE = {2: [0.4871, 0.5129], 3: [0.3119, 0.3307, 0.3574]}
CHUNK = 2048


def warn_of_seams(mesh: dolfinx.mesh.Mesh) -> None:
    """Collective."""
    dim = mesh.topology.dim
    facets = entities.boundary_facets(mesh)
    corners = entities.vertex_points(mesh)[entities.incidence(mesh, dim - 1, 0)[facets]]
    centres = corners.mean(axis=1)

    coincide = _coincide(mesh.comm, centres)
    count, place = entities.first_place(mesh.comm, centres[coincide])
    if count:
        log.warning(
            f"{count // 2} pair(s) of boundary facets coincide, one at {place}. They are boundary, "
            "as a thin plate is. If fluid should pass there, merge the duplicate nodes (in Gmsh, "
            "Coherence or BooleanFragments)."
        )

    touch = _touch_other_cells(mesh, facets, corners)
    count, place = entities.first_place(mesh.comm, centres[touch & ~coincide])
    if count:
        log.warning(
            f"{count} boundary facet(s) touch or overlap cells whose facets do not match them, one "
            f"at {place}: the mesh has hanging nodes, or parts that were never joined. They are "
            "boundary, which is right only for a plate of no thickness. If fluid should pass "
            "there, mesh the parts together (in Gmsh, BooleanFragments)."
        )


def have_fluid_behind(
    mesh: dolfinx.mesh.Mesh, facets: NDArray[np.int32], shifts: NDArray[np.float64]
) -> NDArray[np.bool_]:
    """(shifts, facets): whether a boundary facet, so shifted, has a cell on its outer side."""
    dim = mesh.topology.dim
    cells, sides = (slot[facets] for slot in entities.facet_slots(mesh))
    corners = entities.vertex_points(mesh)[entities.incidence(mesh, dim - 1, 0)[facets]]
    x, normals = _on_facets(mesh, cells, sides, np.array(MIDDLE[dim]))
    probes = x + normals * SHIFTED_CONTACT * _widths(corners)[:, None]
    search = _CellSearch(mesh)
    return np.array([search.contains(probes + shift) for shift in shifts])


def _coincide(comm: MPI.Comm, centres: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Which of the points (points, dim) occur twice, on whichever ranks."""
    unit = 2.0**-30 * comm.allreduce(np.abs(centres).max(initial=0), op=MPI.MAX)
    rounded = np.rint(centres / unit).astype(np.int64)
    met = rows.meet(comm, np.column_stack([rounded, _addresses(comm, len(centres))]))
    repeated = rows.multiplicity(met[:, :-2]) > 1
    return _answered(comm, met[repeated, -2:], len(centres))


def _touch_other_cells(
    mesh: dolfinx.mesh.Mesh, facets: NDArray[np.int32], corners: NDArray[np.float64]
) -> NDArray[np.bool_]:
    """Which boundary facets, with the vertices `corners`, have a cell on their outer side."""
    dim = mesh.topology.dim
    cells, sides = (slot[facets] for slot in entities.facet_slots(mesh))
    widths = _widths(corners)
    largest = mesh.comm.allreduce(np.abs(mesh.geometry.x).max(initial=0), op=MPI.MAX)
    rounding = 100 * np.finfo(float).eps * largest
    search = _CellSearch(mesh)

    def meet_cells(among: NDArray[np.bool_], where: NDArray, distance: float) -> NDArray[np.bool_]:
        x, normals = _on_facets(mesh, cells[among], sides[among], where)
        probes = x + normals * (distance * widths[among, None] + rounding)
        found = np.zeros(len(facets), dtype=bool)
        found[among] = search.contains(probes)
        return found

    everywhere, middle = np.ones(len(facets), dtype=bool), np.array(MIDDLE[dim])
    touch = meet_cells(everywhere, middle, CONTACT)
    # Along a curved joint, a coarse facet may touch the finer side at its vertices alone.
    bridges = meet_cells(~touch, middle, SLIVER)
    for vertex in np.eye(dim):
        near_vertex = vertex + 0.1 * CONTACT * (middle - vertex)
        bridges = meet_cells(bridges, near_vertex, CONTACT)
    return touch | bridges


def _widths(corners: NDArray[np.float64]) -> NDArray[np.float64]:
    """The length of each segment, or the least height of each triangle."""
    content = entities.spanned(corners[:, 1:] - corners[:, :1])
    if corners.shape[2] == 2:
        return content
    edges = corners - np.roll(corners, 1, axis=1)
    return content / np.linalg.norm(edges, axis=2).max(axis=1)


def _on_facets(
    mesh: dolfinx.mesh.Mesh, cells: NDArray, sides: NDArray, where: NDArray[np.float64]
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The point with the barycentric coordinates `where` on a side of each cell, and the normal."""
    dim, element = mesh.topology.dim, entities.geometry_element(mesh)
    reference_sides = basix.geometry(element.cell_type)[entities.facet_corners(dim)]
    reference_normals = np.asarray(basix.cell.facet_outward_normals(element.cell_type))
    x, normals = np.empty((2, len(cells), dim))
    for side in range(dim + 1):
        chosen = sides == side
        nodes = entities.cell_nodes(mesh, cells[chosen])
        point = where[None] @ reference_sides[side]
        x[chosen] = maps.positions(element, nodes, point)[:, 0]
        jacobians = maps.jacobians(element, nodes, point)[:, 0]
        normals[chosen] = reference_normals[side] @ np.linalg.inv(jacobians)
    return x, normals / np.linalg.norm(normals, axis=1, keepdims=True)


class _CellSearch:
    """Tells whether points lie in the mesh, with no tolerance and whichever rank has the cell."""

    def __init__(self, mesh: dolfinx.mesh.Mesh) -> None:
        self._mesh = mesh
        dim = mesh.topology.dim
        owned = np.arange(entities.owned(mesh, dim), dtype=np.int32)
        self._tree = dolfinx.geometry.bb_tree(mesh, dim, entities=owned)

    def contains(self, points: NDArray[np.float64]) -> NDArray[np.bool_]:
        """From (points, dim) to (points,). Collective."""
        comm = self._mesh.comm
        if not total(comm, len(points)):
            return np.zeros(0, dtype=bool)
        asked, ranks = rows.in_boxes(comm, points, self._mesh.geometry.x[:, : points.shape[1]])
        questions = rows.send(comm, points[asked], ranks)
        senders = rows.send(comm, _addresses(comm, len(points))[asked], ranks)
        inside = np.zeros(len(questions), dtype=bool)
        for start in range(0, len(questions), CHUNK):
            inside[start : start + CHUNK] = self._in_owned_cells(questions[start : start + CHUNK])
        return _answered(comm, senders[inside], len(points))

    def _in_owned_cells(self, points: NDArray[np.float64]) -> NDArray[np.bool_]:
        padded = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
        candidates = dolfinx.geometry.compute_collisions_points(self._tree, padded)
        point = np.repeat(np.arange(len(points)), np.diff(candidates.offsets))  # of each candidate
        nodes = entities.cell_nodes(self._mesh, candidates.array)
        reference = maps.pull_back(entities.geometry_element(self._mesh), nodes, points[point])
        inside = (maps.barycentric(reference) >= 0).all(axis=1)
        return np.bincount(point[inside], minlength=len(points)) > 0


def _addresses(comm: MPI.Comm, count: int) -> NDArray[np.int64]:
    """The rank and the position of each of this rank's items: (count, 2)."""
    return np.column_stack([np.full(count, comm.rank), np.arange(count)])


def _answered(comm: MPI.Comm, addresses: NDArray[np.int64], count: int) -> NDArray[np.bool_]:
    """Which of this rank's items any rank lists among its `addresses`."""
    listed = np.zeros(count, dtype=bool)
    listed[rows.send(comm, addresses, addresses[:, 0])[:, 1]] = True
    return listed
