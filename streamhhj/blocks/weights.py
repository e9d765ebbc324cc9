"""The norm in which the outer iteration converges.

The three equations have different units. In the plain Euclidean norm, at a small viscosity or on a
small mesh, the round-off of one would hide the whole residual of another. So the outer iteration
solves W A x = W b, with a diagonal W that turns each residual into about the error of the stress
that it causes. PETSc's own PCEISENSTAT changes the system for the length of a solve in this way.
"""

import numpy as np
from petsc4py import PETSc

from streamhhj.blocks.algebra import noise, read, typical, write
from streamhhj.blocks.system import BlockSystem
from streamhhj.discretisation.basis import Array


def row_weights(system: BlockSystem) -> Array:
    """The diagonal of W, which is zero on the rows that a Dirichlet condition fixes.

    The blocks are measured with random vectors, which are rough. A smooth error leaves a smaller
    residual in the momentum equation, and a larger one in the gauge: hence the powers of the
    number of cells across the mesh.
    """
    layout = system.layout
    comm, across = layout.comm, layout.cells_across
    stress, stream, gauge = layout.stress, layout.stream, layout.gauge
    weights = np.zeros(layout.size)
    weights[stress.rows] = of_stress = abs(system.diagonal[stress.rows]) ** -0.5

    (on_stream,) = system.times([stream], {stress: of_stress * noise(comm, len(stress.rows))})
    weights[stream.rows] = across**2 / typical(comm, on_stream)

    if gauge:
        psi = noise(comm, len(stream.rows))
        on_stress, on_gauge = system.times([stress, gauge], {stream: psi})
        ratio = typical(comm, of_stress * on_stress) / typical(comm, on_gauge)
        weights[gauge.rows] = ratio / across
    return weights * ~layout.fixed


class WeightedMatrix:
    """W A, as the context of a PETSc Python matrix."""

    def __init__(self, matrix: PETSc.Mat, weights: Array) -> None:
        self.matrix, self.weights = matrix, weights

    def as_matrix(self) -> PETSc.Mat:
        shell = PETSc.Mat().createPython(self.matrix.sizes, self, comm=self.matrix.comm)
        shell.setUp()
        return shell

    def mult(self, shell: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.matrix.mult(x, y)
        write(y, self.weights * read(y))
