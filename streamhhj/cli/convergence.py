"""`streamhhj convergence`: errors and rates for the paper's example."""

import math
import tempfile
from argparse import Namespace
from collections.abc import Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from mpi4py import MPI

from streamhhj.cli import console
from streamhhj.errors import InputError
from streamhhj.output import atomic
from streamhhj.parallel import on_root
from streamhhj.problem.settings import MAX_DEGREE, Solver
from streamhhj.progress import log
from streamhhj.verification import paper

_PAPER_VISCOSITY = 1e-6
_LONG_RUN_CELLS = 20_000  # from here on, a run shows its own progress between the rows


def run(arguments: Namespace, comm: MPI.Comm) -> None:
    _check(arguments)
    on_root(comm, lambda: _check_files(arguments))
    as_in_paper = arguments.viscosity == _PAPER_VISCOSITY and not arguments.perturb
    compares = arguments.paper_quadrature and arguments.dim == 3
    if compares and not as_in_paper:
        log.info("The paper's Table 2 is for viscosity 1e-6 and no --perturb, so it is not shown.")
    console.show(
        f"{arguments.dim}D, {arguments.formulation}, viscosity {arguments.viscosity:g}, "
        + ("errors by the paper's quadrature" if arguments.paper_quadrature else "true errors")
    )

    runs: list[dict[str, Any]] = []
    deviations: list[float] = []
    for degree in dict.fromkeys(arguments.degree):
        console.show(f"\ndegree {degree}\n{_header()}")
        coarser = None
        for n in dict.fromkeys(arguments.n):
            result = _solve(arguments, degree, n)
            console.show(_row(result, coarser))
            if compares and as_in_paper and (published := paper.TABLE_2.get((degree, n))):
                ours = [result["errors"][key] for key in paper.ERRORS]
                off = [a / b - 1 for a, b in zip(ours, published, strict=True)]
                console.show(_comparison("paper", published, ".5e"))
                console.show(_comparison("deviation", off, "+.1e"))
                deviations += map(abs, off)
            runs.append(coarser := result)
    if deviations:
        console.show(f"\nLargest relative deviation from Table 2: {max(deviations):.1e}")
    on_root(comm, lambda: _write_files(arguments, runs))


def _solve(arguments: Namespace, degree: int, n: int) -> dict[str, Any]:
    is_long = math.factorial(arguments.dim) * n**arguments.dim >= _LONG_RUN_CELLS
    with nullcontext() if is_long else console.warnings_only():
        return paper.run(
            arguments.dim,
            degree,
            n,
            viscosity=arguments.viscosity,
            formulation=arguments.formulation,
            solver=Solver(arguments.solver, arguments.tolerance or (1e-8 if degree < 5 else 1e-12)),
            perturb=arguments.perturb,
            paper_quadrature=arguments.paper_quadrature,
        )


def _check(arguments: Namespace) -> None:
    for degree in arguments.degree:
        if not 2 <= degree <= MAX_DEGREE:
            raise InputError(f"--degree must be from 2 to {MAX_DEGREE}, not {degree}.")
    if arguments.formulation == "hhj" and arguments.dim == 3:
        raise InputError("--formulation hhj is a 2D method. Use --dim 2, or --formulation mixed.")
    if arguments.formulation in ("hhj", "mcs") and arguments.solver == "iterative":
        raise InputError(
            f"--formulation {arguments.formulation} has a direct solver only. "
            "Leave out --solver, or use --formulation hybrid or mixed."
        )


def _check_files(arguments: Namespace) -> None:
    """Find before the solves what would stop us from writing after them."""
    if arguments.plot:
        from streamhhj.output.convergence_plot import file_format

        file_format(arguments.plot)
    path: Path
    for path in filter(None, (arguments.json, arguments.plot)):
        with atomic.explained(path):
            if path.is_dir():
                raise InputError(f"{path} is a folder. Give the name of a file.")
            path.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=path.parent, buffering=0) as probe:
                probe.write(b"0")


def _write_files(arguments: Namespace, runs: list[dict[str, Any]]) -> None:
    if arguments.json:
        atomic.write_json(arguments.json, runs)
    if arguments.plot:
        from streamhhj.output.convergence_plot import plot

        plot(arguments.plot, runs)


def _header() -> str:
    errors = "".join(f"{key:>13} {'rate':>5}" for key in paper.ERRORS)
    return f"{'n':>4}{'cells':>9}{errors}{'unknowns':>11}{'steps':>6}{'div':>7}{'seconds':>8}"


def _row(result: Mapping[str, Any], coarser: Mapping[str, Any] | None) -> str:
    text = f"{result['n']:>4}{result['cells']:>9}"
    for key in paper.ERRORS:
        error, rate = result["errors"][key], "-"
        if coarser and error > 0 and coarser["errors"][key] > 0:
            rate = f"{math.log(coarser['errors'][key] / error, result['n'] / coarser['n']):.2f}"
        text += f"{error:>13.5e} {rate:>5}"
    seconds = result["seconds"]["assemble"] + result["seconds"]["solve"]
    text += f"{result['unknowns']:>11}{result['iterations']:>6}"
    return text + f"{result['divergence']:>7.0e}{seconds:>8.2f}"


def _comparison(title: str, values: Any, style: str) -> str:
    return (
        f"{title:>13}"
        + "".join(f"{value:{style}}".rjust(13) + " " * 6 for value in values).rstrip()
    )
