"""A checked direct solve of a saddle-point system in which each field constrains the one before."""

from contextlib import ExitStack

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from streamhhj.errors import ConvergenceError
from streamhhj.parallel import total
from streamhhj.reference._assembly import Assembler, field_numbers

type Vector = NDArray[np.float64]

_TOLERANCE = 1e-10
_REFINEMENTS = 2


def _product(matrix: PETSc.Mat, values: Vector) -> Vector:
    x, y = matrix.createVecRight(), matrix.createVecLeft()
    x.array[:] = values
    matrix.mult(x, y)
    return np.array(y.array, dtype=np.float64)


def _norm(comm: MPI.Comm, values: Vector) -> float:
    return float(np.sqrt(total(comm, values @ values)))


def _scales(
    comm: MPI.Comm, matrix: PETSc.Mat, field: NDArray, fields: int, noise: Vector
) -> Vector:
    """One factor a field, which brings its Schur complement to size one in any units."""
    diagonal = np.abs(matrix.getDiagonal().array)
    scales = np.zeros(len(field))
    for number in range(fields):
        mine = field == number
        schur = diagonal + _product(matrix, scales * noise) ** 2
        size, count = total(comm, [schur[mine].sum(), mine.sum()])
        scales[mine] = np.sqrt(count / size) if size > 0 else 1.0
    return scales


def _factorise(matrix: PETSc.Mat, solver: PETSc.KSP) -> None:
    solver.setOperators(matrix)
    solver.setType("preonly")
    factor = solver.getPC()
    factor.setType("lu")
    factor.setFactorSolverType("mumps")
    factor.setFactorSetUpSolverType()
    factor.getFactorMatrix().setMumpsIcntl(14, 500)  # room for the pivots that zero blocks delay
    solver.setUp()


def _refined(solver: PETSc.KSP, matrix: PETSc.Mat, right: Vector) -> Vector:
    """Solve, with iterative refinement."""
    step, residual = matrix.createVecRight(), matrix.createVecLeft()
    x = np.zeros_like(right)
    for _ in range(1 + _REFINEMENTS):
        residual.array[:] = right - _product(matrix, x)
        solver.solve(residual, step)
        if solver.is_diverged:
            raise ConvergenceError(
                "The factorisation failed: the problem has no unique solution, or memory ran out. "
                "Check the boundary conditions, or use a smaller mesh."
            )
        x += np.asarray(step.array, dtype=np.float64)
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
    comm, stage = assembler.mesh.comm, assembler.stopwatch.stage
    known = np.zeros_like(right) if values is None else np.where(fixed, values, 0.0)
    noise = np.random.default_rng(comm.rank).standard_normal(len(right))
    with ExitStack() as cleanup:
        matrix = assemble_matrix(assembler.compile(form))
        cleanup.callback(matrix.destroy)
        matrix.assemble()

        with stage("solve"):
            scales = _scales(comm, matrix, field_numbers(space), space.num_sub_spaces, noise)
            right = np.where(fixed, 0.0, scales * (right - _product(matrix, known)))
            factors = matrix.createVecRight()
            factors.array[:] = scales
            matrix.diagonalScale(factors, factors)
            matrix.zeroRowsColumnsLocal(np.flatnonzero(fixed).astype(PETSc.IntType))

            solver = PETSc.KSP().create(comm)
            cleanup.callback(solver.destroy)
            _factorise(matrix, solver)
            # A small residual does not show that the solution is unique. Finding a known one does.
            found = _refined(solver, matrix, _product(matrix, noise))
            if not _norm(comm, found - noise) <= 1e-6 * _norm(comm, noise):
                raise ConvergenceError(
                    "The problem has no unique solution. Check that the boundary conditions "
                    "leave no uniform flow free."
                )
            x = _refined(solver, matrix, right)
            residual, size = _norm(comm, right - _product(matrix, x)), _norm(comm, right)
            if not residual <= _TOLERANCE * size:
                raise ConvergenceError(
                    f"The direct solver left a residual of {residual:.1e} from {size:.1e}. "
                    "Check that the data are finite and that no cell is flat."
                )

    solution = fem.Function(space)
    solution.x.array[: len(x)] = known + scales * x
    solution.x.scatter_forward()
    return solution
