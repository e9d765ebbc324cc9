"""The stream block as a matrix-free PETSc operator."""

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from streamhhj.discretisation.matrices import CellMatrices
from streamhhj.discretisation.space import StreamSpace


class StreamOperator:
    """Applies `packed` cell matrices, of either precision, to stream vectors."""

    def __init__(
        self, space: StreamSpace, matrices: CellMatrices, packed: NDArray, cycles: bool = True
    ) -> None:
        self.space, self.matrices, self.packed, self.cycles = space, matrices, packed, cycles

    def as_matrix(self) -> PETSc.Mat:
        sizes = (self.space.size, None), (self.space.size, None)
        matrix = PETSc.Mat().createPython(sizes, self, comm=self.space.comm)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        matrix.setUp()
        return matrix

    def mult(self, matrix: PETSc.Mat | None, x: PETSc.Vec, y: PETSc.Vec) -> None:
        space, halo = self.space, self.space.cells.facet_halo
        source, target = x.array_r, y.array_w
        target.fill(0)
        x_blocks, y_blocks = space.split(source)[0], space.split(target)[0]
        x_ghosts, x_flux = halo.fetch(x_blocks), space.fluxes(source)
        y_ghosts, y_flux = np.zeros_like(x_ghosts), np.zeros_like(x_flux)
        parts = (x_flux, x_blocks, x_ghosts), (y_flux, y_blocks, y_ghosts)
        self.matrices.accumulate_product(self.packed, halo.owned, *parts)
        halo.deliver(y_ghosts, y_blocks)
        space.collect(y_flux, target, self.cycles)
