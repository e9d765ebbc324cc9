"""The correction between the smoothing steps: from continuous P1 potentials, and from the cycles.

A potential gives psi on the ridges, and so fluxes; `low_order` makes a velocity of those.

In 3D a vertex has four unknowns: a vector potential, and on walls a scalar chi whose gradient is
taken from it. A potential need then only be a surface gradient on the walls, not zero, which porous
media depend on.

Smooth cycle fields are nearly orthogonal in energy to the potentials, so each has a solver of its
own and the two corrections add. Only in 2D, where the potentials are factorised, do the rough
cycles along the trees serve: they join that factorisation.
"""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc
from scipy import sparse as sp

from streamhhj.discretisation.basis import Array
from streamhhj.discretisation.cycle_fields import CycleFields
from streamhhj.discretisation.matrices import CellMatrices
from streamhhj.discretisation.space import StreamSpace
from streamhhj.solver import factorisation
from streamhhj.solver.block_matrix import BlockMatrix, Layout
from streamhhj.solver.linear_moments import LinearMoments
from streamhhj.solver.low_order import Energy, LowOrder, averages
from streamhhj.solver.multigrid import multigrid
from streamhhj.solver.network import Network, factorised
from streamhhj.solver.options import Options, solve_array

# In vertices. In 3D fewer make no useful coarse level, and in 2D fewer are quicker to factorise.
SMALLEST_MULTIGRID = {2: 500_000, 3: 500}
BOOST = 2.0  # the potentials' matrix overstates the energy of a smooth flow
MOST_JOINED_CYCLES = 500  # their block of the factors is dense
KERNEL_SHIFT = 1e-9  # in 3D, some potentials are gradients and give no velocity
PENALTY = 1e7  # on a network's imbalance, relative to its energy


def needs_smooth_cycles(space: StreamSpace) -> bool:
    """Whether `Auxiliary` needs the space `with_cycles` from `Darcy`. Collective."""
    joined = space.cells.dim == 2 and space.cycles.count <= MOST_JOINED_CYCLES
    return space.cycles.count > 0 and (_uses_multigrid(space) or not joined)


def _uses_multigrid(space: StreamSpace) -> bool:
    vertices = space.comm.allreduce(space.cells.vertex_halo.owned)
    return bool(vertices >= SMALLEST_MULTIGRID[space.cells.dim])


class Correction:
    """The correction for any matrix, once it is `set_up`. All methods are collective.

    Attributes:
        ksp: The potentials' solver.
    """

    def __init__(self, space: StreamSpace, low_order: LowOrder) -> None:
        self.space, self.low_order = space, low_order
        self._width = 4 if space.cells.dim == 3 else 1
        self._to_ridges = _line_integrals(space)
        self._cycle_ksp: PETSc.KSP | None = None

    def set_up(
        self,
        energy: Energy,
        solver: Callable[[BlockMatrix], PETSc.KSP],
        options: Options,
        cycle_energy: Callable[[], Energy] | None = None,
    ) -> None:
        """Project the energy, and give its matrix to `solver`. This may be repeated.

        Smooth cycles need a symmetric matrix, which `cycle_energy` makes if `energy` is none.
        """
        if self.space.cycle_fields.count and needs_smooth_cycles(self.space):
            symmetric = energy if cycle_energy is None else cycle_energy()
            self._cycle_ksp = _cycle_solver(self.space.cycle_fields, symmetric, options)
            del symmetric
        matrix = self._matrix(energy)
        del energy
        self.ksp = solver(matrix)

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
        return matrix.shifted(KERNEL_SHIFT * (space.cells.dim == 3), mean=True)

    def correct(self, residual: Array, x: Array) -> None:
        """Add the auxiliary solution for a residual to x. Both are stream vectors."""
        self.prolong(*self._solve(*self.restrict(residual)), x)

    def restrict(self, residual: Array) -> tuple[Array, Array]:
        """A stream vector's loads on the owned potentials and cycles."""
        blocks, ridges, cycles = self.space.split(residual)
        flux_load = self.low_order.on_fluxes(self.low_order.low_load(blocks))
        cycle_load = cycles + self.space.cycle_fields.load(flux_load)
        return self.potential_load(flux_load, ridges), cycle_load

    def potential_load(self, flux_load: Array, ridges: Array) -> Array:
        """That of this rank's share of a load on the fluxes, and of one on the owned ridges."""
        vertices = self.space.cells.vertex_halo
        ridge_load = self.space.curl_transpose @ flux_load
        ridge_load[: len(ridges)] += ridges
        load = (self._to_ridges.T @ ridge_load).reshape(-1, self._width)
        vertices.deliver(load[vertices.owned :], load)
        return load[: vertices.owned]

    def prolong(self, potentials: Array, strengths: Array, x: Array) -> None:
        """The transpose of `restrict`, added to the stream vector x."""
        space, vertices = self.space, self.space.cells.vertex_halo
        psi = self._to_ridges @ vertices.extended(potentials.reshape(-1, self._width)).ravel()
        flux = space.curl @ psi
        space.cycle_fields.add_fluxes(strengths, flux)
        x_blocks, x_ridges, x_cycles = space.split(x)
        self.low_order.add_rest(self.low_order.low(flux), x_blocks)
        x_ridges += psi[: len(x_ridges)]
        x_cycles += strengths

    def _solve(self, load: Array, cycle_load: Array) -> tuple[Array, Array]:
        """The owned potentials and strengths, for the loads on them."""
        if self._cycle_ksp is None:
            both = BOOST * solve_array(self.ksp, np.append(load, cycle_load))
            return both[: load.size], both[load.size :]
        balanced = self.space.cycle_fields.balanced
        strengths = balanced(solve_array(self._cycle_ksp, balanced(cycle_load)))
        return BOOST * solve_array(self.ksp, load), BOOST * strengths


class Auxiliary(Correction):
    """The correction for symmetric cell matrices."""

    def __init__(self, space: StreamSpace, matrices: CellMatrices, options: Options) -> None:
        # In 3D the smoother limits the convergence, and a closer energy gains nothing.
        moments = LinearMoments(space, matrices, with_energies=space.cells.dim == 2)
        average = averages(space, options)
        super().__init__(space, LowOrder(space, average, moments))
        self.set_up(
            Energy.of_cells(space, matrices, average, moments.take_least_energies()),
            lambda matrix: _solver(space, matrix, options),
            options,
        )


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
    if _uses_multigrid(space):
        least_cycles = 2 if space.cells.dim == 3 and space.basis.degree == 2 else 3
        return multigrid(space.cells, matrix, least_cycles, options)
    return options.ksp(
        "auxiliary_", matrix.to_petsc(definite=True), factorisation.cholesky(space.comm)
    )


def _line_integrals(space: StreamSpace) -> sp.csr_array:
    """From the potentials at the vertices to psi on the free ridges."""
    cells = space.cells
    if cells.dim == 2:
        return sp.diags_array(1.0 * space.free_ridges, format="csr")
    ends = cells.ridge_vertices
    halves = np.diff(cells.ridge_ends(), axis=1) / (2 * cells.length)
    on_wall = cells.vertex_halo.accumulate(ends[~space.free_ridges]) > 0
    differences = on_wall[ends] * np.array([1.0, -1.0])
    values = np.dstack([np.tile(halves, (1, 2, 1)), differences]) * space.free_ridges[:, None, None]
    columns = 4 * ends[:, :, None] + np.arange(4, dtype=np.int32)
    starts = 8 * np.arange(len(ends) + 1, dtype=np.int32)
    shape = len(ends), 4 * cells.vertex_halo.size
    matrix = sp.csr_array((values.ravel(), columns.ravel(), starts), shape=shape)
    matrix.eliminate_zeros()
    return matrix
