"""Distributed block-sparse matrices, for Galerkin products.

PETSc forms such products entry by entry, which for these blocks takes several times as long.
"""

from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse as sp

from streamhhj.discretisation.basis import Array, Indices
from streamhhj.discretisation.halo import send_rows
from streamhhj.native import kernels
from streamhhj.solver import sparse


@dataclass(frozen=True)
class Layout:
    """Each rank owns a run of consecutive numbers."""

    comm: MPI.Intracomm
    bounds: Indices

    @classmethod
    def of(cls, comm: MPI.Intracomm, owned: int) -> "Layout":
        return cls(comm, np.cumsum([0, *comm.allgather(owned)]))

    @property
    def first(self) -> int:
        return int(self.bounds[self.comm.rank])

    @property
    def owned(self) -> int:
        return int(self.bounds[self.comm.rank + 1]) - self.first

    def foreign(self, numbers: Indices) -> NDArray[np.bool_]:
        return (numbers < self.first) | (numbers >= self.first + self.owned)

    def owners(self, numbers: Indices) -> Indices:
        return np.searchsorted(self.bounds, numbers, side="right") - 1

    def localise(self, numbers: Indices) -> tuple[NDArray[np.int32], Indices]:
        """Local numbers, with the owned ones first; and the global numbers of the others."""
        local, foreign = (numbers - self.first).astype(np.int32), self.foreign(numbers)
        ghosts, places = np.unique(numbers[foreign], return_inverse=True)
        local[foreign] = self.owned + places
        return local, ghosts


@dataclass(frozen=True)
class BlockMatrix:
    """This rank's rows of blocks, in CSR form with global columns. Repeated columns add up."""

    row_layout: Layout
    column_layout: Layout
    starts: NDArray[np.int64]
    columns: Indices
    blocks: Array  # (entries, m, n)

    @classmethod
    def from_entries(
        cls, layouts: tuple[Layout, Layout], rows: Indices, columns: Indices, blocks: Array
    ) -> "BlockMatrix":
        """From blocks in any rank's rows. `rows` and `columns` broadcast against each other."""
        layout = layouts[0]
        rows, columns = (each.ravel() for each in np.broadcast_arrays(rows, columns))
        blocks = blocks.reshape(-1, *blocks.shape[-2:])
        away = layout.foreign(rows)
        their_rows, their_columns, their_blocks = send_rows(
            layout.comm, layout.owners(rows[away]), rows[away], columns[away], blocks[away]
        )
        local = np.append(rows, their_rows) - layout.first
        local[np.flatnonzero(away)] = layout.owned  # one more row, which is dropped
        starts = np.append(0, np.cumsum(np.bincount(local, minlength=layout.owned + 1)[:-1]))
        order = np.argsort(local, kind="stable")[: starts[-1]]
        columns, blocks = np.append(columns, their_columns), np.vstack([blocks, their_blocks])
        return cls(*layouts, starts, columns[order], blocks.take(order, axis=0))

    @classmethod
    def from_scipy(
        cls, layouts: tuple[Layout, Layout], rows: Indices, columns: Indices, matrix: sp.bsr_array
    ) -> "BlockMatrix":
        """From each rank's share, whose rows and columns of blocks have these global numbers."""
        rows = rows.repeat(np.diff(matrix.indptr))
        return cls.from_entries(layouts, rows, columns[matrix.indices], matrix.data)

    @property
    def rows(self) -> Indices:
        """The global row of each block."""
        layout = self.row_layout
        return (layout.first + np.arange(layout.owned)).repeat(np.diff(self.starts))

    def project(self, basis: "BlockMatrix") -> "BlockMatrix":
        """basis^T self basis, whose columns are sorted and distinct."""
        layouts = basis.column_layout, basis.row_layout
        entries = basis.columns, basis.rows, basis.blocks.swapaxes(1, 2)
        return BlockMatrix.from_entries(layouts, *entries) @ (self @ basis)

    def __matmul__(self, other: "BlockMatrix") -> "BlockMatrix":
        inner, needed = self.column_layout.localise(self.columns)
        lengths, their_columns, their_blocks = other._fetch(needed)
        other_starts = np.append(other.starts, other.starts[-1] + np.cumsum(lengths))
        outer, ghosts = other.column_layout.localise(np.append(other.columns, their_columns))
        first, owned = other.column_layout.first, other.column_layout.owned
        numbers = np.append(first + np.arange(owned), ghosts)
        # Number the columns in their global order, so that the kernel's sorting holds globally.
        outer, numbers = numbers.argsort().argsort().astype(np.int32)[outer], np.sort(numbers)

        count, width = self.row_layout.owned, len(numbers)
        pattern = count, self.starts, inner, other_starts, outer, width
        starts, work = np.zeros(count + 1, np.int64), np.zeros((2, 2, width + 1), np.int32)
        kernels().count_product(*pattern, work[0], starts)
        (m, p), n = self.blocks.shape[1:], other.blocks.shape[2]
        columns, blocks = np.empty(starts[-1], np.int32), np.zeros((starts[-1], m, n))
        factors = self.blocks, len(other.blocks), other.blocks, their_blocks
        kernels().fill_product(*pattern, work[1], m, p, n, *factors, starts, columns, blocks)
        return BlockMatrix(self.row_layout, other.column_layout, starts, numbers[columns], blocks)

    def _fetch(self, rows: Indices) -> tuple[Indices, Indices, Array]:
        """The lengths, columns and blocks of other ranks' rows, which must be sorted."""
        layout = self.row_layout
        comm, me = layout.comm, np.full(len(rows), layout.comm.rank)
        wanted, askers = send_rows(comm, layout.owners(rows), rows, me)
        wanted -= layout.first
        lengths = np.diff(self.starts)[wanted]
        offsets = self.starts[wanted] - (np.cumsum(lengths) - lengths)
        entries = offsets.repeat(lengths) + np.arange(lengths.sum())
        parts = self.columns[entries], self.blocks[entries]
        columns, blocks = send_rows(comm, askers.repeat(lengths), *parts)
        return send_rows(comm, askers, lengths)[0], columns, blocks

    def shifted(self, relative: float, mean: bool = False) -> "BlockMatrix":
        """With the diagonal raised by a share of itself, or of its mean over each block.

        Zeros on it become ones. A row without its diagonal block must be empty.
        """
        empty = np.diff(self.starts) == 0
        places, rows = self.starts[:-1][empty], self.row_layout.first + np.flatnonzero(empty)
        result = replace(
            self,
            starts=self.starts + np.append(0, np.cumsum(empty)),
            columns=np.insert(self.columns, places, rows),
            blocks=np.insert(self.blocks, places, 0, axis=0),
        )
        along = np.arange(self.blocks.shape[1])
        entries = np.flatnonzero(result.columns == result.rows)[:, None], along, along
        diagonal = result.blocks[entries]
        diagonal += relative * (diagonal.mean(axis=1, keepdims=True) if mean else diagonal)
        result.blocks[entries] = np.where(diagonal == 0, 1, diagonal)
        return result

    def to_petsc(self, definite: bool = False) -> PETSc.Mat:
        """Without the zeros. The columns must be sorted and distinct."""
        rows, columns, (m, n) = self.row_layout, self.column_layout, self.blocks.shape[1:]
        shape = m * rows.owned, n * int(columns.bounds[-1])
        own = sp.bsr_array((self.blocks, self.columns, self.starts), shape=shape).tocsr()
        own.eliminate_zeros()
        csr = own.indptr, own.indices, own.data
        matrix = sparse.from_rows(rows.comm, n * columns.owned, *csr, block=(m, n))
        if definite:
            matrix.setOption(PETSc.Mat.Option.SPD, True)
        return matrix
