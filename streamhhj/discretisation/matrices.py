"""The cells' matrices, packed, with the bubbles condensed out.

A *facet vector* has the shape (facets, block), ghosts included and up to date.
"""

import functools

import numpy as np
from numpy.typing import NDArray

from streamhhj.discretisation.basis import Array, Basis, Indices
from streamhhj.discretisation.cells import Cells
from streamhhj.native import CELL_LANES, aligned_zeros, kernels


def packed_size(size: int) -> int:
    return size * (size + 1) // 2


class CellMatrices:
    """Upper triangles, in batches of one cell for each SIMD lane. Fill them, then `condense`."""

    def __init__(self, cells: Cells, basis: Basis) -> None:
        self.cells, self.basis = cells, basis
        batches = -(-cells.count // CELL_LANES)
        self.packed = aligned_zeros((batches, packed_size(basis.size), CELL_LANES), np.float64)
        self._places = np.zeros((basis.size, basis.size), dtype=np.intp)
        self._places[np.triu_indices(basis.size)] = np.arange(packed_size(basis.size))
        self._places = np.maximum(self._places, self._places.T)

    def add(self, members: Indices, unknowns: Indices, matrices: Array) -> None:
        """Add symmetric matrices on the given unknowns to distinct cells."""
        rows, columns = np.triu_indices(len(unknowns))
        batch, lane = np.divmod(members[:, None], CELL_LANES)
        places = self._places[unknowns[rows], unknowns[columns]]
        self.packed[batch, places, lane] += matrices[:, rows, columns]

    def condense(self) -> None:
        kernels().condense(len(self.packed), self.basis.size, self.basis.bubbles, self.packed)

    @property
    def schur(self) -> Array:
        """The packed facet matrices: a view."""
        return self.packed[:, -packed_size(self.basis.sides * self.basis.block) :]

    def dense(self, unknowns: Indices) -> Array:
        """(cells, unknowns, unknowns) of the facet matrices."""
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
        return self.assemble(self._take(np.diag(self._places)))

    def assemble(self, values: Array) -> Array:
        """Sum the facet entries of (cells, size) into a facet vector."""
        basis, cells = self.basis, self.cells
        blocks = values[:, basis.bubbles : basis.size].reshape(-1, basis.sides, basis.block)
        return cells.facet_halo.accumulate(cells.facets, blocks)

    def average(self, unknowns: Array) -> Array:
        """The facet vector of (cells, size) unknowns."""
        return self.assemble(unknowns) / self.cells.sharing.clip(1)[:, None]

    def condense_load(self, load: Array) -> tuple[Array, Array]:
        """The facet vector of (cells, size) loads, and the part that `recover` needs."""
        values = np.array(load[:, : self.basis.size], order="C")
        self._eliminate(values, backward=False)
        return self.assemble(values), values[:, : self.basis.bubbles].copy()

    def recover(self, facet_values: Array, bubble_load: Array) -> Array:
        """All unknowns, (cells, size)."""
        blocks = facet_values[self.cells.facets].reshape(-1, self.basis.size - self.basis.bubbles)
        values = np.ascontiguousarray(np.hstack([bubble_load, blocks]))
        self._eliminate(values, backward=True)
        return values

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

    def _eliminate(self, values: Array, backward: bool) -> None:
        sizes = self.cells.count, self.basis.size, self.basis.bubbles
        kernels().eliminate(*sizes, self.packed, int(backward), values)
