"""A rank's cells, with their vertices sorted by position, and their maps from the reference cell.

Two cells that sort their vertices by one rule see a shared facet or edge alike, so no basis needs
an orientation. The rule uses the coordinates alone, so it does not depend on the partition.
DOLFINx's own order of a cell's vertices is its *native* frame.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from math import factorial

import basix
import basix.ufl
import dolfinx
import numpy as np
from mpi4py import MPI

from streamhhj.discretisation.basis import SIMPLEX, Array, Indices, legendre, quadrature
from streamhhj.discretisation.geometry import Map
from streamhhj.discretisation.numbering import Numbering
from streamhhj.errors import InputError
from streamhhj.mesh import entities
from streamhhj.mesh.partners import Partners
from streamhhj.parallel import together, total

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


class Cells(Numbering):
    """The owned cells of a mesh, with their shapes.

    Making it is collective. With `translations`, the sides that they pair are joined.

    Attributes:
        straight: The maps of the straight cells with the same vertices.
        curved: Whether each cell is. `shapes` lists the values that it has on any rank.
        sign: That of each cell's det J.
        outward: (cells, sides): 1 where a facet's flux counts out of the cell, and else -1.
        length: A power of two near the cells' mean size: the unit of the stored operators.
    """

    def __init__(self, mesh: dolfinx.mesh.Mesh, translations: Array | None = None) -> None:
        _check_kind(mesh)
        dim = mesh.topology.dim
        self.translations = np.zeros((0, dim)) if translations is None else translations
        partners = Partners(mesh, self.translations) if len(self.translations) else None
        super().__init__(mesh, self.translations, partners)

        edges = (self.corners[:, 1:] - self.corners[:, :1]).transpose(2, 1, 0)
        self.straight = Map(np.ascontiguousarray(edges[..., None]))
        self._find_curved(entities.cell_nodes(mesh))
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
            self._join(partners)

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

    def map(self, chunk: Chunk, points: Array, unit: float = 1.0) -> Map:
        """The derivatives of the cells' maps at (points, dim) reference points, in that unit."""
        jacobians = self.jacobians(chunk, points, unit)
        if not chunk.curved:
            return Map(jacobians)
        steps = np.eye(self.dim, dtype=int)
        second = [[basix.index(*(a + b)) for b in steps] for a in steps]
        table = legendre(self.geometry_degree, points, 2)[second] / unit
        return Map(
            jacobians, self._expansions[:, None, None, self.curved_place[chunk.cells]] @ table
        )

    def jacobians(self, chunk: Chunk, points: Array, unit: float = 1.0) -> Array:
        """The first derivatives alone: (dim, dim, cells, points)."""
        if not chunk.curved:
            return np.ascontiguousarray(self.straight.jacobian[:, :, chunk.cells] / unit)
        table = legendre(self.geometry_degree, points, 1)[1:] / unit
        return self._expansions[:, None, self.curved_place[chunk.cells]] @ table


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
