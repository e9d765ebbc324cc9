"""Cell matrices that are not symmetric, or not positive, stored in full."""

import numpy as np

from streamhhj.discretisation.basis import Array, Indices
from streamhhj.discretisation.matrices import CellMatrices, assemble, on_cells
from streamhhj.discretisation.terms import Blocks


class FullMatrices:
    """The `symmetric` matrices, which are condensed, plus the remainders of the `blocks`.

    The methods mean what those of `CellMatrices` do.
    """

    def __init__(self, symmetric: CellMatrices, blocks: list[Blocks]) -> None:
        self.cells, self.basis = symmetric.cells, symmetric.basis
        bubbles = self.basis.bubbles
        matrices = symmetric.uncondensed()
        for part in blocks:
            matrices[np.ix_(part.members, part.unknowns, part.unknowns)] += part.remainder
        self._bubble_rows = matrices[:, :bubbles].copy()
        self._inverse = np.linalg.inv(matrices[:, :bubbles, :bubbles])
        self._to_facets = matrices[:, bubbles:, :bubbles].copy()
        self._extension = self._inverse @ matrices[:, :bubbles, bubbles:]
        self._schur = matrices[:, bubbles:, bubbles:] - self._to_facets @ self._extension

    def dense(self, unknowns: Indices) -> Array:
        among_facets = unknowns - self.basis.bubbles
        return self._schur[:, among_facets[:, None], among_facets]

    def uncondensed(self) -> Array:
        facets = self._schur + self._to_facets @ self._extension
        facet_rows = np.concatenate([self._to_facets, facets], axis=2)
        return np.concatenate([self._bubble_rows, facet_rows], axis=1)

    def condense_load(self, load: Array) -> tuple[Array, Array]:
        basis = self.basis
        values = load[:, : basis.size].copy()
        bubbles = _times(self._inverse, values[:, : basis.bubbles])
        values[:, basis.bubbles :] -= _times(self._to_facets, bubbles)
        return assemble(self.cells, basis, values), bubbles

    def recover(self, facet_values: Array, bubble_load: Array) -> Array:
        blocks = on_cells(self.cells, facet_values)
        return np.hstack([bubble_load - _times(self._extension, blocks), blocks])

    def multiply(self, values: Array) -> Array:
        cells, basis = self.cells, self.basis
        products = _times(self._schur, on_cells(cells, values))
        return cells.facet_halo.accumulate(
            cells.facets, products.reshape(-1, basis.sides, basis.block)
        )


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[:, :, None])[:, :, 0]


type AnyMatrices = CellMatrices | FullMatrices
