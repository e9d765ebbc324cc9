"""The correction between the smoothing steps: from continuous P1 potentials, and from the cycles.

A potential gives psi on the ridges, and so fluxes; `low_order` makes a velocity of those.

In 3D a vertex has four unknowns: a vector potential, and on walls a scalar chi whose gradient is
taken from it. A potential need then only be a surface gradient on the walls, not zero, which porous
media depend on.

Smooth cycle fields are nearly orthogonal in energy to the potentials, so each has a solver of its
own and the two corrections add. Only in 2D, where the potentials are factorised, do the rough
cycles along the trees serve: they join that factorisation.
"""

import numpy as np
from petsc4py import PETSc
from scipy import sparse as sp

from streamhhj.discretisation.basis import Array
from streamhhj.discretisation.cycle_fields import CycleFields
from streamhhj.discretisation.matrices import CellMatrices
from streamhhj.discretisation.space import StreamSpace
from streamhhj.solver import factorisation
from streamhhj.solver.block_matrix import BlockMatrix, Layout
from streamhhj.solver.low_order import Energy, LowOrder, averages
from streamhhj.solver.multigrid import multigrid
from streamhhj.solver.network import Network, factorised
from streamhhj.solver.options import Options, solve_array

SMALLEST_MULTIGRID = 500  # vertices; fewer make no useful coarse level
PENALTY = 1e7


class Auxiliary:
    """The correction. `ksp` is the potentials' solver."""

    def __init__(self, space: StreamSpace, matrices: CellMatrices, options: Options) -> None:
        self.space = space
        dim, fields = space.cells.dim, space.cycle_fields
        self._width = 4 if dim == 3 else 1
        self._to_ridges = _line_integrals(space)
        average = averages(space, options)
        self._low_order = LowOrder(space, average)
        # Constant velocities overstate the energy of a smooth flow, the more so at high degree.
        self._boost = 2.0 if space.basis.degree == 2 else 2.5

        energy = Energy(space, matrices, average)
        self._cycle_ksp = None
        if fields.count and dim == 3:
            self._cycle_ksp = _cycle_solver(fields, energy, options)
        matrix = self._matrix(energy)
        del energy, average
        self.ksp = _solver(space, matrix, options)

    def _matrix(self, energy: Energy) -> BlockMatrix:
        """The Galerkin matrix of the potentials, and of the cycles if they have no solver."""
        space, vertices = self.space, self.space.cells.vertex_halo
        fluxes, numbers = space.curl @ self._to_ridges, vertices.numbers
        joined = self._cycle_ksp is None and space.cycle_fields.count > 0
        layout = Layout.of(space.comm, vertices.owned + joined * space.own_cycles)
        if joined:
            own = np.split(layout.first + np.arange(layout.owned), [vertices.owned])
            numbers = np.append(vertices.extended(own[0]), space.cycle_fields.halo.extended(own[1]))
            fluxes = sp.hstack([fluxes, space.cycle_fields.matrix], format="csr")
        matrix = energy.project(fluxes, layout, numbers, self._width)
        return matrix.shifted(1e-9 * (space.cells.dim == 3), mean=True)

    def correct(self, residual: Array, x: Array) -> None:
        """Add the auxiliary solution for a residual to x. Both are stream vectors."""
        space, vertices, fields = self.space, self.space.cells.vertex_halo, self.space.cycle_fields
        blocks, ridges, cycles = space.split(residual)
        flux_load = self._low_order.flux_load(blocks)
        ridge_load = space.curl_transpose @ flux_load
        ridge_load[: len(ridges)] += ridges
        load = (self._to_ridges.T @ ridge_load).reshape(-1, self._width)
        vertices.deliver(load[vertices.owned :], load)

        potentials, strengths = self._solve(load[: vertices.owned], cycles + fields.load(flux_load))

        psi = self._to_ridges @ vertices.extended(potentials.reshape(-1, self._width)).ravel()
        flux = space.curl @ psi
        fields.add_fluxes(strengths, flux)
        x_blocks, x_ridges, x_cycles = space.split(x)
        self._low_order.add_tangential(flux, x_blocks)
        x_ridges += psi[: len(x_ridges)]
        x_cycles += strengths

    def _solve(self, load: Array, cycle_load: Array) -> tuple[Array, Array]:
        """The owned potentials and strengths, for the loads on them."""
        if self._cycle_ksp is None:
            both = self._boost * solve_array(self.ksp, np.append(load, cycle_load))
            return both[: load.size], both[load.size :]
        balanced = self.space.cycle_fields.balanced
        strengths = balanced(solve_array(self._cycle_ksp, balanced(cycle_load)))
        return self._boost * solve_array(self.ksp, load), self._boost * strengths


def _cycle_solver(fields: CycleFields, energy: Energy, options: Options) -> PETSc.KSP:
    """The factorised Galerkin matrix of the fields.

    On a network, a penalty on each node's imbalance keeps the solution near the divergence-free
    strengths. It is in proportion to the energy of the node's widest links.
    """
    halo = fields.halo
    layout = Layout.of(halo.comm, halo.owned)
    matrix = energy.project(fields.matrix, layout, halo.numbers, 1).shifted(1e-14).to_petsc()
    if isinstance(fields, Network):
        weighted = fields.incidence.copy()
        weighted.diagonalScale(R=_inverse_root(matrix.getDiagonal()))
        conductance = weighted.matTransposeMult(weighted).getDiagonal()
        weighted = fields.incidence.copy()
        weighted.diagonalScale(L=_inverse_root(conductance))
        matrix.axpy(PENALTY, weighted.transposeMatMult(weighted))
    return factorised(matrix, "darcy_cycles_", options)


def _inverse_root(vector: PETSc.Vec) -> PETSc.Vec:
    vector.sqrtabs()
    vector.reciprocal()
    return vector


def _solver(space: StreamSpace, matrix: BlockMatrix, options: Options) -> PETSc.KSP:
    if space.cells.dim == 3 and matrix.row_layout.bounds[-1] >= SMALLEST_MULTIGRID:
        return multigrid(space.cells, matrix, 2 if space.basis.degree == 2 else 3, options)
    return options.ksp(
        "auxiliary_", matrix.to_petsc(definite=True), factorisation.cholesky(space.comm)
    )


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
