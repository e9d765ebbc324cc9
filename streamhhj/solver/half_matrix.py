"""The 3D auxiliary matrix by its upper triangle, in blocks: half the memory traffic of AIJ."""

import numpy as np
from petsc4py import PETSc

from streamhhj.discretisation.halo import Halo
from streamhhj.native import kernels
from streamhhj.solver.block_matrix import BlockMatrix


class HalfMatrix:
    """The context of a PETSc Python matrix that equals a symmetric `matrix` of 4 by 4 blocks."""

    def __init__(self, matrix: BlockMatrix) -> None:
        layout, rows = matrix.row_layout, matrix.rows
        upper = matrix.columns >= rows
        blocks = matrix.blocks[upper]
        blocks[(matrix.columns == rows)[upper]] /= 2
        columns, ghosts = layout.localise(matrix.columns[upper])
        self._halo = Halo(layout.comm, layout.owned, ghosts, layout.owners(ghosts))

        starts = np.append(0, np.cumsum(upper)).astype(np.int32)[matrix.starts]
        rims = np.stack([blocks[:, 3], blocks[:, :, 3] * [1, 1, 1, 0]], axis=1)
        used = rims.any(axis=(1, 2))
        rim_starts = np.append(0, np.cumsum(used)).astype(np.int32)[starts]
        cores = np.append(blocks[:, :3, :3], 0.0)
        self._arrays = starts, columns, cores, rim_starts, columns[used], rims[used]

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        halo = self._halo
        source = halo.extended(x.array_r.reshape(-1, 4))
        target = np.zeros_like(source)
        kernels().multiply_blocks(halo.owned, *self._arrays, source, target)
        halo.deliver(target[halo.owned :], target)
        y.array_w[:] = target[: halo.owned].ravel()


def half_matrix(matrix: BlockMatrix) -> PETSc.Mat:
    layout = matrix.row_layout
    sizes = (4 * layout.owned, None), (4 * layout.owned, None)
    result = PETSc.Mat().createPython(sizes, HalfMatrix(matrix), comm=layout.comm)
    result.setOption(PETSc.Mat.Option.SPD, True)
    result.setUp()
    return result
