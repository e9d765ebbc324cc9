"""A rank's cells, with their vertices sorted by position, and their maps from the reference cell.

Two cells that sort their vertices by one rule see a shared facet or edge alike, so no basis needs
an orientation. The rule uses the coordinates alone, so it does not depend on the partition.
DOLFINx's own order of a cell's vertices is its *native* frame.

Values at points have the shape (components..., cells, points). What is constant on straight cells
has one point.
"""

import copy
import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from math import factorial

import basix
import basix.ufl
import dolfinx
import numpy as np
from mpi4py import MPI

from streamhhj.discretisation.basis import SIMPLEX, Array, Indices, Simplex, legendre, quadrature
from streamhhj.discretisation.gluing import glue, sorting_keys
from streamhhj.discretisation.halo import Halo
from streamhhj.errors import InputError
from streamhhj.mesh import entities
from streamhhj.mesh.partners import Partners
from streamhhj.parallel import shared, together, total

CHUNK_VALUES = 2**16


@functools.cache
def coordinate_element(dim: int, degree: int) -> basix.ufl._ElementBase:
    """The element of the `Cells.nodes` that FFCx's kernels take."""
    variant = basix.LagrangeVariant.gll_warped
    return basix.ufl.element("P", SIMPLEX[dim], degree, variant, shape=(dim,))


@dataclass(frozen=True)
class Chunk:
    """Cells that are all straight or all curved; if `frame` is given, also sorted alike."""

    cells: Indices
    curved: bool
    frame: int | None = None


@dataclass(frozen=True)
class Map:
    """The derivatives of the map from the reference cell."""

    jacobian: Array  # (dim, dim, cells, points)
    hessian: Array | None = None  # (dim, dim, dim, cells, points)

    @functools.cached_property
    def det(self) -> Array:
        return np.sum(self.jacobian[:, 0] * self._adjugate[0], axis=0)

    @functools.cached_property
    def inverse(self) -> Array:
        return self._adjugate / self.det

    @functools.cached_property
    def _adjugate(self) -> Array:
        j = self.jacobian
        if len(j) == 2:
            return np.array([[j[1, 1], -j[0, 1]], [-j[1, 0], j[0, 0]]])
        return np.array([np.cross(j[:, i - 2], j[:, i - 1], axis=0) for i in range(3)])

    @functools.cached_property
    def connection(self) -> Array:
        """C with grad u = J (grad U + C U) K / det J, for the Piola map u = J U / det J."""
        assert self.hessian is not None
        bend = np.einsum("ai...,ibc...->acb...", self.inverse, self.hessian)
        return bend - np.einsum("ab,dcd...->acb...", np.eye(len(bend)), bend)

    def measure(self, weights: Array) -> Array:
        """The weights of a rule on the cells."""
        return abs(self.det) * (weights / factorial(len(self.jacobian)))

    def velocity(self, reference: Array) -> Array:
        return times(self.jacobian / self.det, reference)

    def velocity_gradient(self, reference: Array, gradient: Array) -> Array:
        if self.hessian is not None:
            gradient = gradient + np.einsum("acb...,b...->ac...", self.connection, reference)
        return sandwich(self.jacobian / self.det, gradient, self.inverse)

    def stress(self, reference: Array) -> Array:
        """K^T S J^T / det J, the map that keeps traces and normal-tangential components."""
        left = self.inverse.swapaxes(0, 1) / self.det
        return sandwich(left, reference, self.jacobian.swapaxes(0, 1))


def times(matrix: Array, vector: Array) -> Array:
    return np.einsum("ij...,j...->i...", matrix, vector)


def sandwich(left: Array, middle: Array, right: Array) -> Array:
    return np.einsum("ij...,jk...->ik...", np.einsum("ij...,jk...->ik...", left, middle), right)


class Cells:
    """The owned cells of a mesh, and the vertices, ridges and facets that they refer to.

    Making it is collective. With `translations`, the sides that they pair are joined.

    Attributes:
        corners: (cells, dim + 1, dim): the sorted vertices' positions.
        vertices, ridges, facets: For each cell, their numbers in `vertex_halo` and so on.
        frames: For each cell, the row of `orders` that sorts its native vertices.
        straight: The maps of the straight cells with the same vertices.
        curved: Whether each cell is. `shapes` lists the values that it has on any rank.
        sign: That of each cell's det J.
        outward: (cells, sides): 1 where a facet's flux counts out of the cell, and else -1.
        sharing: The number of cells at each facet.
        unglued: The same cells with no sides joined, whose entities have DOLFINx's numbers.
        points: Each vertex's position. One on joined sides has several, of which this is one.
        length: A power of two near the cells' mean size: the unit of the stored operators.
    """

    def __init__(self, mesh: dolfinx.mesh.Mesh, translations: Array | None = None) -> None:
        _check_kind(mesh)
        self.mesh, self.comm = mesh, shared(mesh.comm)
        self.dim = dim = mesh.topology.dim
        self.simplex = Simplex(dim)
        self.count = mesh.topology.index_map(dim).size_local
        self.global_count = mesh.topology.index_map(dim).size_global

        nodes = mesh.geometry.x[:, :dim][mesh.geometry.dofmaps[0]]  # (cells, nodes, dim)
        self.translations = np.zeros((0, dim)) if translations is None else translations
        self._unglued: Cells | None = None
        keys, partners = nodes[:, : dim + 1], None
        if len(self.translations):
            partners = Partners(mesh, self.translations)
            vertex_keys = sorting_keys(mesh, self._halo(0), partners, self.translations)
            keys = vertex_keys[entities.incidence(mesh, dim, 0)]
        order = np.lexsort(keys.transpose(2, 0, 1)[::-1])
        corners = np.take_along_axis(nodes, order[:, :, None], axis=1)
        self.orders = np.array(list(itertools.permutations(range(dim + 1))))
        digits = (dim + 1) ** np.arange(dim, -1, -1)
        frames = np.searchsorted(self.orders @ digits, order @ digits)
        self.frames, self.corners = frames[: self.count], corners[: self.count]
        self._number_entities(order, frames, corners)

        edges = (self.corners[:, 1:] - self.corners[:, :1]).transpose(2, 1, 0)
        self.straight = Map(np.ascontiguousarray(edges[..., None]))
        self._find_curved(nodes[: self.count])
        present = total(self.comm, [np.sum(~self.curved), np.sum(self.curved)])
        self.shapes = [curved for curved in (False, True) if present[int(curved)]]
        self.sign = np.sign(self.straight.det[:, 0])
        self.outward = self.sign[:, None] * self.simplex.outward  # (cells, sides)
        self.volumes = self._measure()
        folded = abs(self.facet_halo.accumulate(self.facets, self.outward)) > 1
        if self.comm.allreduce(folded.any(), op=MPI.LOR):
            raise InputError("The mesh is folded: cells overlap across a facet. Make a new mesh.")
        mean = total(self.comm, self.volumes.sum()) / self.global_count
        self.length = float(2 ** np.floor(np.log2(mean * factorial(dim)) / dim + 0.4))
        low = total(self.comm, self.corners.min(axis=(0, 1), initial=np.inf), MPI.MIN)
        high = total(self.comm, self.corners.max(axis=(0, 1), initial=-np.inf), MPI.MAX)
        self.centre, self.diameter = (low + high) / 2, float(np.linalg.norm(high - low))
        if partners is not None:
            self._glue(partners)

    @property
    def unglued(self) -> "Cells":
        return self._unglued or self

    def _halo(self, dim: int) -> Halo:
        """DOLFINx's entities of that dimension."""
        self.mesh.topology.create_entities(dim)
        numbering = self.mesh.topology.index_map(dim)
        return Halo(self.comm, numbering.size_local, numbering.ghosts, numbering.owners)

    def _number_entities(self, order: Indices, frames: Indices, corners: Array) -> None:
        topology, dim, simplex = self.mesh.topology, self.dim, self.simplex
        halos, lists = {}, {}
        for rank in range(dim):
            halos[rank] = self._halo(rank)
            topology.create_connectivity(dim, rank)
            width = len(simplex.ridges) if rank == dim - 2 else dim + 1
            lists[rank] = topology.connectivity(dim, rank).array.reshape(-1, width)
        native = simplex.ridges.tolist()
        ridge_orders = [[native.index(sorted(o[r])) for r in simplex.ridges] for o in self.orders]
        vertices = np.take_along_axis(lists[0], order, axis=1)
        facets = np.take_along_axis(lists[dim - 1], order, axis=1)
        ridges = np.take_along_axis(lists[dim - 2], np.array(ridge_orders)[frames], axis=1)
        self.vertex_halo, self.ridge_halo, self.facet_halo = (
            halos[0],
            halos[dim - 2],
            halos[dim - 1],
        )
        self.vertices, self.ridges = vertices[: self.count], ridges[: self.count]
        self.facets = facets[: self.count]

        self.points = np.zeros((self.vertex_halo.size, dim))
        self.points[vertices] = corners
        self.facet_vertices: Indices = np.zeros((self.facet_halo.size, dim), dtype=np.int32)
        self.facet_vertices[facets] = vertices[:, simplex.facets]
        self.facet_ridges: Indices = np.zeros((self.facet_halo.size, dim), dtype=np.int32)
        self.facet_ridges[facets] = ridges[:, simplex.facet_ridges]
        self.ridge_vertices: Indices = np.zeros((self.ridge_halo.size, dim - 1), dtype=np.int32)
        self.ridge_vertices[ridges] = vertices[:, simplex.ridges]
        self.sharing = self.facet_halo.accumulate(self.facets)  # the cells at each facet
        with together(self.comm):
            if not np.array_equal(self.points[vertices], corners):
                raise InputError(
                    "The mesh's own topology is periodic. Give a plain mesh, and join its sides "
                    "with `Domain.periodic`."
                )

    def _glue(self, partners: Partners) -> None:
        """Number the entities again, with those on joined sides once."""
        self._unglued = native = copy.copy(self)
        vertices = glue(native.vertex_halo, partners, native.facet_vertices[partners.facets])
        ridges = glue(native.ridge_halo, partners, native.facet_ridges[partners.facets])
        facets = glue(native.facet_halo, partners, partners.facets)
        self._native_ridges, self._native_facets = ridges.native, facets.native
        self.vertex_halo, self.vertices = vertices.halo, vertices.of_native[native.vertices]
        self.ridge_halo, self.ridges = ridges.halo, ridges.of_native[native.ridges]
        self.facet_halo, self.facets = facets.halo, facets.of_native[native.facets]
        self.points = native.points[vertices.native]
        self.facet_vertices = vertices.of_native[native.facet_vertices[facets.native]]
        self.facet_ridges = ridges.of_native[native.facet_ridges[facets.native]]
        self.ridge_vertices = vertices.of_native[native.ridge_vertices[ridges.native]]
        self.sharing = self.facet_halo.accumulate(self.facets)

        meets_itself = (np.diff(np.sort(self.vertices), axis=1) == 0).any(axis=1)
        count, place = entities.first_place(self.comm, self.corners[meets_itself].mean(axis=1))
        if count:
            raise InputError(
                f"{count} cell(s), one at {place}, reach across a whole period. A period needs two "
                "cells or more: use a finer mesh, or refine = 1."
            )

    def facet_corners(self, facets: Indices) -> Array:
        """The positions of some facets' vertices: (facets, dim, dim)."""
        if self._unglued is not None:
            return self._unglued.facet_corners(self._native_facets[facets])
        return self.points[self.facet_vertices[facets]]

    def ridge_ends(self) -> Array:
        """The positions of all ridges' vertices: (ridges, dim - 1, dim)."""
        if self._unglued is not None:
            return self._unglued.ridge_ends()[self._native_ridges]
        return self.points[self.ridge_vertices]

    def _find_curved(self, nodes: Array) -> None:
        """Mark the curved cells, and expand their maps in Legendre polynomials."""
        element = self.mesh.geometry.cmaps[0]
        self.geometry_degree = element.degree
        variant = basix.LagrangeVariant(element.variant)
        lagrange = basix.create_element(
            basix.ElementFamily.P, SIMPLEX[self.dim], element.degree, variant
        )
        points = np.asarray(lagrange.points)
        relative = nodes - nodes[:, :1]
        bulge = abs(relative - points @ relative[:, 1 : self.dim + 1]).max(axis=(1, 2))
        noise = 1e-11 * abs(relative).max(axis=(1, 2)) + 2e-15 * abs(nodes).max(axis=(1, 2))
        self.curved = bulge > noise
        self.curved_place = np.cumsum(self.curved) - 1
        self._expansions = np.zeros((self.dim, int(self.curved.sum()), len(points)))
        for frame in np.unique(self.frames[self.curved]):
            cells = np.flatnonzero(self.curved & (self.frames == frame))
            table = legendre(element.degree, self.from_native(frame, points))[0]
            offsets = (nodes[cells] - self.corners[cells, :1]).transpose(2, 0, 1)
            self._expansions[:, self.curved_place[cells]] = offsets @ np.linalg.inv(table)

    def _measure(self) -> Array:
        points, weights = quadrature(self.dim, self.dim * self.geometry_degree)
        volumes = np.zeros(self.count)
        with together(self.comm):
            for chunk in self.chunks(len(points)):
                geometry = self.map(chunk, points)
                broken = ~np.all(geometry.det * self.sign[chunk.cells, None] > 0, axis=1)
                if broken.any():
                    place = self.corners[chunk.cells[broken][0]].mean(axis=0)
                    raise InputError(f"The cell at {place} is flat or tangled. Make a new mesh.")
                volumes[chunk.cells] = geometry.measure(weights).sum(axis=1)
        return volumes

    def chunks(
        self, width: int, among: Indices | None = None, native: bool = False
    ) -> Iterator[Chunk]:
        """Split cells so that `width` values for each fit a cache; if `native`, by frame too."""
        cells = np.arange(self.count) if among is None else among
        groups = self.curved[cells] + 2 * self.frames[cells] * native
        step = max(CHUNK_VALUES // width, 16)
        for group in np.unique(groups):
            members = cells[groups == group]
            for start in range(0, len(members), step):
                frame = int(group) // 2 if native else None
                yield Chunk(members[start : start + step], bool(group % 2), frame)

    def barycentric_gradients(self) -> Array:
        """Of the straight cells with the same vertices: (cells, vertices, dim)."""
        inverse = self.straight.inverse[..., 0].transpose(2, 0, 1)
        return np.concatenate([-inverse.sum(axis=1, keepdims=True), inverse], axis=1)

    @functools.cached_property
    def heights(self) -> Array:
        """Of those cells, above each side: (cells, sides)."""
        return 1 / np.linalg.norm(self.barycentric_gradients(), axis=2)

    @property
    def side_areas(self) -> Array:
        """Of those cells: (cells, sides)."""
        return abs(self.straight.det) / factorial(self.dim - 1) / self.heights

    @functools.cached_property
    def longest_edges(self) -> Array:
        """The largest distance between two vertices of each cell."""
        start, end = np.triu_indices(self.dim + 1, 1)
        return np.linalg.norm(self.corners[:, end] - self.corners[:, start], axis=2).max(axis=1)

    @property
    def aspect_ratios(self) -> Array:
        """Each cell's longest edge over its least height."""
        return self.longest_edges / self.heights.min(axis=1)

    @functools.cached_property
    def largest_aspect_ratio(self) -> float:
        """Over all ranks. Collective."""
        return self.largest(self.aspect_ratios)[0]

    def largest(self, values: Array) -> tuple[float, str]:
        """The largest of the cells' values on any rank, and that cell's place. Collective."""
        best: tuple[float, list[float]] = -np.inf, []
        if self.count:
            cell = values.argmax()
            best = float(values[cell]), self.corners[cell].mean(axis=0).tolist()
        value, centre = max(self.comm.allgather(best))
        return value, f"({', '.join(f'{x:.6g}' for x in centre)})"

    def laplacians(self) -> Array:
        """The P1 stiffness matrices of those cells, in units of `length`."""
        gradients = self.barycentric_gradients()
        scale = self.volumes * self.length ** (2 - self.dim)
        return scale[:, None, None] * gradients @ gradients.swapaxes(1, 2)

    def from_native(self, frame: int | None, points: Array) -> Array:
        """Reference points of the native frame, in the sorted one."""
        if frame is None:
            return points
        barycentric = np.column_stack([1 - points.sum(axis=1), points])
        return barycentric[:, self.orders[frame, 1:]]

    def frame_vertices(self, frame: int | None) -> Array:
        """The vertices of the native reference cell, in the sorted one: (dim + 1, dim)."""
        return self.from_native(frame, self.simplex.vertices)

    def positions(self, chunk: Chunk, points: Array) -> Array:
        """The images of (points, dim) reference points: (dim, cells, points)."""
        offsets = self._offsets(chunk, points)
        offsets += self.corners[chunk.cells, 0].T[:, :, None]
        return offsets

    def nodes(self, chunk: Chunk, degree: int | None = None) -> Array:
        """The cells as FFCx's kernels take them, in the chunk's frame: (cells, nodes, 3).

        They are those of `coordinate_element` of that degree, by default the least that serves.
        Each cell is moved to the origin, and its lengths are in units of `length`.
        """
        degree = degree or (self.geometry_degree if chunk.curved else 1)
        points = coordinate_element(self.dim, degree).basix_element.points
        offsets = self._offsets(chunk, self.from_native(chunk.frame, points))
        nodes = np.zeros((len(chunk.cells), len(points), 3))
        nodes[:, :, : self.dim] = offsets.transpose(1, 2, 0) / self.length
        return nodes

    def _offsets(self, chunk: Chunk, points: Array) -> Array:
        """`positions` from each cell's first vertex."""
        if chunk.curved:
            table = legendre(self.geometry_degree, points)[0]
            return self._expansions[:, self.curved_place[chunk.cells]] @ table
        return self.straight.jacobian[:, :, chunk.cells, 0].swapaxes(1, 2) @ points.T

    def map(self, chunk: Chunk, points: Array) -> Map:
        """The derivatives of the cells' maps at (points, dim) reference points."""
        if not chunk.curved:
            return Map(np.ascontiguousarray(self.straight.jacobian[:, :, chunk.cells]))
        table = legendre(self.geometry_degree, points, 2)
        unit = np.eye(self.dim, dtype=int)
        second = [[basix.index(*(a + b)) for b in unit] for a in unit]
        expansions = self._expansions[:, None, self.curved_place[chunk.cells]]
        return Map(expansions @ table[1 : self.dim + 1], expansions[:, None] @ table[second])


def _check_kind(mesh: dolfinx.mesh.Mesh) -> None:
    name = mesh.topology.cell_name()
    if name not in ("triangle", "tetrahedron"):
        raise InputError(f"The mesh has {name} cells. Use triangles or tetrahedra.")
    if mesh.geometry.dim != mesh.topology.dim:
        raise InputError(
            "The mesh is a surface in 3D. Give a plane mesh two coordinates (gdim=2), or read it "
            "with streamhhj.read_mesh."
        )
    if mesh.geometry.x.dtype != np.float64:
        raise InputError("The mesh has single-precision coordinates. Make it with numpy.float64.")
