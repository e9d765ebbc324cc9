"""A second correction, for bodies that are far stiffer than the fluid around them.

The usual potentials cannot move the fluid beside such a body without straining the body, and hold
no rotation of it. A body may also be all that surrounds a soft inclusion.
So this correction has two parts:

- potentials for which the bodies are walls;
- the bodies' rigid motions, each continued into the fluid by those potentials with least energy.

A motion is kept as a sparse vector on its body, and a dense one of potentials.
"""

import numpy as np
from petsc4py import PETSc
from scipy import sparse as sp

from streamhhj.discretisation.basis import Array
from streamhhj.discretisation.bodies import Bodies
from streamhhj.discretisation.matrices import CellMatrices
from streamhhj.discretisation.space import StreamSpace
from streamhhj.parallel import total
from streamhhj.solver.auxiliary import BOOST, Auxiliary
from streamhhj.solver.linear_moments import low_unknowns
from streamhhj.solver.options import Options, solve_array

CONTINUATION = {"ksp_type": "cg", "ksp_norm_type": "natural", "ksp_rtol": 1e-3, "ksp_max_it": 30}
DEPENDENT = 1e-12  # an energy, beside those of the single motions


class Inclusions:
    """The correction. All methods are collective."""

    def __init__(
        self, space: StreamSpace, matrices: CellMatrices, bodies: Bodies, options: Options
    ) -> None:
        self._space, self._around = space, space.holding(bodies.facets)
        self._walls = walls = Auxiliary(self._around, matrices, options)
        operator = walls.ksp.getOperators()[0]
        continuation = options.ksp("auxiliary_inclusions_", operator, CONTINUATION, self)
        low_matrices = matrices.dense(low_unknowns(space.basis))

        on_bodies = [sp.csr_array((0, self._around.size))]
        potentials = [np.zeros((0, operator.local_size[0]))]
        for psi, blocks in bodies.motions():
            motion, load = self._truncated(psi, blocks, low_matrices)
            on_bodies.append(sp.csr_array(motion[None]))
            potentials.append(-solve_array(continuation, load))
        self._on_bodies = sp.vstack(on_bodies, format="csr")  # (motions, stream vector)
        self._potentials = np.vstack(potentials)  # (motions, owned potentials)
        self._inverse = self._inverse_energies(matrices)

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """The potentials' solver, as the preconditioner of the motions' continuation."""
        self._walls.ksp.solve(b, x)

    def correct(self, residual: Array, x: Array) -> None:
        """Add the correction for a residual to x. Both are stream vectors."""
        load, motion_load = self._restrict(residual)
        self._prolong(BOOST * solve_array(self._walls.ksp, load), self._inverse @ motion_load, x)

    def _restrict(self, residual: Array) -> tuple[Array, Array]:
        """The loads on the owned potentials, and on all motions."""
        own = residual[: self._around.size]
        load = self._walls.restrict(own)[0].ravel()
        return load, total(self._space.comm, self._on_bodies @ own + self._potentials @ load)

    def _prolong(self, potentials: Array | float, strengths: Array, x: Array) -> None:
        """The transpose of `_restrict`, added to x."""
        own = x[: self._around.size]
        self._walls.prolong(potentials + strengths @ self._potentials, np.zeros(0), own)
        own += self._on_bodies.T @ strengths

    def _truncated(self, psi: Array, blocks: Array, low_matrices: Array) -> tuple[Array, Array]:
        """A motion whose psi ends at its body, as a stream vector; and its load on potentials."""
        space, walls, cells = self._space, self._walls, self._space.cells
        motion = np.zeros(self._around.size)
        own_blocks, own_psi, _ = self._around.split(motion)
        own_psi[:] = (psi * space.free_ridges)[: len(own_psi)]
        blocks = blocks * space.free_blocks
        low = walls.low_order.low(space.curl @ psi)
        low[:, 1:] += blocks[:, walls.low_order.places]
        blocks[:, walls.low_order.places] = 0
        own_blocks[:] = blocks[: len(own_blocks)]
        walls.low_order.add_rest(low, own_blocks)

        forces = low_matrices @ low[cells.facets].reshape(
            cells.count, cells.dim * (cells.dim + 1), 1
        )
        low_load = cells.facet_halo.accumulate(
            cells.facets, forces.reshape(-1, cells.dim + 1, cells.dim)
        )
        return motion, walls.potential_load(walls.low_order.on_fluxes(low_load), np.zeros(0))

    def _inverse_energies(self, matrices: CellMatrices) -> Array:
        """The pseudo-inverse of the motions' Galerkin matrix."""
        space, rows = self._space, []
        for strengths in np.eye(len(self._potentials)):
            motion = np.zeros(space.size)
            self._prolong(0.0, strengths, motion)
            rows.append(self._restrict(space.restrict(matrices.multiply(space.expand(motion))))[1])
        energies = np.reshape(rows, (len(rows), len(rows)))
        roots = np.sqrt(np.diag(energies).clip(np.finfo(float).tiny))
        scaled = (energies + energies.T) / 2 / roots / roots[:, None]
        return np.linalg.pinv(scaled, DEPENDENT, hermitian=True) / roots / roots[:, None]
