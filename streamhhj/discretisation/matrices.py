"""The cells' symmetric matrices, packed, with the bubbles condensed out.

A *facet vector* has the shape (facets, block), ghosts included and up to date.
"""

import functools

import numpy as np
from numpy.typing import NDArray

from streamhhj.discretisation.basis import Array, Basis, Indices
from streamhhj.discretisation.cells import Cells
from streamhhj.native import CELL_LANES, aligned_zeros, kernels


def packed_size(size: int) -> int:
    """The entries in a triangle of a matrix of that size."""
    return size * (size + 1) // 2


def packed_places(size: int) -> Indices:
    """Where each entry of a symmetric matrix is in its upper triangle: (size, size)."""
    places = np.zeros((size, size), dtype=np.intp)
    places[np.triu_indices(size)] = np.arange(packed_size(size))
    return np.maximum(places, places.T)


def assemble(cells: Cells, basis: Basis, values: Array) -> Array:
    """Sum the facets' entries of (cells, size) values into a facet vector. Collective."""
    return _sum_blocks(cells, basis, values[:, basis.bubbles : basis.size])


def _sum_blocks(cells: Cells, basis: Basis, blocks: Array) -> Array:
    """`assemble` for the facets' entries alone: (cells, sides * block)."""
    return cells.facet_halo.accumulate(cells.facets, blocks.reshape(-1, basis.sides, basis.block))


def average(cells: Cells, basis: Basis, unknowns: Array) -> Array:
    """The facet vector of (cells, size) unknowns: the mean of a facet's cells. Collective."""
    return assemble(cells, basis, unknowns) / cells.sharing.clip(1)[:, None]


def on_cells(cells: Cells, facet_values: Array) -> Array:
    """A facet vector's entries for each cell: (cells, sides * block)."""
    return facet_values[cells.facets].reshape(cells.count, (cells.dim + 1) * facet_values.shape[1])


class CellMatrices:
    """Upper triangles, in batches of one cell for each SIMD lane. Fill them, then `condense`.

    Attributes:
        packed: (batches, entries, lanes). After `condense`, the bubbles' rows hold their Cholesky
            factor, and the rest the Schur complement on the facets.
    """

    def __init__(self, cells: Cells, basis: Basis) -> None:
        self.cells, self.basis = cells, basis
        batches = (cells.count + CELL_LANES - 1) // CELL_LANES
        self.packed = aligned_zeros((batches, packed_size(basis.size), CELL_LANES), np.float64)
        self._places = packed_places(basis.size)

    def add(self, members: Indices, unknowns: Indices, matrices: Array) -> None:
        """Add symmetric matrices on the ascending `unknowns` to the distinct cells `members`.

        `matrices` is (cells, rows, unknowns); any rows beyond the unknowns' are left out.
        """
        kernels().add_matrices(
            len(members),
            members.astype(np.int32),
            matrices.shape[1],
            len(unknowns),
            unknowns.astype(np.int32),
            np.ascontiguousarray(matrices),
            self.basis.size,
            self.packed,
        )

    def replace(self, members: Indices, matrices: Array) -> None:
        """Set the whole matrices of the cells `members`, given as for `add`."""
        batch, lane = np.divmod(members, CELL_LANES)
        self.packed[batch, :, lane] = 0
        self.add(members, np.arange(self.basis.size), matrices)

    def scale(self, factors: Array) -> None:
        """Multiply each cell's matrix by its factor."""
        padded = np.pad(factors, (0, -len(factors) % CELL_LANES), constant_values=1)
        self.packed *= padded.reshape(-1, 1, CELL_LANES)

    def condense(self) -> None:
        """Eliminate the bubbles, in place."""
        kernels().condense(len(self.packed), self.basis.size, self.basis.bubbles, self.packed)

    @property
    def schur(self) -> Array:
        """The packed facet matrices: a view."""
        return self.packed[:, -packed_size(self.basis.sides * self.basis.block) :]

    def dense(self, unknowns: Indices) -> Array:
        """(cells, unknowns, unknowns) of the facet matrices; `unknowns` count from the bubbles."""
        return self._take(self._places[np.ix_(unknowns, unknowns)])

    def uncondensed(self) -> Array:
        """(cells, size, size) as they were before `condense`."""
        bubbles = self.basis.bubbles
        matrices = self._take(self._places)
        factor = np.triu(matrices[:, :bubbles])
        matrices[:, :bubbles] = matrices[:, :, :bubbles] = 0
        return matrices + factor.swapaxes(1, 2) @ factor

    @functools.cached_property
    def diagonal(self) -> Array:
        """The assembled diagonal, as a facet vector."""
        entries = self._take(np.diag(self._places)[self.basis.bubbles :])
        return _sum_blocks(self.cells, self.basis, entries)

    def condense_load(self, load: Array) -> tuple[Array, Array]:
        """The facet vector of (cells, size) loads, and the bubbles' part that `recover` needs."""
        cells, basis = self.cells, self.basis
        inner = np.array(load[:, : basis.bubbles], order="C")
        outer = np.array(load[:, basis.bubbles : basis.size], order="C")
        self._eliminate(inner, outer, backward=False)
        return _sum_blocks(cells, basis, outer), inner

    def recover(self, facet_values: Array, bubble_load: Array) -> Array:
        """All unknowns, (cells, size), from a facet vector and what `condense_load` gave."""
        inner, outer = bubble_load.copy(), on_cells(self.cells, facet_values)
        self._eliminate(inner, outer, backward=True)
        return np.hstack([inner, outer])

    def multiply(self, values: Array) -> Array:
        """The condensed operator times a facet vector."""
        result, flux = np.zeros_like(values), np.zeros(len(values))
        parts = (values[:, 0].copy(), values, values), (flux, result, result)
        self.accumulate_product(self.packed, len(values), *parts)
        result[:, 0] = flux
        return self.cells.facet_halo.sum(result)

    def accumulate_product(
        self, packed: NDArray, owned: int, x: tuple[Array, ...], y: tuple[Array, ...]
    ) -> None:
        """y += A x on this rank. Each is (fluxes, owned facets' blocks, ghosts' blocks)."""
        single = packed.dtype == np.float32
        kernel = kernels().multiply_single if single else kernels().multiply_double
        sizes = self.cells.count, self.basis.sides, self.basis.block, packed.shape[1]
        kernel(*sizes, packed, self.cells.facets, owned, *x, *y)

    def _take(self, places: Indices) -> Array:
        entries = np.moveaxis(self.packed[:, places], -1, 1)
        return entries.reshape(-1, *places.shape)[: self.cells.count]

    def _eliminate(self, inner: Array, outer: Array, backward: bool) -> None:
        sizes = self.cells.count, self.basis.size, self.basis.bubbles
        kernels().eliminate(*sizes, self.packed, int(backward), inner, outer)
