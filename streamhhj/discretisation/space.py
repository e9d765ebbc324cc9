"""The divergence-free velocities that vanish where the boundary prescribes them.

A *stream vector* holds, on each rank: the blocks of its facets, with the flux entries unused; psi
on its ridges; and the strengths c of its `CycleFields`. The fluxes are C psi + H c, where C is the
signed incidence of facets and ridges. Entries that are unused or prescribed stay zero.

Operators take these differences of psi first and act on the fluxes, so that their round-off is
that of a second-order problem, not of a fourth-order one.
"""

import copy
import functools

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from streamhhj.discretisation.basis import Array, Basis, Indices
from streamhhj.discretisation.cells import Cells
from streamhhj.discretisation.cycle_fields import CycleFields
from streamhhj.discretisation.cycles import Cycles
from streamhhj.discretisation.forest import Forest
from streamhhj.problem.conditions import Kind


class StreamSpace:
    """The space, for the `Kind` of each facet.

    `normal_only` marks the open facets whose tangential velocity is prescribed.

    Attributes:
        passable: Whether each facet's flux is unknown.
        free_ridges: Whether psi is unknown on each ridge.
        free_blocks: Whether each entry of the facets' blocks is an unknown: (facets, block).
        free: Whether each of the `size` entries of this rank's stream vector is an unknown.
        unknowns: The number of unknowns on all ranks.
        curl: The matrix C: (facets, ridges).
    """

    def __init__(
        self,
        cells: Cells,
        basis: Basis,
        kinds: NDArray[np.int8],
        normal_only: NDArray[np.bool_] | None = None,
    ) -> None:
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
        if normal_only is not None:
            self.free_blocks[normal_only, basis.normal_moments :] = False
        self.free_blocks[:, 0] = False
        self._lay_out(self.cycles.count if self.comm.rank == 0 else 0)
        self.unknowns = self.comm.allreduce(int(self.free.sum()))
        blocks = self.split(~self.free)[0]
        self._held_facets = np.flatnonzero(blocks[:, 1:].any(axis=1))
        self._make_curl()

    def _make_curl(self) -> None:
        cells = self.cells
        signs = cells.simplex.ridge_signs * self.free_ridges[cells.facet_ridges]
        starts = np.arange(len(signs) + 1, dtype=np.int32) * cells.dim
        self.curl = sparse.csr_array(
            (signs.ravel(), cells.facet_ridges.flatten(), starts),
            shape=(cells.facet_halo.size, cells.ridge_halo.size),
        )
        self.curl.eliminate_zeros()
        self.curl_transpose = self.curl.T.tocsr()

    def _lay_out(self, own_cycles: int) -> None:
        """Size the stream vector for this many strengths on this rank."""
        facets, ridges = self.cells.facet_halo.owned, self.cells.ridge_halo.owned
        parts = self.free_blocks[:facets].ravel(), self.free_ridges[:ridges]
        self.own_cycles = own_cycles
        self.free = np.concatenate([*parts, np.ones(own_cycles, dtype=bool)])
        self.size = len(self.free)

    @functools.cached_property
    def cycle_fields(self) -> CycleFields:
        """H: the cycles along the trees, unless the space comes from `with_cycles`."""
        return CycleFields.on_root(self.comm, self.cycles.fluxes)

    def with_cycles(self, fields: CycleFields) -> "StreamSpace":
        """The same velocities, with other fields as H. Its stream vectors may differ in size."""
        space = copy.copy(self)
        space.cycle_fields = fields
        space._lay_out(fields.halo.owned)
        return space

    def holding(self, facets: NDArray[np.bool_]) -> "StreamSpace":
        """The curls that vanish on some further facets too, as far as a correction needs them.

        Its stream vectors are this space's without the cycles' strengths.
        """
        cells = self.cells
        none = sparse.csr_array((cells.facet_halo.size, 0))
        space = copy.copy(self)
        space.free_blocks = self.free_blocks & ~facets[:, None]
        is_touched = cells.ridge_halo.accumulate(cells.facet_ridges[facets]) > 0
        space.free_ridges = self.free_ridges & ~is_touched
        space._make_curl()
        return space.with_cycles(CycleFields.on_root(self.comm, none))

    def split(self, vector: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """Views of a stream vector's blocks, ridges and cycles."""
        start = self.cells.facet_halo.owned * self.basis.block
        end = self.size - self.own_cycles
        return vector[:start].reshape(-1, self.basis.block), vector[start:end], vector[end:]

    def fluxes(self, vector: Array) -> Array:
        """C psi + H c on the facets of this rank's cells."""
        _, psi, strengths = self.split(vector)
        flux = self.curl @ self.cells.ridge_halo.extended(psi)
        self.cycle_fields.add_fluxes(strengths, flux)
        return flux

    def collect(self, flux_load: Array, vector: Array, cycles: bool = True) -> None:
        """Complete a load whose blocks are in `vector`, from each rank's share on the fluxes."""
        blocks, psi, strengths = self.split(vector)
        blocks[self._held_facets] *= self.free_blocks[self._held_facets]
        shares = self.curl_transpose @ flux_load
        psi[:] = shares[: len(psi)]
        self.cells.ridge_halo.deliver(shares[len(psi) :], psi)
        if self.cycles.count and cycles:
            strengths[:] = self.cycle_fields.balanced(self.cycle_fields.load(flux_load))

    def expand(self, vector: Array) -> Array:
        """The facet vector of a stream vector."""
        blocks = self.split(vector)[0].copy()
        blocks[:, 0] = self.fluxes(vector)[: len(blocks)]
        return self.cells.facet_halo.extended(blocks)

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

        Returns the numbers of the blocks, ridges and cycle fields, ghosts included and -1 where not
        free; and the first spare number.
        """
        count = int(self.free.sum())
        first = self.comm.scan(count + spare) - count - spare
        numbers = np.where(self.free, np.cumsum(self.free) - 1 + first, -1)
        blocks, ridges, cycles = self.split(numbers)
        return (
            self.cells.facet_halo.extended(blocks),
            self.cells.ridge_halo.extended(ridges),
            self.cycle_fields.halo.extended(cycles),
            first + count,
        )
