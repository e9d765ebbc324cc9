"""The matrix H of the fluxes C psi + H c: fields that span the cycles, whose strengths are c."""

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy import sparse

from streamhhj.discretisation.basis import Array
from streamhhj.discretisation.halo import Halo


class CycleFields:
    """The columns of `matrix` (facets, fields), which are owned and ghosted as `halo` says.

    The rows of the facets of this rank's cells must be complete.
    """

    def __init__(self, matrix: sparse.csr_array, halo: Halo) -> None:
        self.matrix, self.halo = matrix, halo
        self.count: int = halo.comm.allreduce(halo.owned)

    @classmethod
    def on_root(cls, comm: MPI.Intracomm, matrix: sparse.csr_array) -> "CycleFields":
        """Fields that may reach any rank. Rank 0 owns their strengths."""
        return cls(matrix, _RootHalo(comm, matrix.shape[1]))

    def add_fluxes(self, strengths: Array, flux: Array) -> None:
        """flux += H c, for the owned strengths c. Collective."""
        if self.count:
            strengths = self.halo.extended(strengths)
            if strengths.any():
                flux += self.matrix @ strengths

    def load(self, flux_load: Array) -> Array:
        """The owned entries of H^T f, from each rank's share f of a load on fluxes. Collective."""
        shares = self.matrix.T @ flux_load
        load = shares[: self.halo.owned]
        if self.count:
            self.halo.deliver(shares[self.halo.owned :], load)
        return load

    def balanced(self, strengths: Array) -> Array:
        """The orthogonal projection on the strengths whose flux is divergence-free: here, all."""
        return strengths


class _RootHalo(Halo):
    """Entities that rank 0 owns and all others ghost. Collectives serve them in log(ranks) time."""

    def __init__(self, comm: MPI.Intracomm, count: int) -> None:
        ghosts = np.arange(count if comm.rank else 0)
        self._number(comm, count - len(ghosts), ghosts, np.zeros_like(ghosts))

    def fetch(self, owned: NDArray) -> NDArray:
        rows = np.zeros((self.size, *owned.shape[1:]), dtype=owned.dtype)
        rows[: self.owned] = owned
        self.comm.Bcast(rows)
        return rows[self.owned :]

    def deliver(self, ghosts: NDArray, owned: NDArray) -> None:
        rows = np.concatenate([owned[: self.owned], ghosts])
        self.comm.Allreduce(MPI.IN_PLACE, rows)
        owned[: self.owned] = rows[: self.owned]
