"""Gauss-Seidel sweeps over the patches of all ranks.

For each patch P in turn, x_P += A_PP^-1 (b - A x)_P. A backward sweep takes the patches in the
reverse order, and is the transpose of a forward one.

Within a sweep, the unused first entry of each facet's block holds its flux in x, and the load on
that flux in the residual. So the matrices act on differences of psi, never on psi itself.
"""

import numpy as np
from petsc4py import PETSc

from streamhhj import native
from streamhhj.discretisation.basis import Array
from streamhhj.discretisation.matrices import CellMatrices
from streamhhj.discretisation.space import StreamSpace
from streamhhj.native.structs import Struct
from streamhhj.parallel import together
from streamhhj.solver.panels import PatchMatrices
from streamhhj.solver.patches import Patches
from streamhhj.solver.sweeps import LARGEST_RING, Sweep, ring_sweep, sparse_sweep


class GaussSeidel:
    """The sweeps, on arrays of stream vectors. All methods are collective.

    As a PETSc Python preconditioner it is one sweep each way.

    Attributes:
        stages: For each stage, this rank's sweeps.
        rings, stretched: How many patches of each kind there are on all ranks.
    """

    def __init__(self, space: StreamSpace, matrices: CellMatrices) -> None:
        self.space = space
        patches = Patches(space)
        self._facets, self._ridges = patches.facet_halo, patches.ridge_halo
        cell_matrices = PatchMatrices.collect(patches, matrices)
        single = np.diff(patches.all.ridges.indptr) == 1
        is_ring = single & ~patches.thin & (patches.all.valences <= LARGEST_RING)
        self.rings = space.comm.allreduce(int(np.sum(is_ring)))
        self.stretched = space.comm.allreduce(int(np.sum(~is_ring)))
        if self.stretched:
            native.prepare(space.comm, "tiles")
        self.stages: list[list[Sweep]] = [[] for _ in range(patches.stage_count)]
        with together(space.comm):
            for stage, sweeps in enumerate(self.stages):
                for build, of_kind in ((sparse_sweep, ~is_ring), (ring_sweep, is_ring)):
                    members = np.flatnonzero(of_kind & (patches.stages == stage))
                    if len(members):
                        sweeps.append(build(patches, patches.all[members], cell_matrices))

    @property
    def bytes(self) -> int:
        """Of this rank's matrices, factors, indices and work space: what a sweep reads."""
        return sum(sweep.bytes for sweeps in self.stages for sweep in sweeps)

    def forward(self, b: Array, x: Array, residual: Array, count: int = 1) -> None:
        """Sweep `count` times from zero. The result goes to x, and b - A x to `residual`."""
        space, facets = self.space, self._facets
        x.fill(0)
        residual[:] = b
        load, blocks = space.split(residual)[0], space.split(x)[0]
        ghost_load = np.zeros((facets.size - facets.owned, space.basis.block))
        ghost_x = np.zeros_like(ghost_load)
        vectors, psi = self._vectors(b, load, ghost_load, blocks, ghost_x, backward=False)
        for sweeps in self.stages * count:
            self._run_stage(sweeps, vectors, load, ghost_load)
        facets.deliver(ghost_x, blocks)
        self._finish(x, psi)

        flux_load = np.zeros(space.cells.facet_halo.size)
        flux_load[: facets.owned] = load[:, 0]
        load[:, 0] = 0
        residual[load.size :] = 0
        space.collect(flux_load, residual)
        residual[load.size :] += b[load.size :]

    def backward(self, b: Array, x: Array, count: int = 1) -> None:
        """Sweep `count` times in the reverse order, from the guess x and in place."""
        space, facets = self.space, self._facets
        load, blocks = space.split(b)[0], space.split(x)[0]
        blocks[:, 0] = space.fluxes(x)[: facets.owned]
        ghost_load = facets.fetch(load)
        ghost_x = np.zeros_like(ghost_load)
        vectors, psi = self._vectors(b, load, ghost_load, blocks, ghost_x, backward=True)
        for sweeps in self.stages[::-1] * count:
            self._run_stage(sweeps[::-1], vectors, blocks, ghost_x)
        self._finish(x, psi)

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        load = b.array_r * self.space.free  # PETSc's estimates of eigenvalues fill every entry
        self.forward(load, x.array_w, np.empty_like(load))
        self.backward(load, x.array)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(
            f"Gauss-Seidel in {len(self.stages)} stage(s), on {self.rings} ridge patches with "
            f"16-bit factors and {self.stretched} patches with sparse factors\n"
        )

    def _vectors(
        self, b: Array, load: Array, ghost_load: Array, x: Array, ghost_x: Array, backward: bool
    ) -> tuple[Struct, Array]:
        """The kernels' `Vectors`, and the array (ridges,) in which they sum the changes of psi."""
        psi = np.zeros(self._ridges.size)
        vectors = Struct(
            "Vectors",
            backward=backward,
            owned=self._facets.owned,
            load=load,
            ghost_load=ghost_load,
            x=x,
            ghost_x=ghost_x,
            ridge_load=self._ridges.extended(self.space.split(b)[1]),
            psi=psi,
        )
        return vectors, psi

    def _run_stage(self, sweeps: list[Sweep], vectors: Struct, owned: Array, ghosts: Array) -> None:
        """Run the sweeps, which read and change the facets' rows `owned` and `ghosts`."""
        ghosts[:] = before = self._facets.fetch(owned)
        for sweep in sweeps:
            sweep.run(vectors)
        self._facets.deliver(ghosts - before, owned)

    def _finish(self, x: Array, psi: Array) -> None:
        """Make x a stream vector again, and add the changes of psi."""
        blocks, ridges, _ = self.space.split(x)
        blocks[:, 0] = 0
        ridges += psi[: len(ridges)]
        self._ridges.deliver(psi[len(ridges) :], ridges)
