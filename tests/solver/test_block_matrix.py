"""Distributed block-sparse products, against dense ones."""

import numpy as np
import pytest
from flows import COMM

from streamhhj.solver.block_matrix import BlockMatrix, Layout

pytestmark = pytest.mark.parallel


def random_matrix(layouts, block, seed):
    """Each rank gives some blocks of any row, with repeats. Also returns the dense matrix."""
    rng, counts = np.random.default_rng(seed), [layout.bounds[-1] for layout in layouts]
    rows, columns = (rng.integers(count - 1, size=90) for count in counts)  # the last stay empty
    blocks = rng.standard_normal((90, *block))
    whole = np.zeros((*counts, *block))
    np.add.at(whole, (rows, columns), blocks)
    mine = slice(COMM.rank, None, COMM.size)
    matrix = BlockMatrix.from_entries(layouts, rows[mine], columns[mine], blocks[mine])
    return matrix, whole.swapaxes(1, 2).reshape(counts[0] * block[0], -1)


def dense(matrix):
    petsc = matrix.to_petsc()
    rows = np.arange(*petsc.owner_range, dtype=np.int32)
    own = petsc.getValues(rows, np.arange(petsc.size[1], dtype=np.int32))
    return np.vstack(COMM.allgather(own))


@pytest.mark.parametrize("block", [(2, 1), (3, 4), (4, 13), (13, 13)])
def test_projection(block):
    fine, coarse = Layout.of(COMM, 9 + COMM.rank), Layout.of(COMM, 0 if COMM.rank == 1 else 6)
    matrix, a = random_matrix((fine, fine), (block[0], block[0]), 1)
    basis, p = random_matrix((fine, coarse), block, 2)
    product, expected = matrix.project(basis), p.T @ a @ p
    assert dense(product) == pytest.approx(expected, abs=1e-10)

    diagonal = np.diag(expected)
    assert (diagonal == 0).any()
    np.fill_diagonal(expected, np.where(diagonal == 0, 1, 1.5 * diagonal))
    assert dense(product.shifted(0.5)) == pytest.approx(expected, abs=1e-10)
