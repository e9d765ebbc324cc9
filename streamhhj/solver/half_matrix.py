"""The 3D auxiliary matrix by its upper triangle, in blocks: half the memory traffic of AIJ."""

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from streamhhj.discretisation.halo import Halo
from streamhhj.native import kernels


class HalfMatrix:
    """The context of a PETSc Python matrix that equals `matrix`, of block size 4."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        starts, columns, values = matrix.getValuesCSR()
        first, end = matrix.owner_range
        rows = np.repeat(np.arange(end - first, dtype=np.int32), np.diff(starts))
        upper = columns >= rows + first
        rows, columns, values = rows[upper], columns[upper], values[upper]
        values[columns == rows + first] /= 2

        foreign = columns >= end
        ghosts, ghost = np.unique(columns[foreign] // 4, return_inverse=True)
        owners = np.searchsorted(matrix.owner_ranges, 4 * ghosts, side="right") - 1
        self._halo = halo = Halo(matrix.comm.tompi4py(), (end - first) // 4, ghosts, owners)
        columns[foreign] = end + 4 * ghost + columns[foreign] % 4
        columns = (columns - first).astype(np.int32)

        shape = 4 * halo.owned, 4 * halo.size
        whole = sparse.csr_array((values, (rows, columns)), shape=shape).tobsr((4, 4))
        starts, columns = whole.indptr.astype(np.int32), whole.indices.astype(np.int32)
        rims = np.stack([whole.data[:, 3], whole.data[:, :, 3] * [1, 1, 1, 0]], axis=1)
        used = rims.any(axis=(1, 2))
        rim_starts = np.append(0, np.cumsum(used)).astype(np.int32)[starts]
        blocks = np.append(whole.data[:, :3, :3], 0.0)
        self._arrays = starts, columns, blocks, rim_starts, columns[used], rims[used]

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        halo = self._halo
        source = halo.extended(x.array_r.reshape(-1, 4))
        target = np.zeros_like(source)
        kernels().multiply_blocks(halo.owned, *self._arrays, source, target)
        halo.deliver(target[halo.owned :], target)
        y.array_w[:] = target[: halo.owned].ravel()


def half_matrix(matrix: PETSc.Mat) -> PETSc.Mat:
    result = PETSc.Mat().createPython(matrix.sizes, HalfMatrix(matrix), comm=matrix.comm)
    result.setOption(PETSc.Mat.Option.SPD, True)
    result.setUp()
    return result
