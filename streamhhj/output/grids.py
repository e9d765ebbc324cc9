"""A flow as grids of VTK's Lagrange cells: the exact one, the joined one, and the boundary.

VTK finds the cell round a point by walking across shared nodes, and takes curved cells for a few
flat ones. So the filters that look for points (Stream Tracer, Probe, Plot Over Line) need the
joined grid, whose cells share their nodes and have straight sides.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import basix
import basix.ufl
import numpy as np
from dolfinx import fem, la
from dolfinx.cpp.io import perm_vtk
from dolfinx.mesh import CellType
from mpi4py import MPI

from streamhhj.output.sampling import (
    Array,
    Geometry,
    Indices,
    SampledFunction,
    Solution,
    determinant,
    interpolated,
    solved,
)
from streamhhj.solution.lattices import barycentric, lattice, nearest_node, subdivision

_CELLS = {1: CellType.interval, 2: CellType.triangle, 3: CellType.tetrahedron}
_VTK_TYPES = {1: 68, 2: 69, 3: 71}
_SHEAR = "wall_shear_stress"
_LARGEST_SHIFT = 0.1  # of a node, in reference coordinates, that the fields are followed over


@dataclass(frozen=True)
class VtkGrid:
    """One rank's part. Vectors have 3 components and tensors 9, in 2D too."""

    cell_type: int
    points: Array  # (points, 3)
    cells: Indices  # (cells, nodes)
    point_data: dict[str, Array]  # each (points, components)
    cell_data: dict[str, np.ndarray] = field(default_factory=dict)  # each (cells, 1)
    texts: dict[str, Sequence[str]] = field(default_factory=dict)  # the same on all ranks

    def with_points(self, rows: Indices | slice, cells: Indices) -> "VtkGrid":
        data = {name: values[rows] for name, values in self.point_data.items()}
        return replace(self, points=self.points[rows], cells=cells, point_data=data)


def exact_grid(flow: Solution) -> VtkGrid:
    """No two cells share a node, so the jumps are kept. Collective.

    On straight cells VTK interpolates the very polynomials that were computed. On curved cells the
    velocity is rational, and is exact at the nodes.
    """
    fields, geometry = _fields(flow), Geometry(flow.domain.mesh)
    degree = max(geometry.degree, *(each.degree for each in fields.values()))
    nodes = lattice(geometry.dim, degree)[None]
    size = geometry.count, nodes.shape[1]
    points = np.zeros((*size, geometry.dim))
    values = {name: np.zeros((*size, each.size)) for name, each in fields.items()}
    for cells in geometry.chunks():
        points[cells] = geometry.position(cells, nodes)
        for name, each in fields.items():
            values[name][cells] = each(cells, nodes)
    upright, mirrored = (_vtk_order(geometry.dim, degree, flip) for flip in (False, True))
    local = np.where(_is_inverted(geometry)[:, None], mirrored, upright)
    return VtkGrid(
        _VTK_TYPES[geometry.dim],
        _padded(points),
        local + size[1] * np.arange(geometry.count)[:, None],
        {name: _padded(each) for name, each in values.items()},
        _cell_data(flow, geometry, parts=1),
    )


def wall_grid(flow: Solution) -> VtkGrid:
    """The boundary's facets, facing out of the fluid, and sharing no nodes. Collective."""
    walls = flow.boundary_fields
    count, nodes, dim = walls.x.shape
    edges = walls.x[:, 1:dim] - walls.x[:, :1]
    frame = np.concatenate([walls.normal.mean(axis=1, keepdims=True), edges], axis=1)
    upright, mirrored = (_vtk_order(dim - 1, walls.degree, flip) for flip in (False, True))
    local = np.where(determinant(frame)[:, None] < 0, mirrored, upright)
    return VtkGrid(
        _VTK_TYPES[dim - 1],
        _padded(walls.x),
        local + nodes * np.arange(count)[:, None],
        {_SHEAR: _padded(walls.shear), "pressure": walls.pressure.reshape(-1, 1)},
        {
            "boundary": walls.boundary.astype(np.int32)[:, None],
            "is_wall": walls.is_wall.astype(np.uint8)[:, None],
        },
        {"boundary_names": walls.names},
    )


class JoinedGrid:
    """Cells that share their nodes, with the mean of the cells' values at each. Collective.

    Each cell of a curved mesh becomes 2^dim straight ones, whose vertices lie on the true geometry.
    """

    def __init__(self, flow: Solution) -> None:
        mesh, fields = flow.domain.mesh, _fields(flow)
        self._geometry = geometry = Geometry(mesh)
        self._parts = 2 if _is_curved(geometry) else 1
        degree = max(each.degree for each in fields.values())
        degree = degree if self._parts == 1 else 1 + degree // 2
        self._nodes = lattice(geometry.dim, self._parts * degree)
        self._straighten, upright, mirrored = _small_cells(geometry.dim, self._parts, degree)

        variant = basix.LagrangeVariant.equispaced
        element = basix.ufl.element("P", mesh.basix_cell(), self._parts * degree, variant)
        self._dofmap = fem.functionspace(mesh, element).dofmap
        shear = self._wall_means(flow, fields.pop(_SHEAR))
        means = self._means(list(fields.values()))
        ends = np.cumsum([geometry.dim, *(each.size for each in fields.values())])
        points, *values = np.split(means, ends[:-1], axis=1)
        data = dict(zip(fields, values, strict=True)) | {_SHEAR: shear}

        dofs = self._dofmap.list[: geometry.count]
        cells = np.where(_is_inverted(geometry)[:, None, None], dofs[:, mirrored], dofs[:, upright])
        self._grid = VtkGrid(
            _VTK_TYPES[geometry.dim],
            _padded(points),
            cells.reshape(-1, upright.shape[1]),
            {name: _padded(each) for name, each in data.items()},
            _cell_data(flow, geometry, len(upright)),
        )

    def alone(self) -> VtkGrid:
        """This rank's cells, as a grid of their own."""
        used, cells = np.unique(self._grid.cells, return_inverse=True)
        return self._grid.with_points(used, cells.reshape(self._grid.cells.shape))

    def share(self) -> VtkGrid:
        """This rank's cells and nodes, of one grid whose nodes are numbered rank after rank."""
        numbering, cells = self._dofmap.index_map, self._grid.cells
        numbers = numbering.local_to_global(cells.ravel()).reshape(cells.shape)
        return self._grid.with_points(slice(numbering.size_local), numbers)

    def _means(self, fields: list[SampledFunction]) -> Array:
        """(nodes, dim + components of all fields): the position, and then the fields."""
        geometry, nodes = self._geometry, self._nodes[None]
        sums = self._sums(geometry.dim + sum(each.size for each in fields))
        for cells in geometry.chunks(1024):
            x = geometry.position(cells, nodes)
            if self._parts == 1:
                values = [x, *(each(cells, nodes) for each in fields)]
            else:
                straight = self._straighten @ x
                shift = solved(geometry.jacobian(cells, nodes), straight - x)
                # A boundary layer's cell may be thinner than its bulge. Its values stay with it.
                shift[~(np.abs(shift).max(axis=(1, 2)) < _LARGEST_SHIFT)] = 0
                values = [straight, interpolated(fields, cells, nodes + shift)]
            self._add(sums, cells, np.concatenate(values, axis=-1), 1.0)
        return self._mean(sums)

    def _wall_means(self, flow: Solution, shear: SampledFunction) -> Array:
        """(nodes, dim): the mean over the walls' facets at each node, and zero off the walls."""
        walls, sums = flow.boundary_fields, self._sums(shear.size)
        cells, sides = walls.cells[walls.is_wall], walls.sides[walls.is_wall]
        on_side = barycentric(self._nodes).T < 1e-9  # (sides, nodes)
        if len(cells):
            self._add(sums, cells, shear(cells, self._nodes[None]), on_side[sides, :, None])
        return self._mean(sums)

    def _sums(self, components: int) -> la.Vector:
        """For each node, the weighted sums of the components, and then the sum of the weights."""
        return la.vector(self._dofmap.index_map, components + 1)

    def _add(
        self, sums: la.Vector, cells: Indices, values: Array, weights: np.ndarray | float
    ) -> None:
        terms = weights * np.concatenate([values, np.ones_like(values[..., :1])], axis=-1)
        first = sums.block_size * self._dofmap.list[cells].astype(np.int64)
        entries = first[..., None] + np.arange(sums.block_size)
        np.add.at(sums.array, entries.ravel(), terms.ravel())

    @staticmethod
    def _mean(sums: la.Vector) -> Array:
        sums.scatter_reverse(la.InsertMode.add)
        sums.scatter_forward()
        rows = sums.array.reshape(-1, sums.block_size)
        return rows[:, :-1] / np.maximum(rows[:, -1:], 1)


def _fields(flow: Solution) -> dict[str, SampledFunction]:
    names = ["velocity", "pressure", "stress", "vorticity", _SHEAR]
    names += ["stream_function"] * (flow.domain.mesh.topology.dim == 2)
    return {name: SampledFunction(getattr(flow, name)) for name in names}


def _cell_data(flow: Solution, geometry: Geometry, parts: int) -> dict[str, np.ndarray]:
    """Each cell's share of the error estimate, for a grid that cuts it into that many parts."""
    estimate = flow.cell_error_estimate
    dofs = estimate.function_space.dofmap.list[: geometry.count, 0]
    shares = estimate.x.array[dofs] / np.sqrt(parts)  # so that the squares keep their sum
    return {"error_estimate": shares.repeat(parts)[:, None]}


def _is_inverted(geometry: Geometry) -> np.ndarray:
    """(cells,): where det J < 0. Unless mirrored, those count negatively in VTK's integrals."""
    vertices = geometry.nodes(np.arange(geometry.count))[:, : geometry.dim + 1]
    return determinant(vertices[:, 1:] - vertices[:, :1]) < 0


def _is_curved(geometry: Geometry) -> bool:
    """Whether any cell of any rank is."""
    nodes = geometry.nodes(np.arange(geometry.count))
    nodes = nodes - nodes[:, :1]
    straight = np.asarray(geometry.element.points) @ nodes[:, 1 : geometry.dim + 1]
    bulge, size = (np.abs(each).max(axis=(1, 2), initial=0) for each in (nodes - straight, nodes))
    return geometry.comm.allreduce(bool((bulge > 1e-8 * size).any()), op=MPI.LOR)


def _vtk_order(dim: int, degree: int, mirrored: bool) -> Indices:
    """For each node of VTK's cell, its number in `lattice`; if `mirrored`, of its mirror image."""
    nodes = lattice(dim, degree)
    nodes = nodes[np.argsort(perm_vtk(_CELLS[dim], len(nodes)))]
    if mirrored:
        nodes[:, 0] = 1 - nodes.sum(axis=1)
    return nearest_node(degree, nodes)


def _small_cells(dim: int, parts: int, degree: int) -> tuple[Array, Indices, Indices]:
    """Divide a cell into cells of that degree, on the lattice of degree `parts * degree`.

    Returns:
        The matrix that takes the lattice's positions to those with the small cells straight; and
        the small cells' nodes (cells, nodes) in VTK's order, upright and mirrored.
    """
    vertices, weights = subdivision(dim, parts), barycentric(lattice(dim, degree))
    cells = nearest_node(parts * degree, weights @ vertices)
    straighten = np.zeros((cells.max() + 1,) * 2)
    for nodes in cells:
        straighten[np.ix_(nodes, nodes[: dim + 1])] = weights
    upright, mirrored = (cells[:, _vtk_order(dim, degree, flip)] for flip in (False, True))
    return straighten, upright, mirrored


def _padded(values: Array) -> Array:
    """(points, components); plane vectors and tensors get zeros, as VTK's are always 3D."""
    values = values.reshape(-1, values.shape[-1])
    if values.shape[1] == 2:
        return np.pad(values, [(0, 0), (0, 1)])
    if values.shape[1] == 4:
        return np.pad(values.reshape(-1, 2, 2), [(0, 0), (0, 1), (0, 1)]).reshape(-1, 9)
    return values
