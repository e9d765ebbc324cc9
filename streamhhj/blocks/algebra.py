"""Distributed linear algebra on NumPy arrays of each rank's owned entries. All is collective."""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy.sparse import csr_array

from streamhhj.discretisation.basis import Array
from streamhhj.parallel import total
from streamhhj.solver import sparse


def read(vector: PETSc.Vec) -> Array:
    """A copy of a vector's entries. Those of a nest follow each other, block by block."""
    with vector.getBuffer(readonly=True) as entries:
        return np.array(entries)


def write(vector: PETSc.Vec, values: Array) -> None:
    """The inverse of `read`."""
    with vector.getBuffer() as entries:
        entries[:] = values


def product(matrix: PETSc.Mat, values: Array) -> Array:
    x, y = matrix.createVecs()
    write(x, values)
    matrix.mult(x, y)
    result = read(y)
    x.destroy()
    y.destroy()
    return result


def anywhere(comm: MPI.Comm, condition: object) -> bool:
    """Whether the condition is true on any rank."""
    return comm.allreduce(bool(condition), op=MPI.LOR)


def dot(comm: MPI.Comm, first: Array, second: Array) -> float:
    return float(total(comm, first @ second))


def norm(comm: MPI.Comm, values: Array) -> float:
    return float(np.sqrt(dot(comm, values, values)))


def typical(comm: MPI.Comm, values: Array) -> float:
    """The geometric mean of the sizes that are not zero, which a few tiny cells do not dominate."""
    logarithms = np.log(abs(values[values != 0]))
    logarithm, count = total(comm, [logarithms.sum(), len(logarithms)])
    return float(np.exp(logarithm / max(count, 1)))


def noise(comm: MPI.Comm, size: int) -> Array:
    """Random numbers of size one: the same in each run, and different on each rank."""
    return np.random.default_rng(comm.rank).standard_normal(size)


def pruned(matrix: PETSc.Mat, threshold: float = 0.0) -> PETSc.Mat:
    """A copy that stores only the entries above the threshold. Destroys `matrix`.

    DOLFINx reserves an entry for each pair of unknowns that a kernel sees, coupled or not.
    """
    rows, columns = matrix.local_size
    starts, indices, values = matrix.getValuesCSR()
    values[abs(values) <= threshold] = 0
    local = csr_array((values, indices, starts), shape=(rows, matrix.size[1]))
    local.eliminate_zeros()
    result = sparse.from_rows(matrix.comm, columns, local.indptr, local.indices, local.data)
    matrix.destroy()
    return result
