"""The Schur complement S = B M^-1 B^T of a user's system, solved by the package's stream solver.

The hybrid system has the same stream function as the paper's. So for any load r on a user's stream
space, S psi = r is solved by

    psi = E A^-1 E^T r,

where A is the hybrid operator, and E takes a hybrid velocity to its stream function in the user's
basis. This is the only module of the preconditioner that knows how A is stored and solved.
"""

import numpy as np
from mpi4py import MPI
from scipy.sparse import csr_array

from streamhhj.blocks.algebra import norm
from streamhhj.blocks.embedding import Embedding
from streamhhj.blocks.layout import Layout
from streamhhj.blocks.projection import Projection
from streamhhj.discretisation.basis import Array, Basis, reference_basis
from streamhhj.discretisation.cells import Cells
from streamhhj.discretisation.cycle_fields import CycleFields
from streamhhj.discretisation.mass import Mass
from streamhhj.discretisation.operands import Operands
from streamhhj.discretisation.space import StreamSpace
from streamhhj.model import System
from streamhhj.native import kernels
from streamhhj.parallel import on_root, together
from streamhhj.problem.conditions import Kind
from streamhhj.problem.data import Field
from streamhhj.progress import compiling
from streamhhj.solution.potentials import potentials
from streamhhj.solver.linear import CONJUGATE_GRADIENTS
from streamhhj.solver.operator import StreamOperator
from streamhhj.solver.options import Options, solve_array
from streamhhj.solver.two_level import TwoLevel


class Schur:
    """S for viscosity one. In 3D it is singular, and `solve` gives any one of the solutions.

    All methods are collective.

    Attributes:
        ksp: The stream solver: conjugate gradients under the two-level method.
        further_solvers: In 3D, the one that makes its loads consistent.
    """

    def __init__(self, layout: Layout, options: Options) -> None:
        cells = Cells(layout.mesh)
        basis = _prepared_basis(cells.comm, cells.dim, layout.degree)
        self._space = space = _curls(layout, cells, basis)
        no_drag = Mass(cells, basis, Field("drag", None, 1, layout.mesh), 0.0, 1.0)
        self._matrices = matrices = System(space, [], no_drag, "iterative", options).matrices
        self._unit = cells.length**-cells.dim  # the physical operator over the stored one
        self._embedding = Embedding(cells, basis, layout.stream.space)
        self._projection = Projection(cells, options) if cells.dim == 3 else None

        self._two_level = TwoLevel(space, matrices, options)
        operator = StreamOperator(space, matrices, matrices.packed).as_matrix()
        self.ksp = options.ksp("stream_", operator, CONJUGATE_GRADIENTS, self._two_level)
        self.further_solvers = [self._projection.ksp] if self._projection else []

    def solve(self, load: Array) -> Array:
        """psi for a load, both on the owned unknowns of the user's stream space."""
        space, matrices = self._space, self._matrices
        size = norm(space.comm, load) or 1.0  # the smoother's single precision has a narrow range
        cell_load, ridge_load = self._embedding.transpose(load / size)
        facet_load, bubble_load = matrices.condense_load(cell_load)
        right = space.restrict(facet_load)
        on_ridges = space.split(right)[1]
        on_ridges += (ridge_load * space.free_ridges)[: len(on_ridges)]
        if self._projection is not None:
            on_ridges -= self._projection.onto_gradients(on_ridges)

        solution = solve_array(self.ksp, right)
        unknowns = matrices.recover(space.expand(solution), bubble_load)
        psi_on_ridges = space.cells.ridge_halo.extended(space.split(solution)[1])
        return self._embedding.apply(unknowns, psi_on_ridges) * (size / self._unit)


def _prepared_basis(comm: MPI.Comm, dim: int, degree: int) -> Basis:
    """The solver's basis, with the kernels and elements that a process makes once for any mesh."""
    with compiling():
        on_root(comm, lambda: bool(kernels()))  # one rank compiles them, and all load them
        with together(comm):
            kernels()
        for lower in range(degree):
            Operands(dim).space(lower, 1)
        potentials(dim, degree)
        return reference_basis(dim, degree)


def _curls(layout: Layout, cells: Cells, basis: Basis) -> StreamSpace:
    """The curls of the user's free stream functions. No cycle round a hole is among them."""
    kinds = cells.facet_halo.accumulate(layout.walls, float(Kind.FIXED))
    kinds += cells.facet_halo.accumulate(layout.slip_walls, float(Kind.SLIP))
    no_cycles = CycleFields.on_root(cells.comm, csr_array((cells.facet_halo.size, 0)))
    return StreamSpace(cells, basis, kinds.astype(np.int8)).with_cycles(no_cycles)
