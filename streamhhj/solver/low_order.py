"""The velocity that fluxes alone stand for in the correction, and its energy.

The fluxes give a constant velocity in each cell, whose average over two cells is the facet
velocity. A facet's *low* unknowns are its flux and those dim - 1 mean tangential velocities. Its
linear moments follow from them (`linear_moments`), and all higher ones are zero.
"""

import numpy as np
from scipy import sparse as sp

from streamhhj.discretisation.basis import Array, Indices
from streamhhj.discretisation.matrices import CellMatrices
from streamhhj.discretisation.space import StreamSpace
from streamhhj.solver.block_matrix import BlockMatrix, Layout
from streamhhj.solver.facet_poisson import FacetPoisson
from streamhhj.solver.linear_moments import LinearMoments, low_unknowns
from streamhhj.solver.options import Options
from streamhhj.solver.stretched import thin_cells

# On thin cells a smooth flow's energy is what is left when far larger entries cancel, and round-off
# could make it negative. This share of the diagonal is more than that round-off.
ROUND_OFF_SHIFT = 1e-14
# Of a cell's least energy and of its energy with zero moments. The second keeps the sum definite
# where the first has a kernel; the sum is larger than the true energy by about the boost.
LEAST_SHARE, FULL_SHARE = 3.0, 0.1
SLIP_DRAG = 20.0  # times 1 / (longest edge)^2: see `_adhesion`


class LowOrder:
    """The map from the fluxes to the facets' other unknowns, and its transpose. Collective.

    Without `moments`, it gives the mean tangential velocities alone. Those are at the `places` of
    a facet's block.
    """

    def __init__(
        self, space: StreamSpace, average: sp.csr_array, moments: LinearMoments | None = None
    ) -> None:
        self._facets, self._dim = space.cells.facet_halo, space.cells.dim
        self._average, self._moments = average, moments
        basis = space.basis
        self.places = basis.tangential[0, :, 0] - basis.bubbles

    def low(self, flux: Array) -> Array:
        """The low unknowns of the fluxes' velocity: (facets, dim)."""
        return self._facets.sum((self._average @ flux).reshape(-1, self._dim))

    def on_fluxes(self, low_load: Array) -> Array:
        """The transpose of `low`: this rank's share, for a load that all ranks have summed."""
        return self._average.T @ low_load.ravel()

    def add_rest(self, low: Array, blocks: Array) -> None:
        """Add all of the low unknowns' velocity but its fluxes to the owned facets' blocks."""
        for column, place in enumerate(self.places, 1):
            blocks[:, place] += low[: self._facets.owned, column]
        if self._moments is not None:
            self._moments.add(low, blocks)

    def low_load(self, blocks: Array) -> Array:
        """The transpose of `add_rest`, summed over the ranks."""
        facets = self._facets
        if self._moments is None:
            low: Array = np.zeros((facets.size, self._dim))
        else:
            low = self._moments.load(blocks)
        for column, place in enumerate(self.places, 1):
            low[: facets.owned, column] += blocks[:, place]
        return facets.sum(low)


class Energy:
    """A matrix on the low unknowns, to be projected to fields that are given by fluxes. Collective.

    Args:
        average: From `averages`.
        rows, columns: (parts, sides) the global numbers of the facets that each part couples.
        dense: (parts, sides * dim, sides * dim) the parts, whose sum is the matrix.
    """

    def __init__(
        self,
        space: StreamSpace,
        average: sp.csr_array,
        rows: Indices,
        columns: Indices,
        dense: Array,
    ) -> None:
        dim = space.cells.dim
        self._average, self._facets = average, space.cells.facet_halo
        blocks = dense.reshape(-1, dim, dim + 1, dim).swapaxes(1, 2)  # (slots, sides, dim, dim)
        self._layout = Layout.of(space.comm, self._facets.owned)
        runs = rows.ravel(), columns.repeat(dim + 1, axis=0), blocks
        self._matrix = BlockMatrix.from_blocks((self._layout, self._layout), *runs)

    @classmethod
    def of_cells(
        cls,
        space: StreamSpace,
        matrices: CellMatrices,
        average: sp.csr_array,
        least: Array | None = None,
    ) -> "Energy":
        """With zero higher moments, unless the `least` energies of `LinearMoments` are given."""
        cells, low = space.cells, low_unknowns(space.basis)
        dense = matrices.dense(low)
        if least is not None:
            relaxed = LEAST_SHARE * least + FULL_SHARE * dense
            np.copyto(dense, relaxed, where=~thin_cells(cells)[:, None, None])
        dense[:, range(len(low)), range(len(low))] *= 1 + ROUND_OFF_SHIFT
        numbers = cells.facet_halo.numbers[cells.facets]
        return cls(space, average, numbers, numbers, dense)

    def project(
        self, fluxes: sp.csr_array, layout: Layout, numbers: Indices, width: int
    ) -> BlockMatrix:
        """The Galerkin matrix of the columns of `fluxes` (facets, width * len(numbers)).

        Each run of `width` columns is one block, with its global number in `numbers` and `layout`.
        """
        share = (self._average @ fluxes).tobsr((self._matrix.blocks.shape[1], width))
        basis = BlockMatrix.from_scipy((self._layout, layout), self._facets.numbers, numbers, share)
        del share
        return self._matrix.project(basis)


def averages(space: StreamSpace, options: Options) -> sp.csr_array:
    """This rank's share of the map from fluxes to low unknowns: (facets * dim, facets)."""
    cells, basis, dim = space.cells, space.basis, space.cells.dim
    det = cells.straight.det[:, 0] / cells.length**dim
    # A velocity's component along the edge that leads to vertex i is its product with grad
    # lambda_i. `rates` (vertices, fluxes) is det times that, for the velocity of each unit flux.
    velocities = basis.velocity[basis.normal[:, 0], :, 0].T
    rates = np.vstack([-velocities.sum(axis=0), velocities])
    # The normal to side s is grad lambda_s. Take that part of the velocity out.
    products, sides = cells.laplacians(), np.arange(dim + 1)[:, None]
    ends = cells.simplex.facets[:, 1:]  # (sides, dim - 1)
    skew = products[:, sides, ends] / products[:, sides, sides]
    values = np.zeros((cells.count, dim + 1, dim, dim + 1))  # (cells, sides, low unknowns, fluxes)
    values[:, :, 0] = np.eye(dim + 1)
    values[:, :, 1:] = rates[ends] - skew[..., None] * rates[:, None]
    values[:, :, 1:] *= (_adhesion(space, options) / det[:, None])[:, :, None, None]

    # The nearer cell centre counts for more.
    nearness = np.repeat(1 / abs(det[:, None]), dim + 1, axis=1)
    weights = nearness / cells.facet_halo.accumulate(cells.facets, nearness)[cells.facets]
    values *= weights[:, :, None, None]
    rows = dim * cells.facets[:, :, None, None] + np.arange(dim, dtype=np.int32)[:, None]
    rows, columns = np.broadcast_arrays(rows, cells.facets[:, None, None])
    kept = values != 0
    shape = dim * cells.facet_halo.size, cells.facet_halo.size
    return sp.csr_array((values[kept], (rows[kept], columns[kept])), shape=shape)


def _adhesion(space: StreamSpace, options: Options) -> Array:
    """The share theta of the cells' velocity that their facets take on: (cells, sides).

    It is 1, but at degree 2 on thin cells. There the method hardly ties a cell's velocity to its
    facets': a difference v costs only about kappa v^2, with kappa = SLIP_DRAG / (longest edge)^2.
    Near a wall that is far cheaper than shear, and the least energy has
    -Laplace(theta) + kappa (theta - 1) = 0, with theta = 0 on the wall.
    """
    cells, sides = space.cells, space.cells.dim + 1
    moves = space.free_blocks[:, -1]
    if space.basis.degree > 2 or not space.comm.allreduce(thin_cells(cells).any()):
        return 1.0 * moves[cells.facets]
    first, second = np.triu_indices(sides, 1)
    edges = (cells.corners[:, first] - cells.corners[:, second]) / cells.length
    kappa = SLIP_DRAG / np.sum(edges**2, axis=2).max(axis=1)
    lumped = kappa * cells.volumes / cells.length**cells.dim / sides
    matrices = cells.dim**2 * cells.laplacians() + lumped[:, None, None] * np.eye(sides)
    poisson = FacetPoisson(cells, matrices, ~moves, 1e-5, options)
    return poisson.solve(np.repeat(lumped[:, None], sides, axis=1))
