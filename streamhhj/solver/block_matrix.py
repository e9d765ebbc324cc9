"""Distributed block-sparse matrices, for Galerkin products.

PETSc forms such products entry by entry, which for these blocks takes several times as long, and
its block format has square blocks only. Scalar matrices are PETSc's: see `sparse`.
"""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse as sp

from streamhhj.discretisation.basis import Array, Indices
from streamhhj.discretisation.halo import send_rows
from streamhhj.native.structs import Struct, call
from streamhhj.solver import sparse


@dataclass(frozen=True)
class Layout:
    """Rank r owns the numbers from `bounds[r]` up to `bounds[r + 1]`."""

    comm: MPI.Intracomm
    bounds: Indices

    @classmethod
    def of(cls, comm: MPI.Intracomm, owned: int) -> "Layout":
        """The layout in which this rank owns so many numbers. Collective."""
        return cls(comm, np.cumsum([0, *comm.allgather(owned)]))

    @property
    def first(self) -> int:
        return int(self.bounds[self.comm.rank])

    @property
    def owned(self) -> int:
        return int(self.bounds[self.comm.rank + 1]) - self.first

    def foreign(self, numbers: Indices) -> NDArray[np.bool_]:
        """Whether another rank owns each number."""
        return (numbers < self.first) | (numbers >= self.first + self.owned)

    def owners(self, numbers: Indices) -> Indices:
        """The rank that owns each number."""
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
    def from_blocks(
        cls, layouts: tuple[Layout, Layout], rows: Indices, columns: Indices, blocks: Array
    ) -> "BlockMatrix":
        """From runs of blocks in any rank's rows. Collective.

        Run i lies in the global row `rows[i]`. It has the global `columns[i]` (runs, length) and
        the `blocks[i]` (runs, length, m, n).
        """
        layout = layouts[0]
        away = layout.foreign(rows)
        arrived_rows, arrived_columns, arrived_blocks = send_rows(
            layout.comm, layout.owners(rows[away]), rows[away], columns[away], blocks[away]
        )
        if len(arrived_rows):
            columns = np.concatenate([columns, arrived_columns])
            blocks = np.concatenate([blocks, arrived_blocks])
        # What was sent away goes to one more row, which is dropped.
        local = np.append(
            np.where(away, layout.owned, rows - layout.first), arrived_rows - layout.first
        )
        run_starts, order = _group(local, layout.owned + 1)
        order = order[: run_starts[-2]]
        ordered = np.ascontiguousarray(blocks[order]).reshape(-1, *blocks.shape[2:])
        return cls(*layouts, run_starts[:-1] * columns.shape[1], columns[order].ravel(), ordered)

    @classmethod
    def from_scipy(
        cls, layouts: tuple[Layout, Layout], rows: Indices, columns: Indices, matrix: sp.bsr_array
    ) -> "BlockMatrix":
        """From each rank's share, whose rows and columns of blocks have these global numbers."""
        rows = rows.repeat(np.diff(matrix.indptr))
        return cls.from_blocks(layouts, rows, columns[matrix.indices, None], matrix.data[:, None])

    @property
    def rows(self) -> Indices:
        """The global row of each block."""
        layout = self.row_layout
        return (layout.first + np.arange(layout.owned)).repeat(np.diff(self.starts))

    def project(self, basis: "BlockMatrix") -> "BlockMatrix":
        """basis^T self basis, whose columns are sorted and distinct. Collective."""
        return basis.transposed() @ (self @ basis)

    def transposed(self) -> "BlockMatrix":
        """Collective."""
        runs = self.columns, self.rows[:, None], self.blocks.swapaxes(1, 2)[:, None]
        return BlockMatrix.from_blocks((self.column_layout, self.row_layout), *runs)

    def __matmul__(self, other: "BlockMatrix") -> "BlockMatrix":
        """The product, whose columns are sorted and distinct. Collective."""
        inner, needed = self.column_layout.localise(self.columns)
        their_starts, their_columns, their_blocks = other._fetch(needed)

        # The kernel sorts by local number, so those must be in the order of the global ones.
        layout = other.column_layout
        outer, ghosts = layout.localise(np.append(other.columns, their_columns))
        numbers = np.append(layout.first + np.arange(layout.owned), ghosts)
        if len(ghosts):
            outer, numbers = numbers.argsort().argsort().astype(np.int32)[outer], np.sort(numbers)
        factors = (
            block_rows(self.starts, inner, self.blocks),
            block_rows(other.starts, outer[: len(other.columns)], other.blocks),
            block_rows(their_starts, outer[len(other.columns) :], their_blocks),
        )

        shape = self.blocks.shape[1], other.blocks.shape[2]
        starts = np.zeros(self.row_layout.owned + 1, np.int64)
        call("count_product", *factors, block_rows(starts, outer[:0], np.zeros((0, *shape))))
        columns, blocks = np.empty(starts[-1], np.int32), np.zeros((starts[-1], *shape))
        call("fill_product", *factors, block_rows(starts, columns, blocks))
        return BlockMatrix(self.row_layout, layout, starts, numbers[columns], blocks)

    def _fetch(self, rows: Indices) -> tuple[Indices, Indices, Array]:
        """The starts, columns and blocks of other ranks' `rows`, which must be sorted."""
        layout, comm = self.row_layout, self.row_layout.comm
        wanted, askers = send_rows(comm, layout.owners(rows), rows, np.full(len(rows), comm.rank))
        wanted -= layout.first
        lengths = np.diff(self.starts)[wanted]
        offsets = self.starts[wanted] - (np.cumsum(lengths) - lengths)
        entries = offsets.repeat(lengths) + np.arange(lengths.sum())
        parts = self.columns[entries], self.blocks[entries]
        columns, blocks = send_rows(comm, askers.repeat(lengths), *parts)
        (their_lengths,) = send_rows(comm, askers, lengths)
        return np.append(0, np.cumsum(their_lengths)), columns, blocks

    def shifted(self, relative: float, mean: bool = False) -> "BlockMatrix":
        """With the diagonal raised by a share of itself, or of its `mean` over each block.

        Zeros on it become ones. A row without its diagonal block must be empty. The result may
        take over this matrix's blocks, and change them.
        """
        result, empty = self, np.diff(self.starts) == 0
        if empty.any():
            places, rows = self.starts[:-1][empty], self.row_layout.first + np.flatnonzero(empty)
            result = BlockMatrix(
                self.row_layout,
                self.column_layout,
                self.starts + np.append(0, np.cumsum(empty)),
                np.insert(self.columns, places, rows),
                np.insert(self.blocks, places, 0, axis=0),
            )
        along = np.arange(self.blocks.shape[1])
        entries = np.flatnonzero(result.columns == result.rows)[:, None], along, along
        diagonal = result.blocks[entries]
        diagonal += relative * (diagonal.mean(axis=1, keepdims=True) if mean else diagonal)
        result.blocks[entries] = np.where(diagonal == 0, 1, diagonal)
        return result

    def to_petsc(self, definite: bool = False) -> PETSc.Mat:
        """An AIJ matrix without the zeros. The columns must be sorted and distinct."""
        rows, columns, (m, n) = self.row_layout, self.column_layout, self.blocks.shape[1:]
        shape = m * rows.owned, n * int(columns.bounds[-1])
        own = sp.bsr_array((self.blocks, self.columns, self.starts), shape=shape).tocsr()
        own.eliminate_zeros()
        csr = own.indptr, own.indices, own.data
        matrix = sparse.from_rows(rows.comm, n * columns.owned, *csr, block=(m, n))
        if definite:
            matrix.setOption(PETSc.Mat.Option.SPD, True)
        return matrix


def block_rows(starts: Indices, columns: Indices, blocks: Array) -> Struct:
    """The kernels' `BlockRows`, for local `columns` and `blocks` (entries, height, width)."""
    _, height, width = blocks.shape
    arrays = {"starts": starts, "columns": columns, "blocks": blocks}
    return Struct("BlockRows", count=len(starts) - 1, height=height, width=width, **arrays)


def _group(keys: Indices, count: int) -> tuple[NDArray[np.int64], Indices]:
    """A counting sort of keys below `count`: where each key's run starts, and the stable order."""
    pattern = np.ones(len(keys), dtype=bool), keys, np.arange(len(keys) + 1)
    grouped = sp.csc_array(pattern, shape=(count, len(keys))).tocsr()
    return grouped.indptr.astype(np.int64), grouped.indices
