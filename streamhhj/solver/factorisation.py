"""PETSc options for a sparse factorisation, by the best package that this PETSc build has.

MUMPS comes first, then the other parallel packages. Failing those, a serial one serves, PETSc's own
at the least; on several ranks each then factorises a whole copy of the matrix (`redundant`).
The matrix must be of type AIJ, which is the only one that every package takes.
"""

from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy.sparse import csr_array
from scipy.sparse.linalg import splu

type PetscOptions = dict[str, Any]

PARALLEL_PACKAGES = ("mumps", "superlu_dist", "pastix")
# Of MUMPS's estimate of its work space, which on several ranks can be too low. Pages that it does
# not use take no memory.
SPARE_PERCENT = 100

# What makes each package carry on past a zero pivot. PaStiX always does. For PETSc's own, a huge
# pivot in its place sets that unknown to zero.
_PAST_ZERO_PIVOTS: dict[str, PetscOptions] = {
    "mumps": {"mat_mumps_icntl_24": 1},
    "superlu_dist": {"mat_superlu_dist_replacetinypivot": 1},
    "pastix": {},
    "petsc": {"pc_factor_shift_type": "inblocks", "pc_factor_shift_amount": 1e100},
}


def has_package(name: str) -> bool:
    """Whether PETSc was configured with the external package."""
    return PETSc.Sys.hasExternalPackage(name)


def parallel_package() -> str | None:
    """The package that factorises a distributed matrix, if this build has one."""
    return next(filter(has_package, PARALLEL_PACKAGES), None)


def cholesky(comm: MPI.Comm, *, semidefinite: bool = False, prefix: str = "") -> PetscOptions:
    """The options of a KSP that solves with a symmetric positive definite matrix on `comm`.

    With `semidefinite` the matrix may have a kernel, and any one solution is returned. `prefix`
    begins each key, as in "mg_coarse_".
    """
    package = parallel_package()
    if package is None:
        package = "cholmod" if has_package("suitesparse") and not semidefinite else "petsc"
    kind = "lu" if package in ("superlu_dist", "pastix") else "cholesky"
    options = _factor(kind, package)
    if package == "superlu_dist":
        options["mat_superlu_dist_rowperm"] = "NOROWPERM"  # the diagonal holds the best pivots
    if semidefinite:
        options |= _PAST_ZERO_PIVOTS[package]
    return _solver(comm, package, options, prefix)


def lu(comm: MPI.Comm, *, saddle_point: bool = False, prefix: str = "") -> PetscOptions:
    """The options of a KSP that solves with a regular matrix on `comm`; `prefix` begins each key.

    A `saddle_point` has zeros on its diagonal, and needs pivots chosen during the factorisation.
    Of the parallel packages only MUMPS does that, and PETSc's own does not pivot at all.
    """
    package = parallel_package()
    if saddle_point and package != "mumps":
        python = {"pc_type": "python", "pc_python_type": f"{__name__}.{PivotingLU.__name__}"}
        return _solver(comm, "scipy", python, prefix)
    if package is None:
        package = "umfpack" if has_package("suitesparse") else "petsc"
    return _solver(comm, package, _factor("lu", package), prefix)


class PivotingLU:
    """SciPy's serial SuperLU as a PETSc Python preconditioner. A singular matrix gives NaN."""

    def setUp(self, pc: PETSc.PC) -> None:
        matrix = pc.getOperators()[1]
        starts, columns, values = matrix.getValuesCSR()
        try:
            self._factors = splu(csr_array((values, columns, starts), shape=matrix.size).tocsc())
        except RuntimeError:
            self._factors = None

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        x.array[:] = np.nan if self._factors is None else self._factors.solve(b.array_r)


def _factor(kind: str, package: str) -> PetscOptions:
    """The options of the factorising PC itself."""
    options: PetscOptions = {"pc_type": kind, "pc_factor_mat_solver_type": package}
    if package == "mumps":
        options["mat_mumps_icntl_14"] = SPARE_PERCENT
    if package == "petsc":
        options["pc_factor_mat_ordering_type"] = "nd"  # its Cholesky would reorder nothing
        options["pc_factor_zeropivot"] = 1e-100  # its test is absolute, and so depends on units
    return options


def _solver(comm: MPI.Comm, package: str, factor: PetscOptions, prefix: str) -> PetscOptions:
    """One application of the PC, on a copy of the matrix for each rank if the package is serial."""
    if comm.size > 1 and package not in PARALLEL_PACKAGES:
        factor = {"pc_type": "redundant"} | _prefixed("redundant_", factor)
    return _prefixed(prefix, {"ksp_type": "preonly"} | factor)


def _prefixed(prefix: str, options: PetscOptions) -> PetscOptions:
    return {prefix + key: value for key, value in options.items()}
