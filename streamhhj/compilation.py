"""Forms and expressions, compiled by FFCx into the cache of `streamhhj.cache`.

FFCx compiles in place, and marks its progress by files that outlive a killed run. So here it only
ever writes to a private folder, and reads from a published one. Every function is collective.
"""

import sysconfig
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import basix
import cffi
import dolfinx
import ffcx
import numpy as np
import ufl
from ffcx.codegeneration import jit
from ffcx.naming import compute_signature
from mpi4py import MPI
from numpy.typing import ArrayLike
from ufl.algorithms.check_arities import ArityMismatch
from ufl.algorithms.comparison_checker import ComplexComparisonError

from streamhhj import cache
from streamhhj.errors import InputError
from streamhhj.parallel import together

type FFCxOptions = Mapping[str, Any] | None

FLAGS = ("-O2", "-g0")


def compile_forms(
    comm: MPI.Comm,
    forms: Sequence[ufl.Form],
    options: FFCxOptions = None,
    flags: Sequence[str] = FLAGS,
) -> tuple[list[Any], Any]:
    """The `ufcx_form` of each form, and the CFFI module that holds them, which must be kept.

    `options` are FFCx's, and `flags` the C compiler's. "-march=native" is safe among them.
    """
    ffcx_options = _with_defaults(options)
    jit_options = _publish(comm, jit.compile_forms, list(forms), ffcx_options, flags)
    with together(comm):
        compiled, module, _ = jit.compile_forms(list(forms), ffcx_options, **jit_options)
    return compiled, module


def form(
    ufl_form: ufl.Form, options: FFCxOptions = None, flags: Sequence[str] = FLAGS, **more: Any
) -> Any:
    """`dolfinx.fem.form` of one form. `more` holds its other arguments, such as `entity_maps`."""
    if ufl_form.empty():
        return dolfinx.fem.form(ufl_form, **more)
    comm = ufl_form.ufl_domains()[0].ufl_cargo().comm
    ffcx_options = _with_defaults(options)
    jit_options = _publish(comm, jit.compile_forms, [ufl_form], ffcx_options, flags)
    return dolfinx.fem.form(
        ufl_form, form_compiler_options=ffcx_options, jit_options=jit_options, **more
    )


def expression(
    comm: MPI.Comm,
    value: ufl.core.expr.Expr,
    points: ArrayLike,
    options: FFCxOptions = None,
    flags: Sequence[str] = FLAGS,
) -> dolfinx.fem.Expression:
    """`dolfinx.fem.Expression` of `value` at the reference points, (points, dim)."""
    points = np.atleast_2d(np.asarray(points, dtype=np.float64))
    ffcx_options = _with_defaults(options)
    jit_options = _publish(comm, jit.compile_expressions, [(value, points)], ffcx_options, flags)
    return dolfinx.fem.Expression(value, points, comm, ffcx_options, jit_options, np.float64)


def _with_defaults(options: FFCxOptions) -> dict[str, Any]:
    return ffcx.get_options({**(options or {}), "scalar_type": np.float64})


def _publish(
    comm: MPI.Comm,
    compiler: Callable[..., Any],
    objects: list[Any],
    options: dict[str, Any],
    flags: Sequence[str],
) -> dict[str, Any]:
    """Put the objects' module in the cache, and return the `jit_options` that find it there."""
    settings = {"cffi_extra_compile_args": list(flags), "cffi_debug": False, "cffi_libraries": []}

    def build(folder: Path) -> None:
        try:
            compiler(objects, options, cache_dir=folder, **settings)
        except cffi.VerificationError as error:
            raise InputError(
                f"The C compiler could not build a form ({error}). Run `streamhhj doctor`."
            ) from error
        except (ArityMismatch, ComplexComparisonError) as error:  # UFL's are no `Exception`s
            raise InputError(f"UFL refuses a form: {error}") from error
        for leftover in folder.glob("*.o"):
            leftover.unlink()

    with together(comm):
        name = _entry_name(objects, options, flags)
    return settings | {"cache_dir": cache_entry(comm, name, build)}


def _entry_name(objects: list[Any], options: dict[str, Any], flags: Sequence[str]) -> str:
    """It covers all that FFCx's own name for the module does, and what that name overlooks."""
    points = [item[1].tobytes() for item in objects if isinstance(item, tuple)]
    python = sysconfig.get_config_vars("SOABI", "CFLAGS")
    versions = basix.__version__, ufl.__version__, cffi.__version__
    signature = compute_signature(objects, str(sorted(options.items())))
    return cache.entry_name("ffcx", signature, points, list(flags), python, versions)


def cache_entry(comm: MPI.Comm, name: str, build: Callable[[Path], object]) -> Path:
    """`cache.find_or_build`, with as few ranks building as can be.

    Rank 0 builds. If nodes are still without, because their processor differs or their cache is
    their own, then one rank on each of them builds.
    """
    with together(comm):
        if comm.rank == 0:
            cache.find_or_build(name, build)
    with together(comm):
        need = None if cache.find(name) else (MPI.Get_processor_name(), name)
    needs = comm.allgather(need)
    with together(comm):
        if need is not None and needs.index(need) == comm.rank:
            cache.find_or_build(name, build)
    with together(comm):
        folder = cache.find_or_build(name, build)
    return folder
