"""Distributed sparse matrices from each rank's arrays."""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from streamhhj.discretisation.basis import Array, Indices
from streamhhj.discretisation.space import StreamSpace


def from_entries(
    comm: MPI.Comm, owned: tuple[int, int], rows: Indices, columns: Indices, values: Array
) -> PETSc.Mat:
    """Sum entries, which broadcast against each other, from any rank. Negative indices are void."""
    rows, columns, values = np.broadcast_arrays(rows, columns, values)
    matrix = PETSc.Mat().create(comm)
    matrix.setSizes(((owned[0], None), (owned[1], None)))
    matrix.setType(PETSc.Mat.Type.AIJ)
    matrix.setPreallocationCOO(*(a.astype(PETSc.IntType).ravel() for a in (rows, columns)))
    matrix.setValuesCOO(np.ascontiguousarray(values, dtype=float).ravel())
    # The copy drops the map from entries to places, which is larger than the matrix.
    result = from_rows(comm, owned[1], *matrix.getValuesCSR())
    matrix.destroy()
    return result


def from_cells(comm: MPI.Comm, owned: int, numbers: Indices, matrices: Array) -> PETSc.Mat:
    """Assemble (cells, n, n) matrices on the global unknowns (cells, n)."""
    return from_entries(comm, (owned, owned), numbers[:, :, None], numbers[:, None], matrices)


def from_rows(
    comm: MPI.Comm,
    owned_columns: int,
    starts: Indices,
    columns: Indices,
    values: Array,
    block: tuple[int, int] = (1, 1),
) -> PETSc.Mat:
    """From this rank's rows in CSR form, with sorted global columns."""
    csr = starts.astype(PETSc.IntType), columns.astype(PETSc.IntType, copy=False), values
    sizes = (len(starts) - 1, None), (owned_columns, None)
    return PETSc.Mat().createAIJ(sizes, block, csr=csr, comm=comm)


def cell_gather(space: StreamSpace, with_bubbles: bool) -> sparse.csr_array:
    """The map from the free unknowns, by global number, to this rank's cells' unknowns.

    The bubbles, if wanted, follow the other free unknowns of their rank.
    """
    cells, basis = space.cells, space.basis
    bubbles = basis.bubbles * with_bubbles
    blocks, ridges, cycles, first_bubble = space.numbers(bubbles * cells.count)
    width = bubbles + basis.sides * basis.block
    rows = np.arange(cells.count * width).reshape(-1, width)
    facet_rows = rows[:, bubbles:].reshape(-1, basis.sides, basis.block)
    flux_rows, facets = facet_rows[:, :, 0].ravel(), cells.facets.ravel()
    own = first_bubble + np.arange(cells.count * bubbles)
    entries = [(rows[:, :bubbles].ravel(), own), (facet_rows.ravel(), blocks[facets].ravel())]
    values = [np.ones(len(columns)) for _, columns in entries]
    for matrix, numbers in ((space.curl, ridges), (space.cycles.fluxes, cycles)):
        part = matrix[facets].tocoo()
        entries.append((flux_rows[part.row], numbers[part.col]))
        values.append(part.data)
    row, column = map(np.concatenate, zip(*entries, strict=True))
    free = column >= 0
    shape = rows.size, space.unknowns + bubbles * cells.global_count
    return sparse.csr_array((np.concatenate(values)[free], (row[free], column[free])), shape=shape)


def block_diagonal(comm: MPI.Intracomm, matrices: Array) -> PETSc.Mat:
    """Each cell's matrix, on unknowns of its own."""
    count, size, _ = matrices.shape
    first = (comm.scan(count) - count) * size
    own = np.arange(first, first + count * size, dtype=PETSc.IntType).reshape(-1, 1, size)
    columns = np.broadcast_to(own, matrices.shape).ravel()
    starts = np.arange(count * size + 1) * size
    return from_rows(comm, count * size, starts, columns, matrices.ravel())


def project(matrix: PETSc.Mat, basis: PETSc.Mat) -> PETSc.Mat:
    """basis^T matrix basis, without the product's work space. Destroys `matrix`."""
    product = matrix.ptap(basis)
    matrix.destroy()
    result = product.duplicate(copy=True)
    product.destroy()
    return result


def shift_diagonal(matrix: PETSc.Mat, relative: Array | float) -> None:
    """Raise the diagonal by a share of itself, and put ones on empty rows."""
    diagonal = matrix.getDiagonal().array
    shift = np.where(diagonal == 0, 1.0, diagonal * relative)
    first, end = matrix.owner_range
    # Inserting entries one by one would move the whole matrix for each.
    addend = from_rows(
        matrix.comm, len(shift), np.arange(len(shift) + 1), np.arange(first, end), shift
    )
    matrix.axpy(1, addend, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    addend.destroy()
