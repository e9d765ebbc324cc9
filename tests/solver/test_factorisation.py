"""Every PETSc build can factorise, whichever packages it lacks."""

import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc

from streamhhj.solver import factorisation

pytestmark = pytest.mark.parallel

COMM = MPI.COMM_WORLD
SIZE = 30


@pytest.fixture(params=["mumps", "superlu_dist", "pastix", "suitesparse", "petsc"])
def package(request, monkeypatch):
    """A build that has only this package."""
    if request.param != "petsc" and not factorisation.has_package(request.param):
        pytest.skip(f"PETSc has no {request.param}")
    monkeypatch.setattr(factorisation, "has_package", request.param.__eq__)
    return request.param


def relative_residual(dense, options):
    """Of the solution for a right-hand side in the range of the matrix."""
    matrix = PETSc.Mat().createAIJ((SIZE, SIZE), nnz=(3, 3), comm=COMM)
    for row in range(*matrix.getOwnershipRange()):
        columns = np.flatnonzero(dense[row]).astype(PETSc.IntType)
        matrix.setValues([row], columns, dense[row, columns])
    matrix.assemble()
    x, b = matrix.createVecs()
    x.array[:] = np.sin(np.arange(*x.getOwnershipRange()))
    matrix.mult(x, b)

    ksp = PETSc.KSP().create(COMM)
    ksp.setOptionsPrefix("test_")
    ksp.setOperators(matrix)
    database = PETSc.Options()
    for key, value in options.items():
        database[key] = value
    ksp.setFromOptions()
    ksp.solve(b, x)
    for key in options:
        del database[key]
    ksp.destroy()
    return (matrix * x - b).norm() / b.norm()


def laplacian():
    return 2 * np.eye(SIZE) - np.eye(SIZE, k=1) - np.eye(SIZE, k=-1)


@pytest.mark.parametrize("unit", [1e-20, 1.0])
def test_cholesky(package, unit):
    options = factorisation.cholesky(COMM, prefix="test_")
    assert relative_residual(unit * laplacian(), options) < 1e-13


@pytest.mark.parametrize("unit", [1e-20, 1.0])
def test_cholesky_of_a_semidefinite_matrix(package, unit):
    neumann = laplacian()
    neumann[0, 0] = neumann[-1, -1] = 1
    options = factorisation.cholesky(COMM, semidefinite=True, prefix="test_")
    assert relative_residual(unit * neumann, options) < 1e-6


def test_lu(package):
    convection = laplacian() + 0.7 * (np.eye(SIZE, k=1) - np.eye(SIZE, k=-1))
    assert relative_residual(convection, factorisation.lu(COMM, prefix="test_")) < 1e-13


def test_lu_of_a_matrix_with_zeros_on_its_diagonal(package):
    options = factorisation.lu(COMM, saddle_point=True, prefix="test_")
    assert relative_residual(laplacian() - 2 * np.eye(SIZE), options) < 1e-13
