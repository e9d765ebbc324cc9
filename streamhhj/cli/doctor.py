"""`streamhhj doctor`: whether this installation can solve, and if not, why."""

import os
import platform
import shlex
import subprocess
import sysconfig
import tempfile
from collections.abc import Callable
from importlib import import_module, metadata
from pathlib import Path

import numpy as np
from mpi4py import MPI

import streamhhj
from streamhhj import runtime
from streamhhj.cli.console import show
from streamhhj.errors import ConvergenceError, InputError
from streamhhj.launcher import check_launch
from streamhhj.parallel import on_root, together

PACKAGES = (
    "numpy",
    "scipy",
    "matplotlib",
    "meshio",
    "h5py",
    "lz4",
    "rich",
    "threadpoolctl",
    "tifffile",
)
POISEUILLE_TOLERANCE = 1e-6


class _Shortcoming(Exception):
    """The installation works, but could do better."""


def run(comm: MPI.Comm) -> int:
    """Print a line for each check. Collective; returns the exit status, 0 or 2."""
    checks = {
        "streamhhj": _own_version,
        "FEniCSx": _fenicsx,
        "PETSc": _petsc,
        "factors": _factorisation,
        "packages": _packages,
        "MPI": _mpi,
        "threads": _threads,
        "cache": _cache,
        "compiler": _compiler,
    }
    passed = [_report(comm, name, check) for name, check in checks.items()]
    return 0 if all(passed) and _report(comm, "solve", _solve) else 2


def _report(comm: MPI.Comm, name: str, check: Callable[[MPI.Comm], str]) -> bool:
    try:
        verdict, text = "ok", check(comm)
    except _Shortcoming as shortcoming:
        verdict, text = "warning", str(shortcoming)
    except (InputError, ConvergenceError) as error:
        verdict, text = "FAILED", str(error)
    show(f"{verdict:8}{name:11}{text}")
    return verdict != "FAILED"


def _own_version(comm: MPI.Comm) -> str:
    folder = Path(streamhhj.__file__).parent
    return f"{streamhhj.__version__} in {folder}, on Python {platform.python_version()}"


def _fenicsx(comm: MPI.Comm) -> str:
    with together(comm):
        runtime.load_dolfinx()
    names = ("DOLFINx", "Basix", "FFCx", "UFL")
    return ", ".join(f"{name} {import_module(name.lower()).__version__}" for name in names)


def _petsc(comm: MPI.Comm) -> str:
    with together(comm):
        try:
            from petsc4py import PETSc
        except ImportError as error:
            raise InputError(f"petsc4py cannot be imported ({error}). Install it.") from error
    version = ".".join(map(str, PETSc.Sys.getVersion()))
    return f"{version}, {8 * np.dtype(PETSc.IntType).itemsize}-bit indices"


def _factorisation(comm: MPI.Comm) -> str:
    try:
        from streamhhj.solver import factorisation
    except ImportError as error:
        raise InputError("They need petsc4py.") from error
    package = factorisation.parallel_package()
    if package == "mumps":
        return "MUMPS"
    if package is None:
        stand_in = "Each rank factorises the whole matrix, which suits small problems only"
    else:
        stand_in = f"{package} takes its place"
    raise _Shortcoming(f"PETSc has no MUMPS. {stand_in}. Configure PETSc with --download-mumps.")


def _packages(comm: MPI.Comm) -> str:
    with together(comm):
        for name in PACKAGES:
            try:
                import_module(name)
            except ImportError as error:
                raise InputError(f"{error}. Run `pip install {name}`.") from error
    return ", ".join(f"{name} {metadata.version(name)}" for name in PACKAGES)


def _mpi(comm: MPI.Comm) -> str:
    vendor, version = MPI.get_vendor()
    library = f"{vendor} {'.'.join(map(str, version))}"
    check_launch()
    nodes = len(set(comm.allgather(MPI.Get_processor_name())))
    return f"{library}; ranks: {comm.size}, nodes: {nodes}"


def _threads(comm: MPI.Comm) -> str:
    with together(comm):
        try:
            from threadpoolctl import threadpool_info
        except ImportError as error:
            raise InputError(f"{error}. Run `pip install threadpoolctl`.") from error
    threads = max((pool["num_threads"] for pool in threadpool_info()), default=1)
    return f"{comm.allreduce(threads, op=MPI.MAX)} a rank for BLAS"


def _cache(comm: MPI.Comm) -> str:
    with together(comm):
        folder = runtime.cache_directory()
    return str(folder)


def _compiler(comm: MPI.Comm) -> str:
    return on_root(comm, _compile_a_library)


def _compile_a_library() -> str:
    """Build what FFCx builds: a shared library that includes Python.h."""
    compiler = shlex.split(os.environ.get("CC") or "cc")
    with tempfile.TemporaryDirectory(dir=runtime.cache_directory()) as folder:
        source = Path(folder, "probe.c")
        source.write_text("#include <Python.h>\nint probe(void) { return 0; }\n")
        flags = ["-shared", "-fPIC", "-I", sysconfig.get_path("include")]
        command = [*compiler, *flags, str(source), "-o", str(source.with_suffix(".so"))]
        try:
            build = subprocess.run(command, capture_output=True, text=True)
        except OSError as error:
            raise InputError(
                f"'{compiler[0]}' cannot be run ({error.strerror}). "
                "Install a C compiler, or set CC to one."
            ) from error
    if build.returncode != 0:
        raise InputError(
            f"'{compiler[0]}' cannot build a Python extension. It needs the headers of Python and "
            f"of the C library (Debian, Ubuntu: python3-dev).\n{build.stderr.strip()}"
        )
    about = subprocess.run([*compiler, "--version"], capture_output=True, text=True)
    return about.stdout.partition("\n")[0] or compiler[0]


def _solve(comm: MPI.Comm) -> str:
    """Poiseuille flow u = 4 y (1 - y), which degree 3 holds exactly, by each solver."""
    domain = streamhhj.box([1.0, 1.0], [6, 6], comm=comm)
    boundaries = {
        "left": streamhhj.Pressure(8.0),
        "right": streamhhj.Pressure(0.0),
        "walls": streamhhj.Wall(rest=True),
    }
    findings = []
    for name in ("direct", "iterative"):
        solver = streamhhj.Solver(name=name)
        problem = streamhhj.Stokes(domain, viscosity=1.0, boundaries=boundaries, solver=solver)
        error = abs(problem.solve().flux("right") - 2 / 3)
        if not error < POISEUILLE_TOLERANCE:
            raise ConvergenceError(
                f"The {name} solver misses the flux of Poiseuille flow by {error:.1e}. "
                f"Unset PETSC_OPTIONS, remove {runtime.cache_directory()} and try again."
            )
        findings.append(f"{error:.0e} ({name})")
    return f"Poiseuille flow, error in the flux: {', '.join(findings)}"
