"""Time streamhhj against NGSolve and Taylor-Hood, one after another, on the same meshes.

Each finished run is merged into DIR/compare.json, so that parts may run at different times; the
table (compare.md) and the plot (compare.png) show all that the file holds. The cores must be
idle: NGSolve's threads and MPI's ranks spin, and one more process slows them many times over.

    python scripts/benchmarks/compare.py                    # everything
    python scripts/benchmarks/compare.py --part streamhhj   # ours again, beside the stored peers
    python scripts/benchmarks/compare.py --part             # only the table and the plot
"""

import argparse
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
FORMAT = 1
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


PLAN = [
    # The same method in two codes. In 3D NGSolve's Cholesky is the slower; in 2D it is close.
    *(Run("streamhhj", 3, k, n, 1e-6, "auto") for k in (2, 3, 4) for n in (4, 8, 16)),
    *(Run("ngsolve", 3, k, n, 1e-6, "bddc") for k in (2, 3, 4) for n in (4, 8, 16)),
    Run("streamhhj", 2, 4, 256, 1e-6, "auto"),
    *(Run("ngsolve", 2, 4, 256, 1e-6, solver) for solver in ("bddc", "cholesky")),
    # The time to a given error, at the viscosity that suits Taylor-Hood; and at one that does not.
    *(Run("streamhhj", 3, 4, n, 1.0, "auto") for n in (8, 9)),
    *(Run("streamhhj", 3, 5, n, 1.0, "auto") for n in (4, 5)),
    *(Run("taylor-hood", 3, 2, n, 1.0, "minres") for n in (8, 16, 32)),
    *(Run("taylor-hood", 3, 3, n, 1.0, "minres") for n in (8, 14, 22)),
    Run("taylor-hood", 3, 2, 16, 1e-6, "minres"),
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


def load(path, machine):
    """The stored runs by their settings. Times from two machines must not share a table."""
    if not path.exists():
        return {}
    stored = json.loads(path.read_text())
    if (stored.get("format"), stored.get("machine")) != (FORMAT, machine):
        sys.exit(f"{path} is from another machine, core count or version. Give another -o DIR.")
    return {Run(**record["run"]): record["result"] for record in stored["runs"]}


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
    add("--part", nargs="*", choices=PARTS, default=PARTS, help="the codes to run")
    add("--dim", type=int, nargs="+", help="only the runs in these dimensions")
    add("--degree", type=int, nargs="+", help="only the runs of these degrees")
    add("--n", type=int, nargs="+", help="these cells a side, in place of the planned ones")
    add("--cores", type=int, default=2, help="ranks, and NGSolve's threads (2)")
    add("--target", type=float, default=1.4e-7, help="the L2 velocity error to race to")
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
    results = load(store, machine)
    if args.ngsolve_python is None and any(run.code == "ngsolve" for run in runs):
        args.ngsolve_python = ngsolve_environment(args.output / "ngsolve-environment")

    if runs and os.getloadavg()[0] > 0.5 + (os.cpu_count() or 1) - args.cores:
        print("warning: the machine is busy, so these times may be far too long", file=sys.stderr)

    failed = []
    with tempfile.TemporaryDirectory() as scratch:
        for number, run in enumerate(runs, start=1):
            print(f"[{number}/{len(runs)}] {run}", file=sys.stderr, flush=True)
            try:
                results[run] = measure(run, args.cores, args.ngsolve_python, Path(scratch))
            except subprocess.CalledProcessError:
                results.pop(run, None)  # an older figure must not stand in for it
                failed.append(run)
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
