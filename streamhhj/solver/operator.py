"""The stream block as a matrix-free PETSc operator."""

import numpy as np
from petsc4py import PETSc

from streamhhj.discretisation.basis import Array
from streamhhj.discretisation.matrices import CellMatrices
from streamhhj.discretisation.space import StreamSpace


class StreamOperator:
    """Applies the cell matrices to stream vectors: the context of a PETSc Python matrix.

    `packed` (batches, entries, lanes) has the matrices' values.
    """

    def __init__(self, space: StreamSpace, matrices: CellMatrices, packed: Array) -> None:
        self.space, self.matrices, self.packed = space, matrices, packed

    def as_matrix(self) -> PETSc.Mat:
        sizes = (self.space.size, None), (self.space.size, None)
        matrix = PETSc.Mat().createPython(sizes, self, comm=self.space.comm)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        matrix.setUp()
        return matrix

    def mult(self, matrix: PETSc.Mat | None, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """y = A x: from psi to the fluxes, through the cells, and back. Collective."""
        space, halo = self.space, self.space.cells.facet_halo
        source, target = x.array_r, y.array_w
        x_blocks = space.split(source)[0]  # (owned facets, block)
        x_ghosts = halo.fetch(x_blocks)  # (ghost facets, block)
        x_flux = space.fluxes(source)  # (facets,)

        target.fill(0)
        y_blocks = space.split(target)[0]
        y_ghosts, y_flux = np.zeros_like(x_ghosts), np.zeros_like(x_flux)
        self.matrices.accumulate_product(
            self.packed, halo.owned, (x_flux, x_blocks, x_ghosts), (y_flux, y_blocks, y_ghosts)
        )
        halo.deliver(y_ghosts, y_blocks)
        space.collect(y_flux, target)
