"""`streamhhj solve`: from a case file to its results."""

import time
from argparse import Namespace
from pathlib import Path
from typing import Any

from mpi4py import MPI

from streamhhj.case import read_case
from streamhhj.case.build import build_domain, build_problem, data
from streamhhj.cli import stepping
from streamhhj.cli.report import report
from streamhhj.output import check_writable, write_results
from streamhhj.progress import log, peak_memory_mb


def run(arguments: Namespace, comm: MPI.Comm) -> None:
    directory = arguments.output or arguments.case.parent / "results"
    solve(arguments.case, directory, arguments, comm)


def solve(path: Path, directory: Path, arguments: Namespace, comm: MPI.Comm) -> None:
    """Everything that can be refused is checked before the solve, and nothing is written before."""
    start = time.perf_counter()
    case = read_case(path, arguments.set, comm)
    check_writable(comm, directory)
    restart = stepping.find_checkpoint(case, directory, arguments.restart, comm)

    log.info("Preparing the mesh")
    before_mesh = time.perf_counter()
    domain = build_domain(case.mesh, comm)
    mesh_seconds = time.perf_counter() - before_mesh
    problem = build_problem(case, domain)
    problem.stopwatch.seconds["mesh"] += mesh_seconds

    flow = (
        stepping.evolve(problem, case, directory, restart, comm) if case.time else problem.solve()
    )
    if flow is None:  # stopped by SIGTERM
        return

    summary = flow.summary(case.probes, data(case.exact.velocity), case.exact.pressure)

    def completed_summary() -> dict[str, Any]:
        now = time.perf_counter()
        problem.stopwatch.seconds["output"] += now - before_output
        summary["seconds"] |= {"output": problem.stopwatch.seconds["output"], "total": now - start}
        summary["peak_memory_mb"] = peak_memory_mb(comm)
        return summary

    log.info("Writing the results")
    before_output = time.perf_counter()
    write_results(directory, flow, completed_summary)
    log.info(report(summary, directory, flow.time))
