"""Measure the solver itself, on idle cores.

These run in this process; start them under mpirun for more than one rank:

    solver.py condensation
    solver.py steps cube:8 perturbed:16 pipe.msh --degree 2 3 4
    solver.py bandwidth perturbed:16    a CG step's bytes over its time, beside a plain read
    solver.py messages perturbed:16     a CG step's exchanges, messages, bytes and reductions

These start a new job on --ranks ranks for each run, in turns, and give the least of --repeats:

    solver.py stretched                 the cost of a cell over that of one in a plain box
    solver.py against --other DIR perturbed:16    the paper's example here and in another checkout

A mesh is a file; cube:N, perturbed:N or square:N; or slab:RATIO, layers:RATIO or pipe:RATIO, with
an optional :N for the cells along x. A polynomial force stirs it between walls. With --open, and
in `stretched`, a pressure drives the flow from the least x to the greatest too.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[2]
PLAIN_BOX = "cube:15"
STRETCHED = ["slab:5", "slab:100", "layers:10", "layers:100", "layers:1000", "pipe:300"]


def launch(ranks, *arguments, checkout=CHECKOUT, folder=None):
    """The output of Python on some ranks, with the package of a checkout."""
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    mpirun = shutil.which("mpirun", path=search) or "mpirun"
    command = [str(word) for word in (mpirun, "-n", ranks, sys.executable, *arguments)]
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    run = subprocess.run(command, capture_output=True, text=True, cwd=folder, env=environment)
    if run.returncode:
        sys.exit(f"{' '.join(command)} failed:\n{run.stderr[-2000:]}")
    return run.stdout


def fastest_in_turns(measure, subjects, repeats):
    """For each subject, the figures of its fastest run."""
    rounds = [[measure(subject) for subject in subjects] for _ in range(repeats)]
    return [min(runs, key=lambda run: run["seconds"]) for runs in zip(*rounds, strict=True)]


def stretched(args, degree):
    def measure(mesh):
        words = __file__, "steps", mesh, "--degree", degree, "--open", "--json"
        return json.loads(launch(args.ranks, *words).splitlines()[-1])

    def cost(run):
        """A cell's microseconds, without and with the stress; and its kB beyond an idle run's."""
        with_stress = run["seconds"] + run["stress_seconds"]
        totals = 1e6 * run["seconds"], 1e6 * with_stress, 1e3 * (run["peak_mb"] - run["idle_mb"])
        return [total / run["cells"] for total in totals]

    meshes = [PLAIN_BOX, *(args.meshes or STRETCHED)]
    runs = fastest_in_turns(measure, meshes, args.repeats)
    units = "us", "us with the stress", "kB"
    for mesh, run in zip(meshes, runs, strict=True):
        costs = [
            f"{own:.0f} {unit} ({own / plain:.2f} times the box's)"
            for own, plain, unit in zip(cost(run), cost(runs[0]), units, strict=True)
        ]
        print(
            f"{mesh}, k = {degree}: {run['cells']} cells, {run['name']}, "
            f"{run['iterations']} steps; a cell takes {', '.join(costs)}",
            flush=True,
        )


def against(args, degree):
    for mesh in args.meshes:
        kind, n = mesh.split(":")
        options = ["--dim", 2 if kind == "square" else 3, "--n", n, "--degree", degree]
        options += ["--perturb", 0 if kind == "cube" else 0.2]
        options += ["--solver", args.solver, "--tolerance", 1e-8]

        def measure(checkout, options=options):
            with tempfile.TemporaryDirectory() as folder:
                words = "-m", "streamhhj", "convergence", *options, "--json", "run.json"
                launch(args.ranks, *words, checkout=checkout, folder=folder)
                (run,) = json.loads(Path(folder, "run.json").read_text())
            return run | {"seconds": run["seconds"]["assemble"] + run["seconds"]["solve"]}

        ours, theirs = fastest_in_turns(measure, [CHECKOUT, args.other.resolve()], args.repeats)
        print(
            f"{mesh}, k = {degree}: {ours['seconds']:.2f} s against {theirs['seconds']:.2f}, "
            f"{theirs['seconds'] / ours['seconds']:.2f} times as fast; "
            f"{ours['iterations']} steps against {theirs['iterations']}; "
            f"{ours['peak_memory_mb']:.0f} MB against {theirs['peak_memory_mb']:.0f}",
            flush=True,
        )


def parse_arguments():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("measure", choices=["condensation", "steps", "bandwidth", "messages", *LAUNCHERS])
    add("meshes", nargs="*")
    add("--degree", type=int, nargs="+", default=[2, 3, 4])
    add("--solver", default="iterative")
    add("--drag", type=float, default=0.0)
    add("--open", action="store_true")
    add("--json", action="store_true", help="print the figures of a measure in this process so")
    add("--ranks", type=int, default=2)
    add("--repeats", type=int, default=3)
    add("--other", type=Path, metavar="DIR")
    args = parser.parse_intermixed_args()
    if not args.meshes and args.measure != "stretched":
        args.meshes = ["perturbed:10"]
    if args.measure == "against":
        # Python would fall back on the installed package in silence.
        if args.other is None or not (args.other / "streamhhj" / "__init__.py").exists():
            parser.error("`against` needs --other DIR, a checkout of streamhhj")
        if not all(mesh.startswith(("cube:", "perturbed:", "square:")) for mesh in args.meshes):
            parser.error("`against` takes the meshes cube:N, perturbed:N and square:N")
    return args


def main():
    args = parse_arguments()
    if args.measure in LAUNCHERS:
        for degree in args.degree:
            LAUNCHERS[args.measure](args, degree)
        return
    # Imported here, because a process that has started MPI cannot start mpirun.
    from streamhhj import runtime

    runtime.prepare()
    import solver_measures

    solver_measures.run(args)


LAUNCHERS = {"stretched": stretched, "against": against}

if __name__ == "__main__":
    main()
