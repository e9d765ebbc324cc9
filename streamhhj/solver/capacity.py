"""Which solver suits a problem, and whether the problem fits the indices and the memory."""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from streamhhj.discretisation.basis import reference_basis
from streamhhj.discretisation.cells import Cells
from streamhhj.errors import InputError
from streamhhj.memory import memory_limit
from streamhhj.parallel import together


def plan(cells: Cells, degree: int, name: str, repeated: bool, nonlinear: bool) -> str:
    """The solver for a problem, by `choose`, unless `check` refuses it. Collective."""
    size = cells.dim, degree, cells.global_count
    name = choose(name, *size, repeated)
    check(cells.comm, "newton" if nonlinear else name, *size)
    return name


def choose(name: str, dim: int, degree: int, cells: int, repeated: bool) -> str:
    """Resolve "auto". A factorisation pays off up to larger sizes if it is used `repeated`ly."""
    if name != "auto":
        return name
    unknowns = cells * (dim + 1) / 2 * reference_basis(dim, degree).block
    limit = {2: 3e6, 3: 3e5}[dim] if repeated else {2: 5e4, 3: 1.5e4}[dim]
    return "direct" if unknowns < limit else "iterative"


def bytes_per_cell(name: str, dim: int, degree: int, cells: int) -> float:
    """A low estimate of the peak memory. `name` is "iterative", "direct" or "newton"."""
    basis = reference_basis(dim, degree)
    facet_unknowns = basis.sides * basis.block
    stored = 4 * basis.size**2 + 100 * facet_unknowns + {2: 600, 3: 4000}[dim]
    if name == "iterative":
        return stored + {2: 3, 3: 4}[dim] * facet_unknowns**2
    # The fill of nested dissection on a compact domain; a slender one has less.
    fill = np.log2(cells + 1) / 4 if dim == 2 else cells ** (1 / 3) / 2
    return stored + facet_unknowns**2 * (20 + fill) * (8 if name == "newton" else 1)


def check(comm: MPI.Comm, name: str, dim: int, degree: int, cells: int) -> None:
    """Refuse a problem that cannot fit. Collective."""
    basis = reference_basis(dim, degree)
    largest = np.iinfo(PETSc.IntType).max
    rows = cells * (basis.sides / 2 * basis.block + 2 if name == "iterative" else basis.size)
    if rows > largest:
        raise InputError(
            f"{cells:,} cells at degree {degree} need about {rows:.2g} indices, beyond PETSc's "
            f"32-bit limit of {largest:.2g}. Use fewer cells, a lower degree, or a PETSc with "
            "64-bit indices."
        )
    per_cell = {"iterative": (dim * basis.sides) ** 2, "direct": basis.size**2}
    if cells / comm.size * per_cell.get(name, 2 * basis.size**2) > largest:
        raise InputError(
            f"{cells // comm.size:,} cells on each rank overflow the 32-bit indices of its "
            "matrices. Use more ranks, or fewer cells."
        )
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    need = bytes_per_cell(name, dim, degree, cells) * cells * node.size / comm.size
    node.Free()
    with together(comm):
        if need > (have := memory_limit()):
            remedy = ', or the solver "iterative"' if name == "direct" else ""
            raise InputError(
                f"{cells:,} cells at degree {degree} need at least {need / 1e9:,.1f} GB of memory "
                f"on a node that has {have / 1e9:,.1f} GB. Use more nodes, fewer cells or a lower "
                f"degree{remedy}."
            )
