"""The viscous term on straight cells, from reference tensors.

On a straight cell the matrix B of `forms.b_hybrid` is that of the reference cell, which FFCx
integrates once, after a change of the unknowns: the velocity is scaled by 1 / det J, and the facet
velocity takes in a part of the normal one, because J does not map normals to normals.

The matrix M of `forms.a` is the product of the polynomials' Gram matrix and the form's matrix for
constant stresses, which FFCx integrates on each cell. So M has one small block for each polynomial
of low degree, and one larger block for the *top* degree. native/viscous.c does the algebra.

A *projector* restricts the stresses of low degree: it acts on the matrices of the cell's `Axes`.
"""

import functools

import numpy as np
from numpy.typing import NDArray

from streamhhj.discretisation.axes import Axes
from streamhhj.discretisation.basis import Array, Basis, Indices
from streamhhj.discretisation.cells import Cells, Chunk
from streamhhj.discretisation.geometry import Map
from streamhhj.discretisation.matrices import packed_size
from streamhhj.discretisation.stress_forms import Stress, StressForms
from streamhhj.native import CELL_LANES, kernels

GROUP_VALUES = 2**18  # of the factors that pass from one kernel to the next, to stay in cache


class StraightCells:
    """All of a rank's cells, taken as straight. Making it is collective.

    The factors of M are kept if the stress is wanted `repeated`ly, or once it has been.
    """

    def __init__(self, cells: Cells, basis: Basis, repeated: bool = False) -> None:
        self.cells, self.basis = cells, basis
        self._kinds = len(basis.stress_matrices)
        self._low = self._kinds * basis.pressures
        self._top_kinds = basis.stress_kind[self._low :]
        self._top = np.ascontiguousarray(basis.stress_scalar[self._low :, basis.pressures :])
        self.forms = StressForms(cells, basis)
        self._inside, self._on_facets = _reference_bracket(self.forms, basis)
        self._bracket = self._inside + self._on_facets

        per_batch = CELL_LANES * (packed_size(len(self._top)) + 4 * self._kinds**2)
        step = CELL_LANES * max(GROUP_VALUES // per_batch, 1)
        self._groups = [slice(first, first + step) for first in range(0, cells.count, step)]
        self._roots, self._changes = [], []
        for group in self._groups:
            roots, changes, _ = self._geometry(np.arange(cells.count)[group])
            self._roots.append(roots)
            self._changes.append(changes)
        self._keeps_factors = repeated
        self._kept_factors: dict[int, Array] = {}

    def fill(
        self,
        packed: Array,
        projector: Array | None = None,
        skipped: NDArray[np.bool_] | None = None,
    ) -> None:
        """Write B^T M^-1 B of each cell into (batches, upper triangle, lanes).

        The cells that are `skipped` may get their matrices too, or be left alone.
        """
        basis = self.basis
        # The kernel takes four columns at a time.
        columns = np.pad(self._bracket.T[: basis.size], ((0, -basis.size % 4), (0, 0)))
        scaled = np.isin(np.arange(basis.size), basis.in_cell).astype(np.int32)
        columns = np.ascontiguousarray(columns)
        wanted = np.ones(self.cells.count, dtype=bool) if skipped is None else ~skipped
        wanted[-1:] = True  # the spare lanes of the last batch must hold a regular matrix
        for number, group in enumerate(self._groups):
            changes = self._changes[number]
            kept = self._top_factors(number) if self._keeps_factors else None
            for run in _runs_of_batches(wanted[group]):
                roots = self._roots[number][run]
                factors = self._factorise(roots) if kept is None else kept[run]
                kernels().viscous_matrices(
                    self._sizes(len(roots)),
                    _projected(roots, projector),
                    factors,
                    columns,
                    _shears(basis),
                    scaled,
                    changes[run.start * CELL_LANES :],
                    packed[group.start // CELL_LANES + run.start :],
                )

    def stress(self, unknowns: Array, projector: Array | None = None) -> Stress:
        """The stress of (cells, size) unknowns."""
        basis = self.basis
        stress = Stress.zeros(len(unknowns), basis)
        low_inside = self._inside[: self._low, : basis.size]
        for number, group in enumerate(self._groups):
            values = self._on_reference_cell(unknowns[group], self._changes[number])
            coefficients = stress.coefficients[group]
            np.matmul(values, self._bracket[:, : basis.size].T, out=coefficients)
            roots, factors = self._roots[number], self._top_factors(number)
            kernels().solve_stress(
                self._sizes(len(roots)),
                len(values),
                _projected(roots, projector),
                factors,
                values @ low_inside.T,
                coefficients,
                stress.squares[group],
            )
            inverse_det = self._changes[number][: len(values), :1]
            stress.pressure_rows[group] = (
                coefficients @ self._bracket[:, basis.size :] * inverse_det
            )
            coefficients *= np.sign(inverse_det)
        self._keeps_factors = True
        return stress

    def stress_matrices(self, members: Indices, projector: Array) -> tuple[Array, Array]:
        """M^-1 B of some cells, up to its sign, and their `Axes.reference`.

        The first is (cells, load size, kinds * scalars), for the matrices of those axes.
        """
        basis, count = self.basis, len(members)
        roots, changes, axes = self._geometry(members)
        columns = np.repeat(self._bracket.T[:, None], count, axis=1)  # (load size, cells, stresses)
        for target, source, number in _shears(basis):
            columns[target] += changes[:count, number, None] * self._bracket[:, source]
        columns[basis.in_cell] *= changes[:count, :1]

        sizes, factors = self._sizes(len(roots)), self._factorise(roots)
        roots = _projected(roots, projector)
        inside, squares = np.zeros((count, self._low)), np.zeros((count, 2))  # not needed here
        for column in columns:
            kernels().solve_stress(sizes, count, roots, factors, inside, column, squares)
        return columns.swapaxes(0, 1) @ _in_axes(basis, axes)[:count], axes.reference[:count]

    def _geometry(self, members: Indices) -> tuple[Array, Array, Axes]:
        """The roots, changes of unknowns and axes of some cells, padded to whole batches."""
        cells = self.cells
        padded = np.pad(members, (0, -len(members) % CELL_LANES), mode="edge")
        jacobian = cells.straight.jacobian[:, :, padded] / cells.length
        axes = Axes(self.basis, jacobian[..., 0])
        mass = self.forms.mass(cells.nodes(Chunk(padded, curved=False)), axes)
        changes = _change_of_unknowns(self.basis, Map(jacobian.swapaxes(2, 3)))
        return self._square_roots(axes, mass), changes, axes

    def _on_reference_cell(self, unknowns: Array, changes: Array) -> Array:
        """The unknowns on which the reference B acts."""
        basis = self.basis
        changes = changes[: len(unknowns)]
        values = unknowns * changes[:, :1]
        shears = changes[:, 1:].reshape(-1, basis.sides, basis.dim - 1, 1)
        normal = values[:, basis.normal[:, None, : basis.tangential_moments]]
        values[:, basis.tangential] = unknowns[:, basis.tangential] + shears * normal
        return values

    def _sizes(self, batches: int) -> Array:
        """The fields of `struct sizes` in native/viscous.c."""
        basis = self.basis
        top = self._top.shape
        sizes = batches, self._kinds, basis.pressures, *top, basis.size, basis.tangential.size
        return np.array([*sizes, basis.sides * (basis.dim - 1) + 1], dtype=np.int64)

    def _square_roots(self, axes: Axes, mass: Array) -> Array:
        """E and F with E^T E = M and F^T F = M^-1 for constant stresses, in SIMD batches."""
        batches = len(mass) // CELL_LANES
        roots = np.empty((batches, 2, self._kinds**2, CELL_LANES))
        kernels().square_roots(
            self._sizes(batches), mass, axes.to_reference, axes.from_reference, roots
        )
        return roots

    def _top_factors(self, group: int) -> Array:
        """`_factorise` for one of the groups."""
        if group in self._kept_factors:
            return self._kept_factors[group]
        factors = self._factorise(self._roots[group])
        if self._keeps_factors:
            self._kept_factors[group] = factors
        return factors

    def _factorise(self, roots: Array) -> Array:
        """The Cholesky factors of M's top block, in SIMD batches."""
        factors = np.empty((len(roots), packed_size(len(self._top)), CELL_LANES))
        gram = self._top @ self._top.T
        kernels().factorise_top(
            self._sizes(len(roots)), self._top_kinds, self._top, gram, roots, factors
        )
        return factors


def _runs_of_batches(wanted: NDArray[np.bool_]) -> list[slice]:
    """The stretches of batches that each have a cell that is wanted."""
    in_batch = np.logical_or.reduceat(wanted, np.arange(0, len(wanted), CELL_LANES))
    ends = np.flatnonzero(np.diff(in_batch, prepend=False, append=False))
    return [slice(start, stop) for start, stop in ends.reshape(-1, 2)]


def _projected(roots: Array, projector: Array | None) -> Array:
    """The roots with which F^T F inverts M on the range of the projector alone."""
    if projector is None:
        return roots
    projected = roots.copy()
    rows = roots[:, 1].reshape(len(roots), len(projector), -1)
    projected[:, 1] = (projector @ rows).reshape(roots[:, 1].shape)
    return projected


def _in_axes(basis: Basis, axes: Axes) -> Array:
    """The functions of `Basis.stress` in those of `StressForms`: (cells, stresses, ...)."""
    functions = axes.from_reference[:, basis.stress_kind, :, None] * basis.stress_scalar[:, None]
    return functions.reshape(*functions.shape[:2], -1)


def _reference_bracket(forms: StressForms, basis: Basis) -> tuple[Array, Array]:
    """The cell's and the facets' integrals in B on the reference cell: (stresses, load size)."""
    axes = Axes.of_reference_cell(basis)
    functions = _in_axes(basis, axes)[0]
    inside, on_facets = forms.bracket(basis.simplex.nodes, axes)
    return functions @ inside[0], functions @ on_facets[0]


@functools.cache
def _shears(basis: Basis) -> Indices:
    """Rows (target, source, number): a column of B gains another, times that of its changes."""
    rows = [
        (basis.normal[side, moment], column, 1 + side * (basis.dim - 1) + edge)
        for (side, edge, moment), column in np.ndenumerate(basis.tangential)
    ]
    return np.array(rows, dtype=np.int32)


def _change_of_unknowns(basis: Basis, geometry: Map) -> Array:
    """For each cell 1 / det J; then how far the pulled-back normals lean along the edges."""
    leans = geometry.leans(basis.simplex)
    return np.vstack([1 / geometry.det, *leans]).T.copy()
