"""Multigrid for the 3D potentials, whose operator is of fourth order.

Smoothed aggregation interpolates too roughly for such an operator: it overstates the energy of
smooth fields, the more so on a larger mesh. Here a coarse function is a member of a smooth
partition of unity times one of 13 *fields*: the constant and linear vector fields, each with the
potential of its curl-free part as chi, and constant chi.
"""

import numpy as np
from petsc4py import PETSc

from streamhhj.discretisation.basis import Array
from streamhhj.discretisation.cells import Cells
from streamhhj.discretisation.halo import Halo
from streamhhj.solver import factorisation
from streamhhj.solver.aggregation import column_sums, partitions_of_unity
from streamhhj.solver.block_matrix import BlockMatrix, Layout
from streamhhj.solver.half_matrix import half_matrix
from streamhhj.solver.options import Options

FIELDS = 13

CYCLES = {
    "ksp_type": "chebyshev",
    "ksp_norm_type": "none",
    "mg_levels_ksp_max_it": 5,
    "mg_levels_ksp_chebyshev_esteig": "0,0.02,0,1.1",
    "mg_levels_esteig_ksp_max_it": 15,
    "mg_levels_pc_type": "pbjacobi",
}


def multigrid(cells: Cells, matrix: BlockMatrix, least_cycles: int, options: Options) -> PETSc.KSP:
    """V-cycles under Chebyshev's iteration, for a matrix with four unknowns at each vertex."""
    points: Array = (cells.points[: cells.vertex_halo.owned] - cells.centre) / cells.length
    faster, operators, interpolations = half_matrix(matrix), [matrix.to_petsc(definite=True)], []
    for unity in partitions_of_unity(cells, options):
        interpolation, points = _interpolation(matrix, unity, points)
        matrix = matrix.project(interpolation).shifted(1e-10)
        operators.append(matrix.to_petsc(definite=True))
        interpolations.append(interpolation.to_petsc())

    def prepare(pc: PETSc.PC) -> None:
        pc.setType(PETSc.PC.Type.MG)
        pc.setMGLevels(len(operators))
        for level, interpolation in enumerate(reversed(interpolations)):
            pc.setMGInterpolation(level + 1, interpolation)
            pc.getMGSmoother(level).setOperators(operators[-1 - level])

    # No eigenvalue of a V-cycle exceeds 1. The least falls with each level, and in narrow pores.
    cycles = max(len(operators), least_cycles)
    defaults = CYCLES | {"ksp_max_it": cycles, "ksp_chebyshev_eigenvalues": f"{cycles**-2},1.02"}
    defaults |= factorisation.cholesky(cells.comm, semidefinite=True, prefix="mg_coarse_")
    return options.ksp("auxiliary_", operators[0], defaults, faster=faster, prepare=prepare)


def _interpolation(
    matrix: BlockMatrix, unity: PETSc.Mat, points: Array
) -> tuple[BlockMatrix, Array]:
    """To those unknowns of `matrix` that are coupled to others; and the coarse level's points."""
    *moments, mass = (column_sums(unity, weights) for weights in (*points.T, 1.0))
    centres = np.column_stack(moments) / np.where(mass > 0, mass, 1)[:, None]
    fine, coarse = matrix.row_layout, Layout.of(matrix.row_layout.comm, len(centres))
    starts, columns, weights = unity.getValuesCSR()
    places, ghosts = coarse.localise(columns)
    origins = Halo(fine.comm, coarse.owned, ghosts, coarse.owners(ghosts)).extended(centres)[places]
    rows = np.arange(fine.owned).repeat(np.diff(starts))
    coupled = np.add.reduceat(np.count_nonzero(matrix.blocks, axis=2), matrix.starts[:-1]) > 1
    blocks = _fields(points[rows] - origins, coupled.shape[1])
    blocks *= (weights[:, None] * coupled[rows])[:, :, None]
    pattern = starts.astype(np.int64), columns.astype(np.int64)
    return BlockMatrix(fine, coarse, *pattern, blocks), centres


def _fields(x: Array, width: int) -> Array:
    """The fields about the origin, as unknowns at the points x: (points, width, fields).

    The unknowns are the potential and chi; then, on coarse levels, the potential's gradient.
    """
    fields = np.tile(np.eye(width, FIELDS), (len(x), 1, 1))
    fields[:, 3, :3] = x
    for column, (i, j) in enumerate(np.ndindex(3, 3), 4):
        fields[:, i, column], fields[:, 3, column] = x[:, j], x[:, i] * x[:, j] / 2
    return fields
