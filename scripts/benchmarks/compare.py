"""Time streamhhj against NGSolve and Taylor-Hood, on the same meshes.

The codes take turns: each round runs every case once, and a case's time is the least of its rounds.
The results go to DIR/compare.json, with a table (compare.md) and a plot (compare.png). The cores
must be idle: NGSolve's threads and MPI's ranks spin, and one more process slows them many times.

    python scripts/benchmarks/compare.py                      # everything
    python scripts/benchmarks/compare.py --dim 3 --degree 2   # a part
"""

import argparse
import itertools
import json
import os
import platform
import shutil
import subprocess
import sys
import tempfile
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import comparison_report

HERE = Path(__file__).resolve().parent
FORMAT = 2
NGSOLVE = "ngsolve==6.2.2608"
PERTURB = 0.2
PARTS = ("streamhhj", "ngsolve", "taylor-hood")


@dataclass(frozen=True)
class Run:
    code: str
    dim: int
    degree: int  # of the stream function; for Taylor-Hood, of the velocity
    n: int
    viscosity: float
    solver: str


def same_method(dim, degree, n, solvers):
    """Ours, and NGSolve with each of its solvers, on one discrete problem."""
    peers = [Run("ngsolve", dim, degree, n, 1e-6, solver) for solver in solvers]
    return [Run("streamhhj", dim, degree, n, 1e-6, "auto"), *peers]


PLAN = [
    *same_method(3, 2, 16, ["bddc", "cholesky"]),
    *same_method(3, 3, 16, ["bddc"]),
    *same_method(3, 4, 16, ["bddc"]),
    *same_method(2, 4, 256, ["bddc", "cholesky"]),
    # The time to a given error with a cubic velocity in both. The viscosity suits Taylor-Hood.
    *(Run("streamhhj", 3, 4, n, 1.0, "auto") for n in (4, 5, 6)),
    *(Run("taylor-hood", 3, 3, n, 1.0, "minres") for n in (8, 12)),
]


def output_of(*command):
    """The standard output of a command; its standard error passes through."""
    words = [str(word) for word in command]
    return subprocess.run(words, stdout=subprocess.PIPE, text=True, check=True).stdout


def ngsolve_environment(folder):
    """The Python of an environment with NGSolve alone: its libraries clash with DOLFINx's."""
    python = folder / "bin" / "python"
    if not python.exists():
        output_of(sys.executable, "-m", "venv", folder)
    output_of(python, "-I", "-m", "pip", "install", "--disable-pip-version-check", NGSOLVE, "numpy")
    return python


def measure(run, cores, ngsolve_python, scratch):
    """Seconds of assembly and solve, steps, memory and error of one run, in a new process."""
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    mpirun = [shutil.which("mpirun", path=search) or "mpirun", "-n", cores, sys.executable]
    options = ["--degree", run.degree, "--viscosity", run.viscosity]
    if run.code == "streamhhj":
        path = scratch / "ours.json"
        options += ["--dim", run.dim, "--n", run.n, "--perturb", PERTURB, "--solver", run.solver]
        options += ["--tolerance", 1e-8]
        output_of(*mpirun, "-m", "streamhhj", "convergence", *options, "--json", path)
        (result,) = json.loads(path.read_text())
        return {key: result[key] for key in ("cells", "unknowns", "iterations")} | {
            "seconds": result["seconds"]["assemble"] + result["seconds"]["solve"],
            "peak_memory_mb": result["peak_memory_mb"],
            "velocity_l2": result["errors"]["velocity_l2"],
        }

    mesh = scratch / f"box-{run.dim}-{run.n}.npz"
    if not mesh.exists():
        output_of(sys.executable, HERE / "export_box.py", run.dim, run.n, PERTURB, mesh)
    if run.code == "ngsolve":
        options += ["--solver", run.solver, "--threads", cores]
        text = output_of(ngsolve_python, "-I", HERE / "peer_ngsolve.py", mesh, *options)
    else:
        text = output_of(*mpirun, HERE / "peer_taylor_hood.py", mesh, *options)
    return json.loads(text.splitlines()[-1])


def processor():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.machine())


def save(path, machine, results):
    runs = [{"run": asdict(run), "result": result} for run, result in results.items()]
    draft = path.with_suffix(".tmp")
    draft.write_text(json.dumps({"format": FORMAT, "machine": machine, "runs": runs}, indent=1))
    draft.replace(path)


def parse_arguments():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("-o", "--output", type=Path, default=Path("results/benchmarks"), metavar="DIR")
    add("--part", nargs="+", choices=PARTS, default=PARTS, help="the codes to run")
    add("--dim", type=int, nargs="+", help="only the runs in these dimensions")
    add("--degree", type=int, nargs="+", help="only the runs of these degrees")
    add("--n", type=int, nargs="+", help="these cells a side, in place of the planned ones")
    add("--rounds", type=int, default=3, help="of which the least time counts (3)")
    add("--cores", type=int, default=2, help="ranks, and NGSolve's threads (2)")
    add("--target", type=float, default=1.5e-6, help="the L2 velocity error to race to")
    add("--ngsolve-python", type=Path, help="a Python with NGSolve (default: made in DIR)")
    return parser.parse_args()


def main():
    args = parse_arguments()
    runs = dict.fromkeys(
        replace(run, n=n)
        for run in PLAN
        if run.code in args.part
        and run.dim in (args.dim or [run.dim])
        and run.degree in (args.degree or [run.degree])
        for n in args.n or [run.n]
    )
    args.output.mkdir(parents=True, exist_ok=True)
    store = args.output / "compare.json"
    machine = f"{args.cores} cores of {processor()}"
    results = {}
    if args.ngsolve_python is None and any(run.code == "ngsolve" for run in runs):
        args.ngsolve_python = ngsolve_environment(args.output / "ngsolve-environment")

    if runs and os.getloadavg()[0] > 0.5 + (os.cpu_count() or 1) - args.cores:
        print("warning: the machine is busy, so these times may be far too long", file=sys.stderr)

    failed = []
    with tempfile.TemporaryDirectory() as scratch:
        for round_, run in itertools.product(range(1, args.rounds + 1), runs):
            if run in failed:
                continue
            try:
                result = measure(run, args.cores, args.ngsolve_python, Path(scratch))
            except subprocess.CalledProcessError:
                results.pop(run, None)
                failed.append(run)
                continue
            print(f"round {round_}: {run}: {result['seconds']:.2f} s", file=sys.stderr, flush=True)
            times = [*results.get(run, {}).get("rounds", []), result["seconds"]]
            results[run] = result | {"seconds": min(times), "rounds": times}
            save(store, machine, results)

    if results:
        table = comparison_report.tables(results, machine, args.target)
        (args.output / "compare.md").write_text(table)
        comparison_report.plot(args.output / "compare.png", results, machine)
        print(table)
    if failed:
        sys.exit("These runs failed:\n" + "\n".join(map(str, failed)))


if __name__ == "__main__":
    main()
