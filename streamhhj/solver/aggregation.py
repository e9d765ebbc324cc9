"""Ever coarser partitions of unity on the vertices, from GAMG's aggregates."""

from collections.abc import Iterator

import numpy as np
from petsc4py import PETSc

from streamhhj.discretisation.basis import Array
from streamhhj.discretisation.cells import Cells
from streamhhj.solver import sparse
from streamhhj.solver.options import Options

# Only the aggregates are wanted of this solver, so the rest is as cheap as can be.
AGGREGATION = {
    "ksp_type": "preonly",
    "pc_type": "gamg",
    "pc_gamg_agg_nsmooths": 0,
    "pc_gamg_aggressive_coarsening": 0,
    "pc_gamg_coarse_eq_limit": 300,
    "mg_levels_ksp_type": "richardson",
    "mg_coarse_pc_type": "none",
}
REACH = 3  # edges from an aggregate's root to its rim; it then has about 60 vertices in 3D
EVENINGS = 3


def partitions_of_unity(cells: Cells, options: Options) -> Iterator[PETSc.Mat]:
    """From the finest level on: each point's weights in the next level's functions."""
    halo = cells.vertex_halo
    if cells.dim == 2:
        ends = halo.numbers[cells.facet_vertices[: cells.facet_halo.owned]]
    else:
        ends = halo.numbers[cells.ridge_vertices[: cells.ridge_halo.owned]]
    edges = sparse.from_cells(cells.comm, halo.owned, ends, np.array([[2.0, 1.0], [1.0, 2.0]]))
    graph = _repeat(REACH - 1, edges, edges)
    graph.setOption(PETSc.Mat.Option.SPD, True)
    ksp = options.ksp("aggregation_", graph, AGGREGATION)
    mean, levels = _row_means(edges), ksp.pc.getMGLevels()
    for level in range(levels - 1, 0, -1):
        indicators, finest = _row_means(ksp.pc.getMGInterpolation(level)), level == levels - 1
        for _ in range(EVENINGS * finest):
            indicators = _evened(indicators, mean)
        yield _repeat(2 if finest else 1, mean, indicators)
        mean = _row_means(mean.ptap(indicators))
    ksp.destroy()


def column_sums(matrix: PETSc.Mat, weights: Array | float = 1.0) -> Array:
    """This rank's part of the transpose's product with the rows' weights."""
    sums, values = matrix.createVecs()
    values.array[:] = weights
    matrix.multTranspose(values, sums)
    return sums.array.copy()


def _evened(indicators: PETSc.Mat, mean: PETSc.Mat) -> PETSc.Mat:
    """Rounder aggregates of more even size, which interpolate far better than GAMG's greedy ones.

    Each spreads the same mass to its neighbours, and a vertex joins the one that brings it most.
    """
    shares, _ = indicators.createVecs()
    shares.array[:] = 1 / column_sums(indicators).clip(1)
    indicators.diagonalScale(R=shares)
    starts, columns, mass = _repeat(REACH, mean, indicators).getValuesCSR()
    lengths = np.diff(starts)
    order = np.lexsort((mass, np.arange(len(lengths)).repeat(lengths)))
    chosen = columns[order[starts[1:][lengths > 0] - 1]]
    csr = np.append(0, np.cumsum(lengths > 0)), chosen, np.ones(len(chosen))
    return sparse.from_rows(indicators.comm, indicators.local_size[1], *csr)


def _repeat(times: int, step: PETSc.Mat, matrix: PETSc.Mat) -> PETSc.Mat:
    for _ in range(times):
        matrix = step.matMult(matrix)
    return matrix


def _row_means(matrix: PETSc.Mat) -> PETSc.Mat:
    """The matrix of the same pattern that takes the mean over each row's entries."""
    starts, columns, _ = matrix.getValuesCSR()
    lengths = np.diff(starts)
    values = 1 / lengths.repeat(lengths)
    return sparse.from_rows(matrix.comm, matrix.local_size[1], starts, columns, values)
