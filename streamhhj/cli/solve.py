"""`streamhhj solve`: from a case file to its results."""

import time
from argparse import Namespace
from pathlib import Path
from typing import Any

from mpi4py import MPI

from streamhhj.case import Case, read_case
from streamhhj.case.build import build_domain, build_problem, data, keywords
from streamhhj.cli import stepping
from streamhhj.cli.report import report
from streamhhj.output import check_writable, write_results
from streamhhj.output.folder import ADAPTED_MESH, ROUNDS_PICTURE
from streamhhj.output.lock import locked
from streamhhj.output.names import line_stems
from streamhhj.progress import log, peak_memory_mb


def run(arguments: Namespace, comm: MPI.Comm) -> None:
    directory = arguments.output or arguments.case.parent / "results"
    solve(arguments.case, directory, arguments, comm)


def solve(path: Path, directory: Path, arguments: Namespace, comm: MPI.Comm) -> None:
    """Everything that can be refused is checked before the solve, and nothing is written before."""
    start = time.perf_counter()
    case = read_case(path, arguments.set, comm)
    stems = line_stems(case.lines).values()
    with locked(comm, directory):
        names = [stem + end for stem in stems for end in (".csv", ".png")]
        check_writable(comm, directory, names + [ADAPTED_MESH, ROUNDS_PICTURE] * bool(case.adapt))
        restart = stepping.find_checkpoint(case, directory, arguments.restart, comm)
        _solve(case, directory, restart, start, comm)


def _solve(case: Case, directory: Path, restart: Path | None, start: float, comm: MPI.Comm) -> None:
    log.info("Preparing the mesh")
    before_mesh = time.perf_counter()
    domain = build_domain(case.mesh, comm, case.method)
    mesh_seconds = time.perf_counter() - before_mesh
    problem = build_problem(case, domain)
    problem.stopwatch.seconds["mesh"] += mesh_seconds

    if case.time is not None:
        flow = stepping.evolve(problem, case, directory, restart, comm)
    elif case.adapt is not None:
        flow = problem.adapt(case.adapt.tolerance, case.adapt.max_cells)
    else:
        flow = problem.solve()
    if flow is None:  # stopped by SIGTERM
        return

    exact = data(case.exact.velocity), case.exact.pressure
    summary = flow.summary(case.probes, *exact, sections=keywords(case.sections))

    def completed_summary() -> dict[str, Any]:
        now = time.perf_counter()
        problem.stopwatch.seconds["output"] += now - before_output
        summary["seconds"] |= {"output": problem.stopwatch.seconds["output"], "total": now - start}
        summary["peak_memory_mb"] = peak_memory_mb(comm)
        return summary

    log.info("Writing the results")
    before_output = time.perf_counter()
    lines = {name: flow.line(**given) for name, given in keywords(case.lines).items()}
    written = write_results(directory, flow, completed_summary, lines)
    log.info(report(summary, directory, written, case.fluid.inertia))
