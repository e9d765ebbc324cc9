"""The auxiliary space: continuous P1 potentials, and the cycles.

A potential gives psi on the ridges, and so fluxes; the fluxes give a constant velocity in each
cell, whose average over two cells is the facet velocity. All higher moments are zero.

In 3D a vertex has four unknowns: a vector potential, and on walls a scalar chi whose gradient is
taken from it. A potential need then only be a surface gradient on the walls, not zero, which porous
media depend on. Multigrid solves for these; the cycles, which are smooth in 3D, have a small dense
block of their own. In 2D one factorisation covers both.
"""

import numpy as np
from petsc4py import PETSc
from scipy import sparse as sp

from streamhhj.discretisation.basis import Array
from streamhhj.discretisation.matrices import CellMatrices
from streamhhj.discretisation.space import StreamSpace
from streamhhj.parallel import total
from streamhhj.solver.block_matrix import BlockMatrix, Layout
from streamhhj.solver.multigrid import multigrid
from streamhhj.solver.options import CHOLESKY, Options, solve_array

SMALLEST_MULTIGRID = 500  # vertices; fewer make no useful coarse level


class Auxiliary:
    def __init__(self, space: StreamSpace, matrices: CellMatrices, options: Options) -> None:
        self.space = space
        cells, basis, comm = space.cells, space.basis, space.comm
        dim, facets = cells.dim, cells.facet_halo
        self._width = 4 if dim == 3 else 1
        # A facet's *low* unknowns are its flux and its mean tangential velocities.
        low = np.column_stack([basis.normal[:, 0], basis.tangential[:, :, 0]])
        self._slots = low[0, 1:] - basis.bubbles
        self._to_ridges = _line_integrals(space)
        average = _averages(space)
        self._to_facets = average[np.arange(average.shape[0]) % dim > 0]
        self._from_facets, self._from_ridges = self._to_facets.T.tocsr(), self._to_ridges.T.tocsr()

        self._joined = space.own_cycles if dim == 2 else 0
        blocks = matrices.dense(low.ravel())
        self.ksp = _solver(space, self._matrix(average, blocks), options)
        # Constant velocities overstate the energy of a smooth flow, the more so at high degree.
        self._boost = 2.0 if basis.degree == 2 else 2.5

        self._cycle_inverse = None
        if space.smooth_cycles is not None:
            shape = facets.size, dim, space.cycles.count
            fields = facets.sum((average @ space.smooth_cycles).reshape(shape))
            energy = np.zeros((space.cycles.count,) * 2)
            for chunk in cells.chunks(space.cycles.count):
                values = fields[cells.facets[chunk.cells]].reshape(len(chunk.cells), low.size, -1)
                energy += np.tensordot(values, blocks[chunk.cells] @ values, ((0, 1), (0, 1)))
            self._cycle_inverse = np.linalg.inv(total(comm, energy))

    def _matrix(self, average: sp.csr_array, blocks: Array) -> BlockMatrix:
        """The cells' `blocks` on the low unknowns, projected to the potentials and 2D cycles."""
        space, cells, comm = self.space, self.space.cells, self.space.comm
        dim, vertices, facets = cells.dim, cells.vertex_halo, cells.facet_halo
        flux, columns = space.curl @ self._to_ridges, vertices.numbers
        if dim == 2 and space.cycles.count:
            first = comm.bcast(vertices.owned)
            columns = columns + space.cycles.count * (columns >= first)
            columns = np.concatenate([columns, first + np.arange(space.cycles.count)])
            flux = sp.hstack([flux, space.cycles.fluxes], format="csr")
        layouts = Layout.of(comm, facets.owned), Layout.of(comm, vertices.owned + self._joined)
        share = (average @ flux).tobsr((dim, self._width))
        prolongation = BlockMatrix.from_scipy(layouts, facets.numbers, columns, share)
        numbers = facets.numbers[cells.facets]
        pairs = blocks.reshape(-1, dim + 1, dim, dim + 1, dim).swapaxes(2, 3)
        entries = numbers[:, :, None], numbers[:, None], pairs
        fine = BlockMatrix.from_entries((layouts[0], layouts[0]), *entries)
        return fine.project(prolongation).shifted(1e-9 * (dim == 3), mean=True)

    def correct(self, residual: Array, x: Array) -> None:
        """Add the auxiliary solution for a residual to x."""
        space, cells = self.space, self.space.cells
        vertices, facets = cells.vertex_halo, cells.facet_halo
        blocks, ridges, cycles = space.split(residual)
        flux_load = self._from_facets @ facets.extended(blocks[:, self._slots]).ravel()
        ridge_load = space.curl_transpose @ flux_load
        ridge_load[: len(ridges)] += ridges
        load = (self._from_ridges @ ridge_load).reshape(-1, self._width)
        vertices.deliver(load[vertices.owned :], load)
        if space.cycles.count:
            cycles = cycles + total(space.comm, space.cycle_fluxes.T @ flux_load)[: len(cycles)]

        count = self._width * vertices.owned
        solution = solve_array(self.ksp, np.append(load[: vertices.owned], cycles[: self._joined]))
        solution *= self._boost
        strengths = solution[count:]
        if self._cycle_inverse is not None and len(cycles):
            strengths = self._boost * self._cycle_inverse @ cycles

        psi = self._to_ridges @ vertices.extended(solution[:count].reshape(-1, self._width)).ravel()
        flux = space.curl @ psi
        if space.cycles.count:
            flux += space.cycle_fluxes @ space.comm.bcast(strengths)
        tangential = (self._to_facets @ flux).reshape(-1, len(self._slots))
        facets.deliver(tangential[facets.owned :], tangential)
        x_blocks, x_ridges, x_cycles = space.split(x)
        x_blocks[:, self._slots] += tangential[: facets.owned]
        x_ridges += psi[: len(x_ridges)]
        x_cycles += strengths


def _solver(space: StreamSpace, matrix: BlockMatrix, options: Options) -> PETSc.KSP:
    if space.cells.dim == 3 and matrix.row_layout.bounds[-1] >= SMALLEST_MULTIGRID:
        return multigrid(space.cells, matrix, 2 if space.basis.degree == 2 else 3, options)
    return options.ksp("auxiliary_", matrix.to_petsc(definite=True), CHOLESKY)


def _line_integrals(space: StreamSpace) -> sp.csr_array:
    """From the potentials at the vertices to psi on the free ridges."""
    cells = space.cells
    if cells.dim == 2:
        return sp.diags_array(1.0 * space.free_ridges, format="csr")
    ends = cells.ridge_vertices
    halves = np.diff(cells.points[ends], axis=1) / (2 * cells.length)
    on_wall = cells.vertex_halo.accumulate(ends[~space.free_ridges]) > 0
    differences = on_wall[ends] * np.array([1.0, -1.0])
    values = np.dstack([np.tile(halves, (1, 2, 1)), differences]) * space.free_ridges[:, None, None]
    columns = 4 * ends[:, :, None] + np.arange(4, dtype=np.int32)
    starts = 8 * np.arange(len(ends) + 1, dtype=np.int32)
    shape = len(ends), 4 * cells.vertex_halo.size
    matrix = sp.csr_array((values.ravel(), columns.ravel(), starts), shape=shape)
    matrix.eliminate_zeros()
    return matrix


def _averages(space: StreamSpace) -> sp.csr_array:
    """This rank's share of the map from fluxes to the facets' low unknowns."""
    cells, basis, dim = space.cells, space.basis, space.cells.dim
    geometry = cells.straight
    jacobian = geometry.jacobian[..., 0].transpose(2, 0, 1) / cells.length
    det = geometry.det[:, 0] / cells.length**dim
    velocities = jacobian @ basis.velocity[basis.normal[:, 0], :, 0].T / det[:, None, None]
    edges = jacobian[:, None] @ basis.simplex.tangents  # (cells, sides, dim, dim - 1)
    across = edges.swapaxes(2, 3)
    values = np.zeros((cells.count, basis.sides, dim, basis.sides))
    values[:, :, 0] = np.eye(basis.sides)
    values[:, :, 1:] = np.linalg.solve(across @ edges, across @ velocities[:, None])
    values[:, :, 1:] *= space.free_blocks[cells.facets, -1, None, None]
    # The nearer cell centre counts for more.
    nearness = np.repeat(abs(det[:, None]) ** -1, basis.sides, axis=1)
    weights = nearness / cells.facet_halo.accumulate(cells.facets, nearness)[cells.facets]
    values *= weights[:, :, None, None]
    rows = dim * cells.facets[:, :, None, None] + np.arange(dim, dtype=np.int32)[:, None]
    rows, columns = np.broadcast_arrays(rows, cells.facets[:, None, None])
    kept = values != 0
    shape = dim * cells.facet_halo.size, cells.facet_halo.size
    return sp.csr_array((values[kept], (rows[kept], columns[kept])), shape=shape)
