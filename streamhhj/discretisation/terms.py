"""Users' own terms of the momentum equation, in UFL.

DOLFINx assembles them on a discontinuous copy of the velocity's space, where the matrix has one
block for each cell. Those blocks join the cell matrices before the bubbles are condensed.
"""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import ufl
from mpi4py import MPI
from numpy.typing import NDArray
from ufl.algorithms import extract_arguments

from streamhhj import compilation
from streamhhj.discretisation.basis import Array, Basis, legendre
from streamhhj.discretisation.cells import Cells, Chunk
from streamhhj.discretisation.kernels import EXACT_TABLES
from streamhhj.discretisation.surface import Surface
from streamhhj.errors import InputError
from streamhhj.problem.data import Field
from streamhhj.problem.terms import checked_form
from streamhhj.progress import compiling

ROUND_OFF = 1e-12  # of a cell's largest entry


@dataclass(frozen=True)
class TermMatrices:
    """The terms' cell matrices, on the n unknowns that have values in the cell.

    Attributes:
        positive: (cells, n, n): their symmetric positive part, which the preconditioner sees.
        remainder: (cells, n, n): the rest, or None if there is none on any rank.
        pressure_rows: (cells, pressures - 1, n): the rows of the bubbles that carry the pressure.
        acts: Whether each cell has any entry.
        drag: For each cell, the uniform drag that resists a uniform flow as much.
    """

    positive: Array
    remainder: Array | None
    pressure_rows: Array
    acts: NDArray[np.bool_]
    drag: Array


class Terms:
    """The form `function(u, v)`, compiled. All methods are collective.

    Attributes:
        is_bilinear: Whether the form has a part in u.
    """

    def __init__(self, cells: Cells, basis: Basis, function: Callable[..., Any]) -> None:
        self.cells, self.basis = cells, basis
        legendre_moments = basix.LagrangeVariant.legendre
        element = basix.ufl.element(
            "BDM", cells.mesh.basix_cell(), basis.degree - 1, legendre_moments, discontinuous=True
        )
        self._space = dolfinx.fem.functionspace(cells.mesh, element)
        self._trial, self._test = ufl.TrialFunction(self._space), ufl.TestFunction(self._space)
        self._form = checked_form(function, self._trial, self._test)
        self._bilinear, linear = (_part(self._form, arity) for arity in (2, 1))
        self.is_bilinear = self._bilinear is not None
        with compiling():
            self._matrix, self._vector = (
                form and compilation.form(form, EXACT_TABLES) for form in (self._bilinear, linear)
            )
        self._velocity = dolfinx.fem.Function(self._space)
        self._tractions = [
            (integral, self._traction_field(integral))
            for integral in self._form.integrals_by_type("exterior_facet")
        ]

    @property
    def acts_on_boundary(self) -> bool:
        """Whether the form has a `ds` integral."""
        return bool(self._tractions)

    def digest(self) -> bytes:
        """Equal for as long as this rank's `matrices` are."""
        digest = hashlib.sha256()
        if self._bilinear is not None:
            digest.update(self._bilinear.signature().encode())
            arrays = [function.x.array for function in self._bilinear.coefficients()]
            arrays += [constant.value for constant in self._bilinear.constants()]
            for integral in self._bilinear.integrals():
                if (tags := integral.subdomain_data()) is not None:
                    arrays += [tags.indices, tags.values]
            for array in arrays:
                digest.update(array.tobytes())
        return digest.digest()

    def load(self) -> Array | float:
        """Minus the linear part: (cells, load size), or zero if there is none."""
        if self._vector is None:
            return 0.0
        vector = dolfinx.fem.assemble_vector(self._vector)
        vector.scatter_reverse(dolfinx.la.InsertMode.add)
        load = np.empty((self.cells.count, self.basis.load_size))
        for chunk in self.cells.chunks(self.basis.load_size, native=True):
            entries = vector.array[self._space.dofmap.list[chunk.cells]]
            load[chunk.cells] = -entries @ self._functions(chunk).T
        return self._finite(load)

    def matrices(self, scale: float) -> TermMatrices:
        """The bilinear part, times `scale`."""
        cells, basis, dofs = self.cells, self.basis, self._space.dofmap.list
        matrix = dolfinx.fem.assemble_matrix(self._matrix)
        matrix.scatter_reverse()
        size, width = len(basis.in_cell_unknowns), dofs.shape[1]
        blocks = np.zeros((cells.count, len(basis.in_cell), size))
        for chunk in cells.chunks(width**2 // 4, native=True):
            own, functions = dofs[chunk.cells], self._functions(chunk)
            starts, ends = matrix.indptr[own], matrix.indptr[own + 1]
            present = np.all(ends > starts, axis=1)  # a subdomain's form leaves rows empty
            column_places = own[present].argsort(axis=1).argsort(axis=1)
            native = matrix.data[starts[present, :, None] + column_places[:, None]]
            trial_functions = scale * functions[basis.in_cell_unknowns]
            blocks[chunk.cells[present]] = functions[basis.in_cell] @ native @ trial_functions.T
        del matrix
        square = self._finite(blocks)[:, :size]
        positive = _positive_part(square)
        square -= positive
        sizes = [abs(part).max(axis=(1, 2), initial=0) for part in (square, positive)]
        is_general = cells.comm.allreduce(np.any(sizes[0] > ROUND_OFF * sizes[1]), op=MPI.LOR)
        return TermMatrices(
            positive,
            remainder=square if is_general else None,
            pressure_rows=blocks[:, size:].copy(),
            acts=sizes[0] + sizes[1] > 0,
            drag=self._equivalent_drag(positive),
        )

    def _equivalent_drag(self, matrices: Array) -> Array:
        """The matrices' energy over that of a unit drag, summed over `dim` uniform flows."""
        cells, basis = self.cells, self.basis
        uniform = basis.functionals[basis.in_cell_unknowns, :, 0]  # (n, dim)
        energy = np.sum(matrices @ uniform * uniform, axis=(1, 2))
        speeds = np.sum(cells.straight.jacobian**2, axis=(0, 1)) / cells.straight.det**2
        return energy.clip(0) / (cells.length**cells.dim * cells.volumes * speeds[:, 0])

    def traction(self, surface: Surface, unknowns: Array) -> Array:
        """The t with which the `ds` integrals are <t, v>: (dim, facets, points)."""
        size = self.basis.size
        for chunk in self.cells.chunks(size, native=True):
            dofs = self._space.dofmap.list[chunk.cells]
            self._velocity.x.array[dofs] = unknowns[chunk.cells] @ self._functions(chunk)[:size]
        traction = np.zeros_like(surface.x)
        for integral, field in self._tractions:
            rows = np.flatnonzero(_covers(integral, surface.facets))
            part = Surface(self.cells, self.basis, surface.slots[rows])
            traction[:, rows] += part.sample(field, 0.0)
        return traction

    def _traction_field(self, integral: ufl.Integral) -> Field:
        """The factor of v in an integrand."""
        components = [
            ufl.replace(
                integral.integrand(), {self._trial: self._velocity, self._test: ufl.as_vector(unit)}
            )
            for unit in np.eye(self.cells.dim).tolist()
        ]
        return Field("ds term", ufl.as_vector(components), self.cells.dim, self.cells.mesh)

    def _functions(self, chunk: Chunk) -> Array:
        """The cell's functions in DOLFINx's basis, for the chunk's frame: (load size, unknowns)."""
        element, basis = self._space.element.basix_element, self.basis
        polynomials = basis.coefficients_in_frame(self.cells.frame_vertices(chunk.frame))
        values = np.kron(np.eye(basis.dim), legendre(basis.degree - 1, element.points)[0])
        return polynomials @ values @ element.interpolation_matrix.T

    def _finite(self, values: Array) -> Array:
        """The (cells, ...) values, unless one is not finite."""
        broken = ~np.isfinite(values).all(axis=tuple(range(1, values.ndim)))
        found, place = self.cells.largest(1.0 * broken)
        if found:
            raise InputError(f"`terms` is not finite near {place}. Correct its coefficients.")
        return values


def _part(form: ufl.Form, arity: int) -> ufl.Form | None:
    """The form's part with that many arguments, or None if it has none."""
    part = ufl.lhs(form) if arity == 2 else -ufl.rhs(form)
    is_present = isinstance(part, ufl.Form) and len(extract_arguments(part)) == arity
    return part if is_present else None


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


def _covers(integral: ufl.Integral, facets: np.ndarray) -> np.ndarray:
    """Which of the boundary's facets an integral is over."""
    if integral.subdomain_id() == "everywhere":
        return np.ones(len(facets), dtype=bool)
    tags = integral.subdomain_data()
    return np.isin(facets, tags.indices[np.isin(tags.values, integral.subdomain_id())])
