"""Additive Schwarz on ridge patches: the unknowns of a ridge and of the facets around it.

A patch is solved by the rank that owns its ridge, which first imports the matrices of the other
ranks' cells at that ridge. So the result does not depend on the partition.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from streamhhj.discretisation.basis import Indices
from streamhhj.discretisation.halo import Halo, send_rows
from streamhhj.discretisation.matrices import CellMatrices
from streamhhj.discretisation.space import StreamSpace
from streamhhj.native import CELL_LANES, PATCH_LANES, aligned_zeros, kernels


@dataclass(frozen=True)
class _Stars:
    """Every cell at an owned ridge."""

    matrices: NDArray[np.float32]  # packed: this rank's cells, then imported ones
    places: Indices  # of each cell in `matrices`
    facets: Indices  # (cells, sides), in `halo`
    ridges: Indices  # (cells, ridges), -1 where not owned
    halo: Halo


class Patches:
    """A PETSc Python preconditioner. `matrices` are the cell matrices in single precision."""

    def __init__(self, space: StreamSpace, matrices: CellMatrices) -> None:
        self.space = space
        basis, simplex = space.basis, space.basis.simplex
        stars = _import_cells(space, matrices)
        self.matrices, self._halo = stars.matrices, stars.halo
        free = stars.halo.extended(space.free_blocks[: stars.halo.owned])[:, 1:]

        # Each ridge of the reference cell lies on two sides: (ridges, 2).
        hits = [np.nonzero(simplex.facet_ridges == ridge) for ridge in range(len(simplex.ridges))]
        sides, corners = np.array(hits).transpose(1, 0, 2)
        cell, local = np.nonzero(stars.ridges >= 0)
        ridge, facets = stars.ridges[cell, local], stars.facets[cell[:, None], sides[local]]
        used = free.any(axis=1)[facets]
        keys = ridge[:, None].astype(np.int64) * stars.halo.size + facets
        pairs, pair = np.unique(keys[used], return_inverse=True)
        pair_ridge, pair_facet = np.divmod(pairs, max(stars.halo.size, 1))
        valence = np.bincount(pair_ridge, minlength=space.cells.ridge_halo.owned)
        first_pair = np.cumsum(valence) - valence
        places = np.full(facets.shape, -1)
        places[used] = pair - first_pair[pair_ridge[pair]]

        ridge_lists, facet_lists, scales, valences = [], [], [], []
        for count in np.unique(valence[valence > 0]):
            alike = np.flatnonzero(valence == count)
            group = np.append(alike, np.full(-len(alike) % PATCH_LANES, -1)).reshape(
                -1, PATCH_LANES
            )
            around = pair_facet[
                first_pair[np.maximum(group, group[0, 0])][:, None] + np.arange(count)[:, None]
            ]
            scale = np.zeros(
                (len(group), 2, 1 + count * (basis.block - 1), PATCH_LANES), np.float32
            )
            scale[:, 0, 0] = space.free_ridges[group]
            scale[:, 0, 1:] = free[around].swapaxes(2, 3).reshape(len(group), -1, PATCH_LANES)
            ridge_lists.append(group.ravel())
            facet_lists.append(around.ravel())
            scales.append(scale.ravel())
            valences.append(np.full(len(group), count))
        self._ridges, self._facets, self._valence = (
            np.concatenate([[], *lists]).astype(np.int32)
            for lists in (ridge_lists, facet_lists, valences)
        )
        self._scales = np.concatenate([np.zeros(0, np.float32), *scales])

        lane = np.full(len(valence), len(self._ridges))
        lane[self._ridges[self._ridges >= 0]] = np.flatnonzero(self._ridges >= 0)
        order = np.argsort(lane[ridge], kind="stable")
        starts = np.searchsorted(lane[ridge][order], np.arange(len(self._ridges) + 1))
        halves = np.stack([sides[local], places, simplex.ridge_signs[corners[local]]], axis=2)
        shares = np.column_stack([stars.places[cell], halves.reshape(-1, 6)]).astype(np.int32)[
            order
        ]
        rows = self._valence.astype(np.int64) * (basis.block - 1)
        self._factors = aligned_zeros((int(np.sum(rows * (rows + 1) // 2)), PATCH_LANES), np.int16)
        kernels().factorise_patches(
            *(len(self._valence), self._valence, basis.sides, basis.block, starts, shares),
            *(self.matrices, self._scales, self._factors),
        )

    @property
    def bytes(self) -> int:
        return self._factors.nbytes + self._scales.nbytes

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        target = x.array_w
        target.fill(0)
        b_blocks, b_ridges, _ = self.space.split(b.array_r)
        x_blocks, x_ridges, _ = self.space.split(target)
        b_ghosts = self._halo.fetch(b_blocks)
        x_ghosts = np.zeros_like(b_ghosts)
        kernels().solve_patches(
            *(
                len(self._valence),
                self._valence,
                self.space.basis.block,
                self._ridges,
                self._facets,
            ),
            *(self._scales, self._factors, self._halo.owned),
            *(b_ridges, b_blocks, b_ghosts, x_ridges, x_blocks, x_ghosts),
        )
        self._halo.deliver(x_ghosts, x_blocks)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        count = self.space.comm.allreduce(int(np.sum(self._ridges >= 0)))
        viewer.printfASCII(f"Additive Schwarz on {count} ridge patches, with 16-bit factors\n")


def _import_cells(space: StreamSpace, matrices: CellMatrices) -> _Stars:
    cells, comm = space.cells, space.comm
    facet_halo, ridge_halo = cells.facet_halo, cells.ridge_halo
    owners = ridge_halo.owners[cells.ridges]
    cell, local = np.nonzero(owners != comm.rank)
    sent, destinations = np.divmod(np.unique(cell * comm.size + owners[cell, local]), comm.size)
    entries, facets, facet_owners, ridges = send_rows(
        comm,
        destinations,
        matrices.schur[sent // CELL_LANES, :, sent % CELL_LANES].astype(np.float32),
        facet_halo.numbers[cells.facets[sent]],
        facet_halo.owners[cells.facets[sent]],
        ridge_halo.numbers[cells.ridges[sent]],
    )
    batches, width, _ = matrices.schur.shape
    packed = aligned_zeros((batches - -len(entries) // CELL_LANES, width, CELL_LANES), np.float32)
    packed[:batches] = matrices.schur
    places = batches * CELL_LANES + np.arange(len(entries))
    packed[places // CELL_LANES, :, places % CELL_LANES] = entries

    facets = np.vstack([facet_halo.numbers[cells.facets], facets])
    facet_owners = np.vstack([facet_halo.owners[cells.facets], facet_owners])
    foreign = facet_owners != comm.rank
    ghosts, first, ghost = np.unique(facets[foreign], return_index=True, return_inverse=True)
    facets -= facet_halo.first
    facets[foreign] = facet_halo.owned + ghost
    ridges = np.vstack([ridge_halo.numbers[cells.ridges], ridges]) - ridge_halo.first
    ridges[(ridges < 0) | (ridges >= ridge_halo.owned)] = -1
    halo = Halo(comm, facet_halo.owned, ghosts, facet_owners[foreign][first])
    return _Stars(packed, np.concatenate([np.arange(cells.count), places]), facets, ridges, halo)
