"""An operator that is not symmetric and may couple neighbouring cells, as each cell's blocks.

A *whole vector* is a stream vector followed by the cells' bubbles, unless those are condensed. A
*broken vector* has a row for each cell, with its unknowns. If G spreads the first to the second,
the operator is G^T A G, and only A is stored.
"""

from collections.abc import Iterable

import numpy as np
from scipy import sparse

from streamhhj.discretisation.basis import Array, Indices
from streamhhj.discretisation.halo import halo_for
from streamhhj.discretisation.neighbours import Neighbours
from streamhhj.discretisation.nonlinear import JacobianBlocks
from streamhhj.discretisation.space import StreamSpace
from streamhhj.native import aligned_zeros
from streamhhj.native.structs import Struct, call
from streamhhj.solver.patches import Patches

SINGLE_PRECISION = 25  # the largest aspect ratio of a mesh whose matrices are rounded to it
STRIP = 8  # entries, to a multiple of which the columns are padded


class WholeVectors:
    """G and its transpose, with so many `bubbles` in each cell. The methods are collective."""

    def __init__(self, space: StreamSpace, bubbles: int) -> None:
        self.space, self.bubbles = space, bubbles
        cells = space.cells
        self.size = space.size + bubbles * cells.count
        self.width = bubbles + space.basis.sides * space.basis.block
        slots = np.arange(cells.facets.size)
        entries = np.ones(len(slots)), (cells.facets.ravel(), slots)
        self._to_facets = sparse.csr_array(entries, shape=(cells.facet_halo.size, len(slots)))

    def split(self, vector: Array) -> tuple[Array, Array]:
        """Views of the stream vector, and of the (cells, bubbles)."""
        space = self.space
        return vector[: space.size], vector[space.size :].reshape(space.cells.count, self.bubbles)

    def spread(self, vector: Array, broken: Array) -> None:
        """Set the first (cells, width) entries of `broken` to G vector."""
        cells, (stream, bubbles) = self.space.cells, self.split(vector)
        blocks = self.space.expand(stream).take(cells.facets, axis=0)
        broken[: cells.count, : self.bubbles] = bubbles
        broken[: cells.count, self.bubbles : self.width] = blocks.reshape(
            -1, self.width - self.bubbles
        )

    def collect(self, broken: Array, has_pressure: bool = False) -> Array:
        """G^T broken. If the load `has_pressure`, that is taken out first, for the round-off."""
        space, facets = self.space, self.space.cells.facet_halo
        own = broken[: space.cells.count]
        load = self._to_facets @ own[:, self.bubbles : self.width].reshape(-1, space.basis.block)
        vector = np.zeros(self.size)
        stream, bubbles = self.split(vector)
        bubbles[:] = own[:, : self.bubbles]
        if has_pressure:
            stream[:] = space.restrict(facets.sum(load))
            return vector
        flux_load = load[:, 0].copy()
        load[:, 0] = 0
        facets.deliver(load[facets.owned :], load)
        space.split(stream)[0][:] = load[: facets.owned]
        space.collect(flux_load, stream)
        return vector

    def diagonal(self, broken: Array) -> Array:
        """The diagonal of G^T D G for the diagonal matrix D of (cells, width) entries."""
        space, fields = self.space, self.space.cycle_fields
        on_facets = self._to_facets @ broken[:, self.bubbles :].reshape(-1, space.basis.block)
        on_ridges = space.cells.ridge_halo.sum(abs(space.curl_transpose) @ on_facets[:, 0])
        on_fields = fields.matrix.power(2).T @ on_facets[:, 0]
        if fields.count:
            fields.halo.deliver(on_fields[fields.halo.owned :], on_fields)
        parts = (
            space.cells.facet_halo.sum(on_facets)[: space.cells.facet_halo.owned],
            on_ridges[: space.cells.ridge_halo.owned],
            on_fields[: fields.halo.owned],
            broken[:, : self.bubbles],
        )
        return np.concatenate([part.ravel() for part in parts])


class GeneralMatrices:
    """A, on the cells that this rank's patches reach. All methods are collective.

    It is the `linear` matrices (cells, size, size), and whatever `fill` adds to them.

    Attributes:
        halo: Those cells: the rank's own, the patches' other ones, and the neighbours of all these.
        patch_cells: The number in `halo` of each of the cells of `Patches`.
        neighbours: (halo's cells, sides), or -1 at the boundary and beyond the halo.
        own: (halo's cells, size, height): each cell's matrix, by padded columns.
        coupled: The places of the unknowns that reach the neighbours.
        across: (halo's cells, sides, coupled, padded): a cell's rows of each neighbour's columns.
        struct: All this as the kernels' `GeneralCells`, once it is filled.
    """

    def __init__(self, space: StreamSpace, patches: Patches, linear: Array) -> None:
        cells, near = space.cells, Neighbours(space.cells)
        self.linear, size = linear, linear.shape[1]
        self.count, self.size, self.height = cells.count, size, _padded(size)
        beyond = np.where(near.cells < 0, -1, near.halo.numbers[near.cells])
        links = np.column_stack([near.halo.numbers[: cells.count], beyond, near.sides])
        links = np.concatenate([links, patches.exchange(links[patches.exported])])
        numbers, facing = np.split(links, [cells.dim + 2], axis=1)
        self.halo, local = halo_for(near.halo, np.where(numbers < 0, numbers[:, :1], numbers))
        self.patch_cells = local[:, 0]
        self.neighbours = np.full((self.halo.size, cells.dim + 1), -1, dtype=np.int32)
        self.neighbours[self.patch_cells] = np.where(numbers < 0, -1, local)[:, 1:]
        self._facing = np.zeros_like(self.neighbours)
        self._facing[self.patch_cells] = facing

        dtype = np.float32 if cells.largest_aspect_ratio <= SINGLE_PRECISION else np.float64
        self.own = aligned_zeros((self.halo.size, size, self.height), dtype)
        self.coupled: Indices = np.zeros(0, dtype=np.int32)
        self.across = np.zeros((*self.neighbours.shape, 0, 0), dtype)
        self.struct: Struct

    def fill(self, terms: Iterable[JacobianBlocks], unit: float) -> None:
        """Set A to the linear part plus the terms divided by `unit`."""
        own = self.own[: self.count]
        own[:, :, : self.size] = self.linear.swapaxes(1, 2)
        self.across.fill(0)
        for blocks in terms:
            if blocks.across is not None:
                self._couple(blocks.unknowns)
                ranks = np.searchsorted(self.coupled, blocks.unknowns)
                _add_transposed(self.across[: self.count], ranks, blocks.across, 1 / unit)
            _add_transposed(own, blocks.unknowns, blocks.own, 1 / unit)
            del blocks  # before the next term makes its own
        for array in (self.own, self.across):
            array[self.count :] = self.halo.fetch(array[: self.count])

        ranks = np.full(self.size, -1, dtype=np.int32)
        ranks[self.coupled] = np.arange(len(self.coupled))
        self.struct = Struct(
            "GeneralCells",
            single=self.own.dtype == np.float32,
            sides=self.neighbours.shape[1],
            size=self.size,
            height=self.height,
            coupled=len(self.coupled),
            coupled_height=self.across.shape[3],
            coupled_places=self.coupled,
            coupled_ranks=ranks,
            neighbours=self.neighbours,
            facing=self._facing,
            own=self.own,
            across=self.across,
        )

    def broken_zeros(self) -> Array:
        """A broken vector for the kernels: (halo's cells, height)."""
        return aligned_zeros((self.halo.size, self.height), np.float64)

    def add_product(self, change: Array, image: Array) -> None:
        """Add A change to the owned cells' image, and set the change to zero. Both are broken."""
        image[self.count :] = 0
        product = Struct("BrokenProduct", count=self.count, change=change, image=image)
        call("multiply_general", self.struct, product)
        self.halo.deliver(image[self.count :], image)

    def _couple(self, unknowns: Indices) -> None:
        """Make room in `across` for these unknowns."""
        coupled = np.union1d(self.coupled, unknowns).astype(np.int32)
        if len(coupled) > len(self.coupled):
            shape = *self.neighbours.shape, len(coupled), _padded(len(coupled))
            across, ranks = (
                aligned_zeros(shape, self.own.dtype),
                np.searchsorted(coupled, self.coupled),
            )
            across[:, :, ranks[:, None], ranks] = self.across[..., : len(ranks)]
            self.coupled, self.across = coupled, across


def _padded(size: int) -> int:
    return size + -size % STRIP


def _add_transposed(target: Array, places: Indices, blocks: Array, scale: float) -> None:
    """Add scaled (cells, ..., n, n) blocks to the ascending `places` of matrices by columns."""
    breaks = np.flatnonzero(np.diff(places) > 1) + 1
    runs = [
        (slice(start, end), slice(places[start], places[end - 1] + 1))
        for start, end in zip([0, *breaks], [*breaks, len(places)], strict=True)
    ]
    for first in range(0, len(blocks), 64):
        some = slice(first, first + 64)
        scaled = (scale * blocks[some]).astype(target.dtype).swapaxes(-1, -2)
        for rows, row_places in runs:
            for columns, column_places in runs:
                target[some, ..., row_places, column_places] += scaled[..., rows, columns]
