"""The divergence-free velocities that vanish where the boundary prescribes them.

A *stream vector* holds, on each rank: the blocks of its facets, with the flux entries unused; psi
on its ridges; and on rank 0 the strength c of each cycle. The fluxes are C psi + H c, where C is
the signed incidence of facets and ridges. Entries that are unused or prescribed stay zero.

Operators take these differences of psi first and act on the fluxes, so that their round-off is
that of a second-order problem, not of a fourth-order one.
"""

import copy

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from streamhhj.discretisation.basis import Array, Basis, Indices
from streamhhj.discretisation.cells import Cells
from streamhhj.discretisation.cycles import Cycles
from streamhhj.discretisation.forest import Forest
from streamhhj.parallel import total
from streamhhj.problem.conditions import Kind


class StreamSpace:
    """The space, for the `Kind` of each facet."""

    def __init__(self, cells: Cells, basis: Basis, kinds: NDArray[np.int8]) -> None:
        self.cells, self.basis, self.kinds, self.comm = cells, basis, kinds, cells.comm
        self.passable = (kinds == Kind.INTERIOR) | (kinds == Kind.OPEN)
        self.forest = forest = Forest(cells, kinds == Kind.OPEN)
        self.free_ridges = cells.ridge_halo.accumulate(cells.facet_ridges[~self.passable]) == 0
        if cells.dim == 2:
            # With no wall to hold it, psi has a free constant.
            walled = forest.by_component(1.0 * ~self.passable[cells.facets].all(axis=1)) > 0
            loose = forest.roots[~walled[forest.component[forest.roots]]]
            self.free_ridges &= cells.ridge_halo.accumulate(cells.ridges[loose, 0]) == 0
        self.cycles = Cycles(forest, self.passable, self.free_ridges)

        self.free_blocks = np.repeat((kinds != Kind.FIXED)[:, None], basis.block, axis=1)
        self.free_blocks[~self.passable, : basis.normal_moments] = False
        self.free_blocks[:, 0] = False
        facets, ridges = cells.facet_halo.owned, cells.ridge_halo.owned
        self.own_cycles = self.cycles.count if self.comm.rank == 0 else 0
        parts = self.free_blocks[:facets].ravel(), self.free_ridges[:ridges]
        self.free = np.concatenate([*parts, np.ones(self.own_cycles, dtype=bool)])
        self.size = len(self.free)
        self.unknowns = self.comm.allreduce(int(self.free.sum()))
        blocks = self.split(~self.free)[0]
        self._held_facets = np.flatnonzero(blocks[:, 1:].any(axis=1))

        signs = cells.simplex.ridge_signs * self.free_ridges[cells.facet_ridges]
        starts = np.arange(len(signs) + 1, dtype=np.int32) * cells.dim
        self.curl = sparse.csr_array(
            (signs.ravel(), cells.facet_ridges.flatten(), starts),
            shape=(cells.facet_halo.size, cells.ridge_halo.size),
        )
        self.curl.eliminate_zeros()
        self.curl_transpose = self.curl.T.tocsr()
        self.smooth_cycles: Array | None = None  # (facets, cycles), to use in place of H

    def with_cycles(self, fluxes: Array) -> "StreamSpace":
        """The same space, with other fields in place of H."""
        space = copy.copy(self)
        space.smooth_cycles = fluxes
        return space

    @property
    def cycle_fluxes(self) -> Array | sparse.csr_array:
        return self.cycles.fluxes if self.smooth_cycles is None else self.smooth_cycles

    def split(self, vector: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """Views of a stream vector's blocks, ridges and cycles."""
        start = self.cells.facet_halo.owned * self.basis.block
        end = self.size - self.own_cycles
        return vector[:start].reshape(-1, self.basis.block), vector[start:end], vector[end:]

    def fluxes(self, vector: Array) -> Array:
        _, psi, strengths = self.split(vector)
        flux = self.curl @ self.cells.ridge_halo.extended(psi)
        if self.cycles.count:
            strengths = self.comm.bcast(strengths)
            if strengths.any():
                flux += self.cycle_fluxes @ strengths
        return flux

    def collect(self, flux_load: Array, vector: Array, cycles: bool = True) -> None:
        """Complete a load whose blocks are in `vector`, from each rank's share on the fluxes."""
        blocks, psi, strengths = self.split(vector)
        blocks[self._held_facets] *= self.free_blocks[self._held_facets]
        shares = self.curl_transpose @ flux_load
        psi[:] = shares[: len(psi)]
        self.cells.ridge_halo.deliver(shares[len(psi) :], psi)
        if self.cycles.count and cycles:
            strengths[:] = total(self.comm, self.cycle_fluxes.T @ flux_load)[: self.own_cycles]

    def expand(self, vector: Array) -> Array:
        """The facet vector of a stream vector."""
        values = self.cells.facet_halo.extended(self.split(vector)[0])
        values[:, 0] = self.fluxes(vector)
        return values

    def restrict(self, load: Array) -> Array:
        """The transpose of `expand`.

        A pressure does no work on this space. Taking it out first keeps the round-off in proportion
        to what is left, so that the result is orthogonal to the gradients however large it was.
        """
        owned = self.cells.facet_halo.owned
        vector = np.zeros(self.size)
        self.split(vector)[0][:, 1:] = load[:owned, 1:]
        _, flux_load = self.forest.integrate(load[:, 0])
        flux_load[owned:] = 0
        self.collect(flux_load * self.passable, vector)
        return vector

    def numbers(self, spare: int) -> tuple[Indices, Indices, Indices, int]:
        """Number the free unknowns alone, with `spare` further numbers after each rank's.

        Returns the numbers of the blocks, ridges and cycles, -1 where not free, and the first
        spare.
        """
        count = int(self.free.sum())
        first = self.comm.scan(count + spare) - count - spare
        blocks, ridges, cycles = self.split(
            np.where(self.free, np.cumsum(self.free) - 1 + first, -1)
        )
        blocks = self.cells.facet_halo.extended(blocks)
        return (
            blocks,
            self.cells.ridge_halo.extended(ridges),
            self.comm.bcast(cycles),
            first + count,
        )
