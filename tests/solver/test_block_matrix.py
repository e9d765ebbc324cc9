"""Distributed block-sparse products, against dense ones."""

import numpy as np
import pytest
from flows import COMM
from petsc4py import PETSc

from streamhhj.solver.block_matrix import BlockMatrix, Layout
from streamhhj.solver.half_matrix import WIDTHS, half_matrix

pytestmark = pytest.mark.parallel


def random_matrix(layouts, block, seed):
    """Each rank gives some blocks of any row, with repeats. Also returns the dense matrix."""
    rng, counts = np.random.default_rng(seed), [layout.bounds[-1] for layout in layouts]
    rows, columns = (rng.integers(count - 1, size=90) for count in counts)  # the last stay empty
    blocks = rng.standard_normal((90, *block))
    whole = np.zeros((*counts, *block))
    np.add.at(whole, (rows, columns), blocks)
    mine = slice(COMM.rank, None, COMM.size)
    matrix = BlockMatrix.from_blocks(layouts, rows[mine], columns[mine, None], blocks[mine, None])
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


@pytest.mark.parametrize("width", WIDTHS)
def test_half_matrix_multiplies_and_smooths(width):
    """On any number of ranks the sweeps are symmetric, and leave no error larger than it was."""
    fine, coarse = Layout.of(COMM, 12), Layout.of(COMM, 0 if COMM.rank == 1 else 5)
    own = fine.first + np.arange(fine.owned)
    ones = np.tile(np.eye(width), (fine.owned, 1, 1, 1))
    identity = BlockMatrix.from_blocks((fine, fine), own, own[:, None], ones)
    matrix = identity.project(random_matrix((fine, coarse), (width, width), 3)[0]).shifted(1e-3)
    half, expected = half_matrix(matrix), dense(matrix)
    x, b = half.createVecs()

    def columns(operation):
        result = []
        for unit in np.eye(len(expected)):
            b.array[:], x.array[:] = unit[slice(*b.owner_range)], np.nan
            operation(b, x)
            result.append(np.concatenate(COMM.allgather(x.array)))
        return np.transpose(result)

    kind = PETSc.Mat.SORType.LOCAL_SYMMETRIC_SWEEP | PETSc.Mat.SORType.ZERO_INITIAL_GUESS
    once, twice = (columns(lambda b, x, n=n: half.SOR(b, x, sortype=kind, its=n)) for n in (1, 2))
    assert columns(half.mult) == pytest.approx(expected, abs=1e-10)
    assert once == pytest.approx(once.T, abs=1e-12)
    assert twice == pytest.approx(2 * once - once @ expected @ once, abs=1e-10)
    assert abs(1 - np.linalg.eigvals(once @ expected)).max() < 1
