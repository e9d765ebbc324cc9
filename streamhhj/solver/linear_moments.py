"""The linear moments on the facets that make the correction's velocity smooth.

A facet's *low* unknowns l, its flux and mean tangential velocities, say nothing of how the velocity
varies along it. Each cell proposes the linear moments h of least energy,

    h = -A_hh^-1 A_hl l,

which for viscosity alone are those of the linear velocity with these means. A facet takes the mean
of its cells' proposals, weighted by their stiffness. So a linear flow is reproduced, where zero
moments would overstate its energy several times.
"""

import numpy as np

from streamhhj.discretisation.basis import Array, Basis, Indices
from streamhhj.discretisation.matrices import CellMatrices, packed_places
from streamhhj.discretisation.space import StreamSpace
from streamhhj.native import kernels
from streamhhj.solver.stretched import thin_cells


def low_unknowns(basis: Basis) -> Indices:
    """The places of a cell's low unknowns among all of its own, side by side: (sides * dim,)."""
    return np.column_stack([basis.normal[:, 0], basis.tangential[:, :, 0]]).ravel()


class LinearMoments:
    """The map E from the low unknowns (facets, dim) to the linear moments. It is collective.

    Thin cells propose zero: their least energy would be lost in round-off.

    Attributes:
        places: Those of the linear moments in a facet's block.
    """

    def __init__(self, space: StreamSpace, matrices: CellMatrices, with_energies: bool) -> None:
        cells, basis, dim = space.cells, space.basis, space.cells.dim
        self._cells = cells
        low = low_unknowns(basis)
        tangential = basis.tangential[:, :, 1:dim].reshape(basis.sides, -1)
        linear = np.hstack([basis.normal[:, 1:dim], tangential])  # (sides, moments)
        self.places = linear[0] - basis.bubbles

        unknowns = np.append(linear, low)
        places = packed_places(basis.size)[np.ix_(unknowns, unknowns)].astype(np.int32)
        self._extensions = np.empty((cells.count, low.size, linear.size), dtype=np.float32)
        energies = np.empty((cells.count if with_energies else 0, low.size, low.size))
        stiffness = np.empty((cells.count, *linear.shape))
        kernels().minimise_energy(
            cells.count,
            matrices.packed.shape[1],
            matrices.packed,
            linear.size,
            low.size,
            places,
            self._extensions,
            stiffness,
            int(with_energies),
            energies,
        )
        self._energies = energies if with_energies else None

        totals = cells.facet_halo.accumulate(cells.facets, stiffness)
        weights = stiffness * (space.free_blocks[:, self.places] / totals)[cells.facets]
        self._extensions *= weights.reshape(cells.count, 1, linear.size).astype(np.float32)
        self._extensions[thin_cells(cells)] = 0

    def take_least_energies(self) -> Array | None:
        """Give up the Schur complements A_ll - A_lh A_hh^-1 A_hl, if any: (cells, low, low)."""
        energies, self._energies = self._energies, None
        return energies

    def add(self, low: Array, blocks: Array) -> None:
        """Add E `low` to the owned facets' blocks. The ghosts' rows of `low` must be up to date."""
        facets = self._cells.facet_halo
        moments = np.zeros((facets.size, len(self.places)))
        self._extend(low, moments, transposed=False)
        facets.deliver(moments[facets.owned :], moments)
        for column, place in enumerate(self.places):
            blocks[:, place] += moments[: facets.owned, column]

    def load(self, blocks: Array) -> Array:
        """This rank's share of the load on the low unknowns, for that on the owned blocks."""
        facets = self._cells.facet_halo
        low = np.zeros((facets.size, self._cells.dim))
        self._extend(low, facets.extended(blocks.take(self.places, axis=1)), transposed=True)
        return low

    def _extend(self, low: Array, moments: Array, transposed: bool) -> None:
        cells = self._cells
        sizes = cells.dim, len(self.places), cells.count
        kernels().extend(*sizes, cells.facets, self._extensions, int(transposed), low, moments)
