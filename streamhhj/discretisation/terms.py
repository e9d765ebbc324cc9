"""Users' own terms of the momentum equation, in UFL.

DOLFINx assembles them on a discontinuous copy of the velocity's space, where the matrix has one
block for each cell. Those blocks join the cell matrices before the bubbles are condensed. Integrals
over the boundary are taken by `boundary_terms`.
"""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import ufl
from mpi4py import MPI
from numpy.typing import NDArray

from streamhhj import compilation
from streamhhj.discretisation.basis import Array, Basis, Indices, legendre
from streamhhj.discretisation.boundary_terms import BoundaryTerm
from streamhhj.discretisation.cells import Cells, Chunk
from streamhhj.discretisation.kernels import EXACT_TABLES
from streamhhj.errors import InputError
from streamhhj.problem.terms import checked_form
from streamhhj.progress import compiling

ROUND_OFF = 1e-12  # of a cell's largest entry


@dataclass(frozen=True)
class Blocks:
    """Matrices on some of the unknowns of some cells: (members, unknowns, unknowns) each.

    Attributes:
        positive: Their symmetric positive part, which the preconditioner sees.
        remainder: The rest.
    """

    members: Indices
    unknowns: Indices
    positive: Array
    remainder: Array

    @classmethod
    def split(cls, members: Indices, unknowns: Indices, matrices: Array) -> "Blocks":
        """From the whole matrices, which become the remainder."""
        positive = _positive_part(matrices)
        matrices -= positive
        return cls(members, unknowns, positive, matrices)


@dataclass(frozen=True)
class TermMatrices:
    """The terms' cell matrices.

    Attributes:
        is_positive: Whether the remainders are round-off, on all ranks.
        pressure_rows: (cells, pressures - 1, unknowns in the cell): the rows of the bubbles that
            carry the pressure.
        acts: Whether each cell has any entry.
        drag: For each cell, the uniform drag that resists a uniform flow as much.
    """

    blocks: list[Blocks]
    is_positive: bool
    pressure_rows: Array
    acts: NDArray[np.bool_]
    drag: Array


class Terms:
    """The form `function(u, v)`, compiled. All methods are collective.

    Attributes:
        is_bilinear: Whether the form has a part in u.
        on_boundary: Its `ds` integrals.
    """

    def __init__(self, cells: Cells, basis: Basis, function: Callable[..., Any]) -> None:
        self.cells, self.basis = cells, basis
        legendre_moments = basix.LagrangeVariant.legendre
        element = basix.ufl.element(
            "BDM", cells.mesh.basix_cell(), basis.degree - 1, legendre_moments, discontinuous=True
        )
        self._space = dolfinx.fem.functionspace(cells.mesh, element)
        u, v = ufl.TrialFunction(self._space), ufl.TestFunction(self._space)
        self._bilinear, linear = _parts(checked_form(function, u, v))
        self.is_bilinear = not self._bilinear.empty()
        self._matrix, self._vector = _compile_cells(self._bilinear), _compile_cells(linear)
        self.on_boundary = [
            BoundaryTerm(cells, basis, integral)
            for part in (self._bilinear, linear)
            for integral in part.integrals_by_type("exterior_facet")
        ]

    def digest(self) -> bytes:
        """Equal for as long as this rank's `matrices` are."""
        digest = hashlib.sha256()
        if self.is_bilinear:
            digest.update(self._bilinear.signature().encode())
            arrays = [function.x.array for function in self._bilinear.coefficients()]
            arrays += [constant.value for constant in self._bilinear.constants()]
            for integral in self._bilinear.integrals():
                if (tags := integral.subdomain_data()) is not None:
                    arrays += [tags.indices, tags.values]
            for array in arrays:
                digest.update(array.tobytes())
        return digest.digest()

    def load(self) -> Array:
        """Minus the linear part: (cells, load size)."""
        load = np.zeros((self.cells.count, self.basis.load_size))
        if self._vector is not None:
            vector = dolfinx.fem.assemble_vector(self._vector)
            for chunk in self.cells.chunks(self.basis.load_size, native=True):
                entries = vector.array[self._space.dofmap.list[chunk.cells]]
                load[chunk.cells] = -entries @ self._functions(chunk).T
        for members, unknowns, loads in self._by_side(bilinear=False):
            load[np.ix_(members, unknowns)] -= loads
        return self._finite(load)

    def matrices(self, scale: float) -> TermMatrices:
        """The bilinear part, times `scale`."""
        cells, in_cell = self.cells, self.basis.in_cell_unknowns
        inside = self._finite(self._inside(scale))
        blocks = [Blocks.split(np.arange(cells.count), in_cell, inside[:, : len(in_cell)])]
        for members, unknowns, matrices in self._by_side(bilinear=True):
            blocks.append(Blocks.split(members, unknowns, scale * matrices))

        acts, is_positive = np.zeros(cells.count, dtype=bool), True
        for part in blocks:
            positive = abs(part.positive).max(axis=(1, 2), initial=0)
            remainder = abs(part.remainder).max(axis=(1, 2), initial=0)
            acts[part.members] |= positive + remainder > 0
            is_positive &= bool(np.all(remainder <= ROUND_OFF * positive))
        return TermMatrices(
            blocks,
            cells.comm.allreduce(is_positive, op=MPI.LAND),
            pressure_rows=inside[:, len(in_cell) :],
            acts=acts,
            drag=self._equivalent_drag(blocks[0].positive),
        )

    def _inside(self, scale: float) -> Array:
        """The `dx` integrals: (cells, functions in the cell, unknowns in the cell)."""
        cells, basis, dofs = self.cells, self.basis, self._space.dofmap.list
        blocks = np.zeros((cells.count, len(basis.in_cell), len(basis.in_cell_unknowns)))
        if self._matrix is None:
            return blocks
        matrix = dolfinx.fem.assemble_matrix(self._matrix)
        for chunk in cells.chunks(dofs.shape[1] ** 2 // 4, native=True):
            own, functions = dofs[chunk.cells], self._functions(chunk)
            starts, ends = matrix.indptr[own], matrix.indptr[own + 1]
            present = np.all(ends > starts, axis=1)  # a subdomain's form leaves rows empty
            column_places = own[present].argsort(axis=1).argsort(axis=1)
            native = matrix.data[starts[present, :, None] + column_places[:, None]]
            trial_functions = scale * functions[basis.in_cell_unknowns]
            blocks[chunk.cells[present]] = functions[basis.in_cell] @ native @ trial_functions.T
        return blocks

    def _by_side(self, bilinear: bool) -> Iterator[tuple[Indices, Indices, Array]]:
        """The boundary's matrices or loads: distinct cells, their unknowns, and the tensors."""
        for term in self.on_boundary:
            if term.is_bilinear == bilinear:
                tensors = term.tensors()
                for side in range(self.basis.sides):
                    rows = term.surface.sides == side
                    yield term.surface.members[rows], term.unknowns(side), tensors[rows]

    def _equivalent_drag(self, matrices: Array) -> Array:
        """The matrices' energy over that of a unit drag, summed over `dim` uniform flows."""
        cells, basis = self.cells, self.basis
        uniform = basis.functionals[basis.in_cell_unknowns, :, 0]  # (n, dim)
        energy = np.sum(matrices @ uniform * uniform, axis=(1, 2))
        speeds = np.sum(cells.straight.jacobian**2, axis=(0, 1)) / cells.straight.det**2
        return energy.clip(0) / (cells.length**cells.dim * cells.volumes * speeds[:, 0])

    def _functions(self, chunk: Chunk) -> Array:
        """The cell's functions in DOLFINx's basis, for the chunk's frame: (load size, unknowns)."""
        element, basis = self._space.element.basix_element, self.basis
        polynomials = basis.coefficients_in_frame(self.cells.frame_vertices(chunk.frame))
        table = legendre(basis.degree - 1, np.asarray(element.points))[0]
        values = np.kron(np.eye(basis.dim), table)
        return polynomials @ values @ np.transpose(element.interpolation_matrix)

    def _finite(self, values: Array) -> Array:
        """The (cells, ...) values, unless one is not finite."""
        broken = ~np.isfinite(values).all(axis=tuple(range(1, values.ndim)))
        found, place = self.cells.largest(1.0 * broken)
        if found:
            raise InputError(f"`terms` is not finite near {place}. Correct its coefficients.")
        return values


def _parts(form: ufl.Form) -> tuple[ufl.Form, ufl.Form]:
    """The bilinear and the linear part, either of which may be empty."""
    parts: dict[int, list[ufl.Integral]] = {0: [], 1: [], 2: []}
    for integral in form.integrals():
        whole = ufl.Form([integral])
        is_mixed = len(whole.arguments()) == 2
        for part in (ufl.lhs(whole), -ufl.rhs(whole)) if is_mixed else (whole,):
            if isinstance(part, ufl.Form):
                parts[len(part.arguments())] += part.integrals()
    return ufl.Form(parts[2]), ufl.Form(parts[1])


def _compile_cells(form: ufl.Form) -> dolfinx.fem.Form | None:
    """The form's `dx` integrals, if it has any."""
    integrals = form.integrals_by_type("cell")
    with compiling():
        return compilation.form(ufl.Form(integrals), EXACT_TABLES) if integrals else None


def _positive_part(matrices: Array) -> Array:
    """The nearest symmetric positive semidefinite matrices to (cells, n, n)."""
    positive = (matrices + matrices.swapaxes(1, 2)) / 2
    noise = ROUND_OFF / 10 * abs(matrices).max(axis=(1, 2), initial=0) + np.finfo(float).tiny
    for start in range(0, len(positive), 256):
        some = slice(start, start + 256)
        try:
            np.linalg.cholesky(positive[some] + noise[some, None, None] * np.eye(positive.shape[1]))
        except np.linalg.LinAlgError:
            values, vectors = np.linalg.eigh(positive[some])
            positive[some] = vectors * values.clip(0)[:, None] @ vectors.swapaxes(1, 2)
    return positive
