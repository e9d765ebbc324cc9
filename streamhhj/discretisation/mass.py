"""The term (drag + rate) u of `forms.mass`, where the rate is that of a time step."""

import hashlib
from collections.abc import Iterator

import basix.ufl
import numpy as np
import ufl
from mpi4py import MPI

from streamhhj import forms
from streamhhj.discretisation.basis import SIMPLEX, Array, Basis, Indices, quadrature
from streamhhj.discretisation.cells import Cells, Chunk
from streamhhj.discretisation.kernels import Kernel, compile_kernels
from streamhhj.discretisation.loads import sample
from streamhhj.discretisation.operands import Operands
from streamhhj.errors import InputError
from streamhhj.parallel import together
from streamhhj.problem.data import Field

# Cells, and their matrices: (cells, functions in the cell, unknowns in the cell).
type CellBlocks = Iterator[tuple[Indices, Array]]


def inertia_degree(cells: Cells, basis: Basis, curved: bool) -> int:
    """The one rule for du/dt and convection, so that a steady flow has no du/dt on curved cells."""
    bend = 2 * cells.geometry_degree if curved else 0
    return max(3 * basis.degree - 4, 2 * basis.degree - 2) + bend


class Mass:
    """The coefficient drag + rate, over the viscosity. Making it is collective.

    Attributes:
        means: The coefficient's mean on each cell.
        has_rate: Whether it is that of a time step.
        digest: Equal for equal coefficients on this rank's cells.
    """

    def __init__(
        self, cells: Cells, basis: Basis, drag: Field, rate: float, viscosity: float
    ) -> None:
        if drag.timed:
            raise InputError("The drag depends on t. Give one that depends on position alone.")
        self.cells, self.basis, self._rate = cells, basis, rate / viscosity
        self.has_rate = rate > 0
        self.means = np.full(cells.count, self._rate)
        variation = 4 if drag.degree is None else min(drag.degree, 8)
        self._drag_degree = 2 * basis.degree - 2 + variation + 4 * (cells.geometry_degree - 1)
        self._drag = [] if drag.is_zero else self._sample(drag, viscosity)
        digest = hashlib.sha256(repr(self._rate).encode())
        for _, values in self._drag:
            digest.update(values.tobytes())
        self.digest = digest.digest()

    def _sample(self, drag: Field, viscosity: float) -> list[tuple[Chunk, Array]]:
        """The drag over the viscosity at the rule's points, by chunk. It is added to `means`."""
        points, weights = quadrature(self.cells.dim, self._drag_degree)
        parts, samples = sample(self.cells, drag, points), []
        with together(self.cells.comm):
            for part in parts:
                if part.values.min() < 0:
                    raise InputError(f"The drag falls to {part.values.min():g}. Keep it >= 0.")
                values = part.values[0] / viscosity
                samples.append((part.chunk, values))
                self.means[part.chunk.cells] += values @ weights
        return samples

    def blocks(self) -> CellBlocks:
        """The term's matrices, for unit viscosity. Collective. It can be asked for only once."""
        cells, basis = self.cells, self.basis
        drag, self._drag = self._drag, []
        if cells.comm.allreduce(any(values.any() for _, values in drag), op=MPI.LOR):
            kernel, coefficient = self._compile_drag()
            for chunk, values in drag:
                for start in range(0, len(values), 128):
                    part = Chunk(chunk.cells[start : start + 128], chunk.curved, chunk.frame)
                    nodes = cells.nodes(part, cells.geometry_degree)
                    tensors = kernel.on_cells(nodes, {coefficient: values[start : start + 128]})
                    yield part.cells, self._in_basis(part, tensors)
        for curved in cells.shapes if self._rate else ():
            operands = Operands(cells.dim, cells.geometry_degree if curved else 1)
            degree = inertia_degree(cells, basis, curved) if curved else 2 * basis.degree - 2
            kernel = self._compile(operands, 1.0, operands.measure("dx", degree))
            for chunk in cells.chunks(basis.size**2 // 4, np.flatnonzero(cells.curved == curved)):
                tensors = self._rate * kernel.on_cells(cells.nodes(chunk))
                yield chunk.cells, self._in_basis(chunk, tensors)

    def _compile_drag(self) -> tuple[Kernel, ufl.Coefficient]:
        """The kernel for a coefficient that is given at the rule's points, and that coefficient."""
        dim, degree = self.cells.dim, self._drag_degree
        operands = Operands(dim, self.cells.geometry_degree)
        dx = operands.measure("dx", degree)
        scheme = dx.metadata()["quadrature_rule"]
        element = basix.ufl.quadrature_element(SIMPLEX[dim], scheme=scheme, degree=degree)
        coefficient = ufl.Coefficient(ufl.FunctionSpace(operands.mesh, element))
        return self._compile(operands, coefficient, dx), coefficient

    def _compile(
        self, operands: Operands, coefficient: ufl.Coefficient | float, dx: ufl.Measure
    ) -> Kernel:
        space = operands.space(self.basis.degree - 1, self.cells.dim)
        u = operands.velocity(ufl.TrialFunction(space))
        v = operands.velocity(ufl.TestFunction(space))
        return compile_kernels(self.cells.comm, forms.mass(u, v, coefficient, dx=dx))[0]

    def _in_basis(self, chunk: Chunk, tensors: Array) -> Array:
        """From a kernel's polynomials, in the chunk's frame, to the cell's functions."""
        basis = self.basis
        functions = basis.coefficients_in_frame(self.cells.frame_vertices(chunk.frame))
        trial_functions = self.cells.length**2 * functions[basis.in_cell_unknowns]
        return functions[basis.in_cell] @ tensors @ trial_functions.T
