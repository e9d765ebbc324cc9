"""Solve flows with known values, and compare. The exit status is 1 if a tolerance is missed.

    mpirun -n 2 python scripts/benchmarks/reference_flows.py bearing 2d-1 --gmsh-python PYTHON

Deviations and tolerances are relative. The seconds run from reading the mesh to the last value.
The memory is the peak of the processes so far: for one case's own, run it alone.
"""

import argparse
import dataclasses
import logging
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from streamhhj import runtime

runtime.prepare()

import reference_cases as cases
from mpi4py import MPI

from streamhhj import ConvergenceError, InputError, box, read_mesh
from streamhhj.parallel import on_root
from streamhhj.progress import log

GENERATE = Path(__file__).resolve().parents[2] / "meshes" / "generate.py"
COMM = MPI.COMM_WORLD


@dataclasses.dataclass(frozen=True)
class Benchmark:
    """A case and its resolution. With no `geometry`, the mesh is a cube of `n` cells a side."""

    solve: Callable[..., cases.Result]
    geometry: str | None
    settings: Mapping[str, float]  # degree, step in time and tolerance; the rest is for the mesh


def benchmark(solve: Callable, geometry: str | None, **settings: float) -> Benchmark:
    return Benchmark(solve, geometry, settings)


BENCHMARKS = {
    "cavity": benchmark(
        cases.cavity, "cavity", degree=5, order=1, h=0.15, h_near=0.002, growth=0.6
    ),
    "confined-cylinder": benchmark(
        cases.confined_cylinder,
        "confined_cylinder",
        degree=5,
        order=4,
        h=1,
        h_near=0.25,
        growth=0.4,
    ),
    "bearing": benchmark(cases.bearing, "bearing", degree=5, order=4, h=0.3),
    "spheres": benchmark(cases.spheres, "spheres", degree=4, order=3, h=0.8),
    "duct": benchmark(cases.duct, None, degree=5, n=3),
    "cavity-1000": benchmark(
        cases.cavity_1000, "cavity", degree=6, order=1, h=0.06, h_near=0.002, growth=0.4
    ),
    "2d-1": benchmark(
        cases.cylinder_2d1, "cylinder", degree=6, order=4, h=0.08, h_near=0.01, growth=0.35
    ),
    "2d-1-adaptive": benchmark(
        cases.cylinder_2d1,
        "cylinder",
        degree=4,
        order=4,
        h=0.12,
        h_near=0.028,
        growth=0.5,
        tolerance=5e-4,
    ),
    "cubic-cavity": benchmark(cases.cubic_cavity, None, degree=4, n=12),
    "2d-3": benchmark(
        cases.cylinder_2d3,
        "cylinder",
        degree=6,
        order=4,
        h=0.1,
        h_near=0.025,
        growth=0.35,
        step=0.0008,
    ),
    "3d-1z": benchmark(
        cases.cylinder_3d1z, "cylinder_3d", degree=4, order=3, h=0.08, h_near=0.018, growth=0.35
    ),
}


def generate(python: str, geometry: str, path: Path, settings: dict[str, float]) -> None:
    command = [python, str(GENERATE), geometry, "-o", str(path)]
    command += ["--order", f"{settings['order']:g}", "--set"]
    command += [f"{key}={value}" for key, value in settings.items() if key != "order"]
    try:
        subprocess.run(command, capture_output=True, text=True, check=True)
    except (OSError, subprocess.CalledProcessError) as error:
        reason = (getattr(error, "stderr", None) or str(error)).strip().splitlines()[-1]
        raise InputError(
            f"{python} could not mesh {geometry}: {reason}\n"
            "--gmsh-python takes a Python that has the gmsh package."
        ) from None


def run(name: str, overrides: Mapping[str, float], python: str) -> bool:
    """Solve one case and print its report. True if every tolerance is met."""
    case = BENCHMARKS[name]
    if unknown := overrides.keys() - case.settings.keys():
        raise InputError(f"{name} has no {min(unknown)}; it has {', '.join(case.settings)}.")
    settings = {**case.settings, **overrides}
    method = {key: settings.pop(key) for key in ("degree", "step", "tolerance") if key in settings}
    with tempfile.TemporaryDirectory() as folder:
        path = COMM.bcast(Path(folder, "mesh.msh"))  # only rank 0 reads it
        if geometry := case.geometry:
            on_root(COMM, lambda: generate(python, geometry, path, settings))
        start = time.perf_counter()
        domain = read_mesh(path) if geometry else box([1, 1, 1], [int(settings["n"])] * 3)
    flow, quantities = case.solve(domain, **method)
    seconds = time.perf_counter() - start
    summary = flow.summary()
    if COMM.rank == 0:
        print(
            f"{name}: {summary['cells']:,} cells, degree {flow.degree}, "
            f"{summary['unknowns']:,} unknowns, {COMM.size} rank{'s' * (COMM.size > 1)}, "
            f"{seconds:.1f} s, {summary['peak_memory_mb']:,.0f} MB, "
            f"divergence {summary['divergence']:.0e}, {summary['solver']}"
        )
        print(f"  {'':<26}{'value':>16}{'reference':>16}{'deviation':>11}{'tolerance':>11}")
        print(*map(row, quantities), sep="\n", flush=True)
    return not any(quantity.missed for quantity in quantities)


def row(quantity: cases.Quantity) -> str:
    tolerance = "none" if quantity.tolerance is None else f"{quantity.tolerance:.0e}"
    return (
        f"  {quantity.name:<26}{quantity.value:>16.9g}{quantity.reference:>16.9g}"
        f"{quantity.deviation:>11.1e}{tolerance:>11}{'  MISSED' * bool(quantity.missed)}"
    )


def setting(text: str) -> tuple[str, float]:
    key, value = text.split("=")
    return key, int(value) if value.isdigit() else float(value)


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="+", choices=[*BENCHMARKS, "all"])
    parser.add_argument(
        "--gmsh-python", default=sys.executable, help="a Python that has gmsh; default: this one"
    )
    parser.add_argument(
        "--set",
        nargs="+",
        type=setting,
        default=[],
        metavar="KEY=NUMBER",
        help="another resolution: degree, step, or the mesh's order, h, h_near, growth or n",
    )
    parser.add_argument("--verbose", action="store_true", help="show the solver's progress")
    arguments = parser.parse_args(argv)
    if arguments.verbose and COMM.rank == 0:
        logging.basicConfig(format="%(relativeCreated)8.0f ms  %(message)s")
        log.setLevel(logging.INFO)
    met = []
    for name in BENCHMARKS if "all" in arguments.names else arguments.names:
        try:
            met.append(run(name, dict(arguments.set), arguments.gmsh_python))
        except (InputError, ConvergenceError) as error:
            met.append(False)
            if COMM.rank == 0:
                print(f"{name}: {error}", file=sys.stderr)
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
