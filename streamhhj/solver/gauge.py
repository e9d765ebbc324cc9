"""The gauged system of 3D, and its exact block factorisation.

    [A    G] [psi   ]   [b]
    [G^T  0] [lambda] = [0]

G is (w, grad q) for Whitney functions w and P1 functions q. With the discrete gradient D, A D = 0
and D^T G is the P1 Laplacian L. So L lambda = D^T b; then A psi = b - G lambda, which is
consistent; and a second Poisson solve takes the gradient out of psi.
"""

import numpy as np
from petsc4py import PETSc

from streamhhj.discretisation.space import StreamSpace
from streamhhj.solver import sparse
from streamhhj.solver.options import POISSON, Options, view_inside


class Gauge:
    """A PETSc Python preconditioner for `system`, around the stream block's solver."""

    def __init__(self, space: StreamSpace, stream: PETSc.KSP, options: Options) -> None:
        cells, comm = space.cells, space.comm
        vertices, ridges = cells.vertex_halo, cells.ridge_halo
        free = vertices.accumulate(cells.ridge_vertices[~space.free_ridges]) == 0
        columns = np.where(free, vertices.numbers, -1)
        first = comm.scan(space.size) - space.size + space.split(space.free)[0].size
        rows = np.where(space.free_ridges, ridges.extended(first + np.arange(ridges.owned)), -1)

        stiffness = cells.laplacians()
        start, end = cells.simplex.ridges.T
        moments = (stiffness[:, end] - stiffness[:, start]) / 4
        sizes, corners = (space.size, vertices.owned), columns[cells.vertices]
        self._coupling = sparse.from_entries(
            comm, sizes, rows[cells.ridges][:, :, None], corners[:, None], moments
        )
        ends = columns[cells.ridge_vertices[: ridges.owned]]
        self._gradient = sparse.from_entries(
            comm, sizes, rows[: ridges.owned, None], ends, np.array([-1.0, 1.0])
        )
        held = ~free[cells.vertices]
        stiffness *= ~(held[:, :, None] | held[:, None]) | np.eye(4, dtype=bool)
        laplacian = sparse.from_cells(
            comm, vertices.owned, vertices.numbers[cells.vertices], stiffness
        )
        sparse.shift_diagonal(laplacian, 1e-12)  # with no wall, the constants are a kernel
        laplacian.setOption(PETSc.Mat.Option.SPD, True)
        self.poisson, self.stream = options.ksp("gauge_", laplacian, POISSON), stream
        transpose = PETSc.Mat().createTranspose(self._coupling)
        blocks = [[stream.getOperators()[0], self._coupling], [transpose, None]]
        self.system = PETSc.Mat().createNest(blocks, comm=comm)
        self.system.setNestVecType(PETSc.Vec.Type.STANDARD)

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        potential, work = self._coupling.createVecs()
        load, psi = potential.duplicate(), work.duplicate()
        split = work.local_size
        psi.array[:] = b.array_r[:split]
        self._gradient.multTranspose(psi, load)
        self.poisson.solve(load, potential)
        x.array[split:] = potential.array_r
        self._coupling.mult(potential, work)
        work.aypx(-1, psi)
        self.stream.solve(work, psi)
        self._coupling.multTranspose(psi, load)
        load.array[:] = b.array_r[split:] - load.array_r
        self.poisson.solve(load, potential)
        self._gradient.multAdd(potential, psi, psi)
        x.array[:split] = psi.array_r
        for vector in (potential, work, load, psi):
            vector.destroy()

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        view_inside(viewer, "Block factorisation: gauge, stream, gauge", self.poisson, self.stream)
