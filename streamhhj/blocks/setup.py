"""`precondition`: the choice of the outer solver, and the order in which options apply."""

from collections.abc import Mapping, Sequence
from typing import Any

import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.algorithms import extract_type

from streamhhj.blocks.context import BlockPreconditioner
from streamhhj.blocks.layout import Layout
from streamhhj.errors import InputError
from streamhhj.problem.settings import positive
from streamhhj.solver.options import Options

# Each of PETSc's defaults, and ours in its place.
_METHODS = {None: "fgmres", "gmres": "fgmres", "preonly": "fgmres", "none": "fgmres"}
_PETSC_RTOL, _RTOL = 1e-5, 1e-8
_PETSC_MAX_IT, _MAX_IT = 10_000, 200

_NEED_DEFINITE = ("cg", "fcg", "pipecg", "groppcg", "cr", "minres", "symmlq", "chebyshev")


def precondition(
    ksp: PETSc.KSP,
    spaces: Sequence[fem.FunctionSpace] | fem.FunctionSpace | ufl.MixedFunctionSpace,
    bcs: Sequence[fem.DirichletBC],
    *,
    viscosity: float | fem.Constant | None = None,
    petsc_options: Mapping[str, Any] | None = None,
) -> None:
    """Give a PETSc solver our block preconditioner, for the paper's system. Collective.

    The system is assembled by DOLFINx from `streamhhj.forms`, as a nest or as one matrix, before
    or after this call, and as often as needed:

        a(sigma, tau, viscosity) + b(tau, curl psi)
        b(sigma, curl phi) + gauge(phi, lambda)
        gauge(psi, mu)

    The solver becomes FGMRES with a relative tolerance of 1e-8. It keeps a tolerance, a limit of
    steps or a method that it was given before, unless that method is "gmres" or "preonly".

    Args:
        ksp: The solver, with its options prefix already set.
        spaces: The spaces of `elements.stress`, `elements.stream` and in 3D `elements.gauge`, in
            that order; or the mixed space of them, or its `sub(i)`.
        bcs: The conditions that the matrix is assembled with. They hold the stream function and
            the gauge on the whole boundary, and the stress on any walls that slip.
        viscosity: That of `forms.a`. Each set-up measures it in the matrix, and warns if the two
            differ.
        petsc_options: Options without the prefix, such as `ksp_rtol` for the outer solver and
            `stream_ksp_rtol` for a block. PETSc's database, under the prefix, overrides them.

    Raises:
        InputError: If the spaces or the conditions are not the paper's. What only the
            assembled matrix shows is the cause of a `PETSc.Error` in the solve.
    """
    if not isinstance(ksp, PETSc.KSP):
        raise InputError(
            f"The solver is a {type(ksp).__name__}. Give a PETSc KSP: `problem.solver` of a "
            "LinearProblem, or `problem.solver.ksp` of a NonlinearProblem."
        )
    if not ksp:
        raise InputError(
            "The solver is not created, or is destroyed. Keep its LinearProblem alive."
        )
    layout = Layout(spaces, bcs)
    if viscosity is not None:
        _check_viscosity(viscosity)
    matrix = ksp.getOperators()[0]  # PETSc makes an empty one if the solver has none yet
    if matrix.getType() is not None:
        layout.check_matrix(matrix)

    prefix = ksp.getOptionsPrefix() or ""
    given = {prefix + key.lstrip("-"): value for key, value in (petsc_options or {}).items()}
    outer = {key: given.pop(key) for key in list(given) if _is_outer(key.removeprefix(prefix))}

    ksp.setType(_METHODS.get(ksp.getType(), ksp.getType()))
    if ksp.rtol == _PETSC_RTOL:
        ksp.setTolerances(rtol=_RTOL)
    if ksp.max_it == _PETSC_MAX_IT:
        ksp.setTolerances(max_it=_MAX_IT)
    ksp.pc.setType(PETSc.PC.Type.NONE)  # a new context alone would not be set up
    ksp.pc.setType(PETSc.PC.Type.PYTHON)
    ksp.pc.setPythonContext(BlockPreconditioner(layout, viscosity, prefix, given))
    outer_options = Options(outer, prefix)
    with outer_options.active("", {}):
        ksp.setFromOptions()
    outer_options.warn_of_unread()
    if ksp.getType() in _NEED_DEFINITE and ksp.pc.getType() == PETSc.PC.Type.PYTHON:
        raise InputError(
            f"The method {ksp.getType()} needs a definite preconditioner, and this one is not. "
            "Leave out ksp_type, or choose fgmres."
        )


def _check_viscosity(viscosity: Any) -> None:
    # UFL's own conversion of such an expression to a number would never end.
    varying = ufl.Coefficient, ufl.classes.GeometricQuantity
    if isinstance(viscosity, ufl.core.expr.Expr) and extract_type(viscosity, varying):
        raise InputError(
            "The viscosity varies in space, and the paper's system is Stokes flow only if it does "
            "not. Give one number or a Constant."
        )
    positive("viscosity", viscosity)


def _is_outer(name: str) -> bool:
    """Whether an option, named without the prefix, is the outer solver's and not a block's."""
    return name.startswith(("ksp_", "pc_"))
