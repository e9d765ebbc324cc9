"""A checked direct solve of a saddle-point system in which each field constrains the one before."""

from contextlib import ExitStack

import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from streamhhj.blocks.algebra import noise, norm, product
from streamhhj.errors import ConvergenceError
from streamhhj.parallel import total
from streamhhj.reference._assembly import Assembler, field_numbers
from streamhhj.solver import factorisation
from streamhhj.solver.options import Options, solve_array

type Vector = NDArray[np.floating]

PREFIX = "streamhhj_reference_"

_TOLERANCE = 1e-10
_REFINEMENTS = 2


def _scales(comm: MPI.Comm, matrix: PETSc.Mat, field: NDArray, fields: int) -> Vector:
    """One factor a field, which brings its Schur complement to size one in any units."""
    diagonal = np.abs(matrix.getDiagonal().array)
    random = noise(comm, len(field))
    scales = np.zeros(len(field))
    for number in range(fields):
        mine = field == number
        schur = diagonal + product(matrix, scales * random) ** 2
        size, count = total(comm, [schur[mine].sum(), mine.sum()])
        scales[mine] = np.sqrt(count / size) if size > 0 else 1.0
    return scales


def _factorised(comm: MPI.Comm, matrix: PETSc.Mat) -> PETSc.KSP:
    defaults = factorisation.lu(comm, saddle_point=True)
    if "mumps" in defaults.values():
        defaults["mat_mumps_icntl_14"] = 500  # room for the pivots that zero blocks delay
    return Options({}, PREFIX).ksp("", matrix, defaults)


def _refined(solver: PETSc.KSP, matrix: PETSc.Mat, right: Vector) -> Vector:
    """Solve, with iterative refinement."""
    x = np.zeros_like(right)
    for _ in range(1 + _REFINEMENTS):
        x += solve_array(solver, right - product(matrix, x))
        if solver.is_diverged:
            raise ConvergenceError(
                "The factorisation failed: the problem has no unique solution, or memory ran out. "
                "Check the boundary conditions, or use a smaller mesh."
            )
    return x


def _checked_solution(comm: MPI.Comm, matrix: PETSc.Mat, right: Vector) -> Vector:
    """Solve a scaled system, or raise ConvergenceError."""
    with ExitStack() as cleanup:
        solver = _factorised(comm, matrix)
        cleanup.callback(solver.destroy)
        # A small residual does not show that the solution is unique. Finding a known one does.
        known = noise(comm, len(right))
        found = _refined(solver, matrix, product(matrix, known))
        if not norm(comm, found - known) <= 1e-6 * norm(comm, known):
            raise ConvergenceError(
                "The problem has no unique solution. Check that the boundary conditions "
                "leave no uniform flow free."
            )
        x = _refined(solver, matrix, right)
    residual, size = norm(comm, right - product(matrix, x)), norm(comm, right)
    if not residual <= _TOLERANCE * size:
        raise ConvergenceError(
            f"The direct solver left a residual of {residual:.1e} from {size:.1e}. "
            "Check that the data are finite and that no cell is flat."
        )
    return x


def solve_system(
    assembler: Assembler,
    space: fem.FunctionSpace,
    form: ufl.Form,
    right: Vector,
    fixed: NDArray[np.bool_],
    values: Vector | None = None,
) -> fem.Function:
    """Solve form = right for the owned unknowns that are not `fixed` at `values` (or at zero)."""
    comm, field = assembler.mesh.comm, field_numbers(space)
    known = np.zeros_like(right) if values is None else np.where(fixed, values, 0.0)
    matrix = assembler.matrix(form)
    with ExitStack() as cleanup, assembler.stopwatch.stage("solve"):
        cleanup.callback(matrix.destroy)
        scales = _scales(comm, matrix, field, space.num_sub_spaces)
        right = np.where(fixed, 0.0, scales * (right - product(matrix, known)))
        factors = matrix.createVecRight()
        factors.array[:] = scales
        matrix.diagonalScale(factors, factors)
        matrix.zeroRowsColumnsLocal(np.flatnonzero(fixed).astype(PETSc.IntType))
        x = _checked_solution(comm, matrix, right)
    return assembler.function(space, known + scales * x)
