"""Which solver suits a problem, and whether the problem fits the indices and the memory.

A `name` is "direct" or "iterative". With `nonlinear`, that solver also solves Newton's steps.
"""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from streamhhj.discretisation.basis import reference_basis
from streamhhj.discretisation.cells import Cells
from streamhhj.errors import InputError
from streamhhj.memory import memory_limit
from streamhhj.parallel import together

# The unknowns up to which a factorisation is the faster, by dimension.
DIRECT_ONCE = {2: 5e4, 3: 1.5e4}
DIRECT_REPEATED = {2: 3e6, 3: 3e5}
DIRECT_NONLINEAR = {2: 5e4, 3: 1.5e4}


def plan(cells: Cells, degree: int, name: str, repeated: bool, nonlinear: bool) -> str:
    """The solver for a problem, by `choose`, unless `check` refuses it. Collective."""
    size = cells.dim, degree, cells.global_count
    chosen = choose(name, *size, repeated, nonlinear)
    if name == "auto" and not fits(cells.comm, chosen, *size, nonlinear):
        chosen = "iterative"
    check(cells.comm, chosen, *size, nonlinear)
    return chosen


def choose(
    name: str, dim: int, degree: int, cells: int, repeated: bool, nonlinear: bool = False
) -> str:
    """Resolve "auto". A factorisation pays off up to larger sizes if it is used `repeated`ly."""
    if name != "auto":
        return name
    unknowns = cells * (dim + 1) / 2 * reference_basis(dim, degree).block
    limits = DIRECT_REPEATED if repeated else DIRECT_NONLINEAR if nonlinear else DIRECT_ONCE
    return "direct" if unknowns < limits[dim] else "iterative"


def bytes_per_cell(name: str, dim: int, degree: int, cells: int, nonlinear: bool = False) -> float:
    """An estimate of the peak memory: a low one for a linear problem, and else a close one."""
    basis = reference_basis(dim, degree)
    facet_unknowns = basis.sides * basis.block
    stored = 4 * basis.size**2 + 100 * facet_unknowns + {2: 600, 3: 4000}[dim]
    if name == "iterative":
        stokes = stored + {2: 3, 3: 4}[dim] * facet_unknowns**2
        # The Jacobian in both precisions, its patches' factors, and then vectors and indices.
        newton = 42 * basis.size**2 + 600 * facet_unknowns
        return stokes + newton * nonlinear
    # The fill of nested dissection on a compact domain; a slender one has less.
    fill = np.log2(cells + 1) / 4 if dim == 2 else cells ** (1 / 3) / 2
    # Upwinding widens the separators, and LU has two factors.
    return stored + facet_unknowns**2 * (150 + 28 * fill if nonlinear else 20 + fill)


def fits(
    comm: MPI.Comm, name: str, dim: int, degree: int, cells: int, nonlinear: bool = False
) -> bool:
    """Whether `check` would pass. Collective."""
    try:
        check(comm, name, dim, degree, cells, nonlinear)
    except InputError:
        return False
    return True


def check(
    comm: MPI.Comm, name: str, dim: int, degree: int, cells: int, nonlinear: bool = False
) -> None:
    """Refuse a problem that cannot fit. Collective."""
    _check_indices(comm, name, dim, degree, cells, nonlinear)
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    cells_here = cells * node.size / comm.size
    node.Free()
    need = bytes_per_cell(name, dim, degree, cells, nonlinear) * cells_here
    with together(comm):
        if need > (have := memory_limit()):
            remedy = "Use more nodes, fewer cells or a lower degree"
            if name == "direct":
                iterative = bytes_per_cell("iterative", dim, degree, cells, nonlinear) * cells_here
                remedy += f', or the solver "iterative", which needs {iterative / 1e9:,.1f} GB'
            amount = "about" if nonlinear else "at least"
            raise InputError(
                f"{cells:,} cells at degree {degree} need {amount} {need / 1e9:,.1f} GB of memory "
                f"on a node that has {have / 1e9:,.1f} GB. {remedy}."
            )


def _check_indices(
    comm: MPI.Comm, name: str, dim: int, degree: int, cells: int, nonlinear: bool
) -> None:
    basis = reference_basis(dim, degree)
    largest = np.iinfo(PETSc.IntType).max
    if name == "iterative":
        rows = basis.sides / 2 * basis.block + 2 + basis.bubbles * nonlinear
        entries = (dim * basis.sides) ** 2
    else:
        rows, entries = basis.size, basis.size**2 * (2 if nonlinear else 1)
    if cells * rows > largest:
        raise InputError(
            f"{cells:,} cells at degree {degree} need about {cells * rows:.2g} indices, beyond "
            f"PETSc's 32-bit limit of {largest:.2g}. Use fewer cells, a lower degree, or a PETSc "
            "with 64-bit indices."
        )
    if cells / comm.size * entries > largest:
        raise InputError(
            f"{cells // comm.size:,} cells on each rank overflow the 32-bit indices of its "
            "matrices. Use more ranks, or fewer cells."
        )
