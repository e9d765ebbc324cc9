"""Multigrid for the potentials, whose operator is of fourth order.

Smoothed aggregation interpolates too roughly for such an operator: it overstates the energy of
smooth fields, the more so on a larger mesh. Here a coarse function is a member of a smooth
partition of unity times a *field*, a linear potential. In 2D there are 3 fields. In 3D there are
13: the constant and linear vector fields, each with the potential of its curl-free part as chi, and
constant chi.
"""

import functools
from collections.abc import Callable

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from streamhhj.discretisation.basis import Array
from streamhhj.discretisation.cells import Cells
from streamhhj.discretisation.halo import Halo
from streamhhj.solver import factorisation
from streamhhj.solver.aggregation import column_sums, partitions_of_unity
from streamhhj.solver.block_matrix import BlockMatrix, Layout
from streamhhj.solver.half_matrix import half_matrix
from streamhhj.solver.options import Options

FIELDS = {2: 3, 3: 13}
DEPENDENCE_SHIFT = 1e-10  # the coarse functions of a small aggregate may be linearly dependent

CYCLES = {
    "ksp_type": "chebyshev",
    "ksp_norm_type": "none",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}
# If the user names a preconditioner, the levels are AIJ matrices, and it must be safe with those.
ASSEMBLED_CYCLES = CYCLES | {
    "mg_levels_ksp_type": "chebyshev",
    "mg_levels_ksp_max_it": 5,
    "mg_levels_ksp_chebyshev_esteig": "0,0.02,0,1.1",
    "mg_levels_esteig_ksp_max_it": 15,
    "mg_levels_pc_type": "pbjacobi",
}


def multigrid(cells: Cells, matrix: BlockMatrix, least_cycles: int, options: Options) -> PETSc.KSP:
    """V-cycles under Chebyshev's iteration, for a matrix with one block for each vertex."""
    assembled = _needs_entries(options)
    convert = functools.partial(BlockMatrix.to_petsc, definite=True) if assembled else half_matrix
    operators, interpolations, coarsest = coarsen(cells, matrix, options, convert)
    operators.append(coarsest.to_petsc(definite=True))

    # No eigenvalue of a V-cycle exceeds 1. The least falls with each level, and in narrow pores.
    # A 2D mesh has many levels, and cheap ones, so there W-cycles take their place.
    cycles = least_cycles if cells.dim == 2 else max(len(operators), least_cycles)
    defaults = {"ksp_max_it": cycles, "ksp_chebyshev_eigenvalues": f"{cycles**-2},1.02"}
    defaults["pc_mg_cycle_type"] = "w" if cells.dim == 2 else "v"
    defaults |= ASSEMBLED_CYCLES if assembled else CYCLES
    defaults |= _coarsest_solver(coarsest.row_layout)
    levels = as_levels(operators, interpolations)
    return options.ksp("auxiliary_", operators[0], defaults, prepare=levels)


def coarsen(
    cells: Cells,
    matrix: BlockMatrix,
    options: Options,
    convert: Callable[[BlockMatrix], PETSc.Mat],
) -> tuple[list[PETSc.Mat], list[PETSc.Mat], BlockMatrix]:
    """The levels but the last as `convert` makes them, the interpolations to each, and the last."""
    points: Array = (cells.points[: cells.vertex_halo.owned] - cells.centre) / cells.length
    periods = cells.translations / cells.length
    operators, interpolations = [], []
    for unity in partitions_of_unity(cells, options):
        operators.append(convert(matrix))
        interpolation, points = _interpolation(matrix, unity, points, periods)
        interpolations.append(interpolation.to_petsc())
        matrix = matrix.project(interpolation).shifted(DEPENDENCE_SHIFT)
    return operators, interpolations, matrix


def as_levels(
    operators: list[PETSc.Mat], interpolations: list[PETSc.Mat]
) -> Callable[[PETSc.PC], None]:
    """What makes a preconditioner the multigrid with these levels, the finest first."""

    def prepare(pc: PETSc.PC) -> None:
        pc.setType(PETSc.PC.Type.MG)
        pc.setMGLevels(len(operators))
        for level, interpolation in enumerate(reversed(interpolations)):
            pc.setMGInterpolation(level + 1, interpolation)
            pc.getMGSmoother(level).setOperators(operators[-1 - level])

    return prepare


def _coarsest_solver(layout: Layout) -> factorisation.PetscOptions:
    """A factorisation. The aggregation leaves this level on one rank, which then works alone."""
    options = factorisation.cholesky(layout.comm, semidefinite=True, prefix="mg_coarse_")
    if layout.comm.size > 1 and np.count_nonzero(np.diff(layout.bounds)) == 1:
        options["mg_coarse_pc_type"] = "bjacobi"
        options |= factorisation.cholesky(MPI.COMM_SELF, semidefinite=True, prefix="mg_coarse_sub_")
    return options


def _needs_entries(options: Options) -> bool:
    """Whether the user's options ask for more than `half_matrix` does."""
    prefix = options.prefix + "auxiliary_"
    given = [key.removeprefix(prefix) for key in options.user if key.startswith(prefix)]
    smoothing = [key for key in given if key.startswith("mg_levels_")]
    replaced = "pc_type" in given or "pc_mg_galerkin" in given
    return replaced or not all(key.endswith("ksp_max_it") for key in smoothing)


def _interpolation(
    matrix: BlockMatrix, unity: PETSc.Mat, points: Array, periods: Array
) -> tuple[BlockMatrix, Array]:
    """The interpolation to those unknowns of `matrix` that are coupled to others.

    `unity` is the partition of unity at the `points` (rows, dim), which repeat by the `periods`.
    Also returns the coarse level's points: the centres of its members.
    """
    centres = _centres(unity, points, periods)
    fine, coarse = matrix.row_layout, Layout.of(matrix.row_layout.comm, len(centres))

    starts, columns, weights = unity.getValuesCSR()
    rows = np.arange(fine.owned).repeat(np.diff(starts))
    places, ghosts = coarse.localise(columns)
    origins = Halo(fine.comm, coarse.owned, ghosts, coarse.owners(ghosts)).extended(centres)[places]
    coupled = _coupled(matrix)
    offsets = points[rows] - origins
    offsets -= np.rint(offsets @ np.linalg.pinv(periods)) @ periods
    blocks = _fields(offsets, coupled.shape[1])
    blocks *= (weights[:, None] * coupled[rows])[:, :, None]
    pattern = starts.astype(np.int64), columns.astype(np.int64)
    return BlockMatrix(fine, coarse, *pattern, blocks), centres


def _centres(unity: PETSc.Mat, points: Array, periods: Array) -> Array:
    """The centre of each member. Along a period, that is a mean on a circle."""
    mass = column_sums(unity)
    moments = np.column_stack([column_sums(unity, coordinate) for coordinate in points.T])
    centres = moments / np.where(mass > 0, mass, 1)[:, None]
    for period, dual in zip(periods, np.linalg.pinv(periods).T, strict=True):
        angles = 2 * np.pi * points @ dual
        mean = np.arctan2(column_sums(unity, np.sin(angles)), column_sums(unity, np.cos(angles)))
        centres += np.outer(mean / (2 * np.pi) - centres @ dual, period)
    return centres


def _coupled(matrix: BlockMatrix) -> NDArray[np.bool_]:
    """Whether each unknown's row has more than its diagonal entry: (rows, width)."""
    width = matrix.blocks.shape[1]
    entries = np.einsum("kij->ki", (matrix.blocks != 0).view(np.uint8))
    return np.add.reduceat(entries, matrix.starts[:-1], dtype=np.int32).reshape(-1, width) > 1


def _fields(x: Array, width: int) -> Array:
    """The fields about the origin, as unknowns at the points x: (points, width, fields).

    The unknowns are the potential, and in 3D chi; then, on coarse levels, the potential's gradient.
    """
    count, dim = x.shape
    fields = np.tile(np.eye(width, FIELDS[dim]), (count, 1, 1))
    if dim == 2:
        fields[:, 0, 1:] = x
        return fields
    fields[:, 3, :3] = x
    for column, (i, j) in enumerate(np.ndindex(3, 3), 4):
        fields[:, i, column] = x[:, j]
        fields[:, 3, column] = x[:, i] * x[:, j] / 2
    return fields
