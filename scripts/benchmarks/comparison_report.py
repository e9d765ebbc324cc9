"""The tables and the plot of compare.py, from a mapping of each run to its result."""

from dataclasses import astuple
from itertools import groupby

from matplotlib.figure import Figure

NAMES = {"streamhhj": "streamhhj", "ngsolve": "NGSolve", "taylor-hood": "Taylor-Hood"}
COLOURS = {"streamhhj": "tab:blue", "ngsolve": "tab:orange", "taylor-hood": "tab:green"}


def method(run):
    order = f"P{run.degree}-P{run.degree - 1}" if run.code == "taylor-hood" else f"k = {run.degree}"
    return f"{NAMES[run.code]}, {order}"


def markdown(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def fastest(results, accept):
    """The run that took the least time among those that `accept` takes, or None."""
    return min(filter(accept, results), key=lambda run: results[run]["seconds"], default=None)


def all_runs(results):
    header = ["method", "solver", "dim", "n", "viscosity", "unknowns", "steps", "seconds", "MB"]
    rows = []
    for run in sorted(results, key=astuple):
        r = results[run]
        settings = [method(run), run.solver, run.dim, run.n, f"{run.viscosity:g}"]
        cost = [f"{r['unknowns']:,}", r["iterations"], f"{r['seconds']:.2f}"]
        rows.append([*settings, *cost, f"{r['peak_memory_mb']:.0f}", f"{r['velocity_l2']:.3e}"])
    return markdown([*header, "L2 velocity error"], rows)


def against_ngsolve(results):
    """Each of our runs beside each of NGSolve's solvers on the same discrete problem."""

    def problem(run):
        return run.dim, run.degree, run.n, run.viscosity

    rows = []
    for run in sorted((run for run in results if run.code == "streamhhj"), key=astuple):
        for peer in (p for p in results if (p.code, problem(p)) == ("ngsolve", problem(run))):
            ours, theirs = results[run], results[peer]
            seconds = [f"{r['seconds']:.2f}" for r in (ours, theirs)]
            memory = [f"{r['peak_memory_mb']:.0f}" for r in (ours, theirs)]
            speedup = f"{theirs['seconds'] / ours['seconds']:.1f}"
            rows.append([run.dim, run.degree, run.n, peer.solver, *seconds, speedup, *memory])
    header = [
        "dim",
        "k",
        "n",
        "its solver",
        "streamhhj, s",
        "NGSolve, s",
        "speed-up",
        "streamhhj, MB",
    ]
    return markdown([*header, "NGSolve, MB"], rows)


def race(results, target):
    """For each code, its quickest 3D run that reached the error. Nothing is extrapolated."""
    rows = []
    for code, name in NAMES.items():
        runs = {run: r for run, r in results.items() if (run.code, run.dim) == (code, 3)}
        run = fastest(runs, lambda run: results[run]["velocity_l2"] <= target)
        if run is not None:
            r = results[run]
            figures = [f"{r['seconds']:.2f}", f"{r['velocity_l2']:.3e}"]
            rows.append([method(run), run.n, f"{run.viscosity:g}", *figures])
        elif runs:
            rows.append([name, "", "", "not reached", ""])
    return markdown(["method", "n", "viscosity", "seconds", "L2 velocity error"], rows)


def tables(results, machine, target):
    return (
        f"Seconds of assembly and solve on {machine}, without compilation. "
        "Each is the least of the rounds.\n\n"
        f"## The same method in NGSolve\n\n{against_ngsolve(results)}\n"
        f"## Time to an L2 velocity error of {target:g} in 3D\n\n{race(results, target)}\n"
        f"## All runs\n\n{all_runs(results)}"
    )


def plot(path, results, machine):
    """Error against time in 3D. Only Taylor-Hood's error depends on the viscosity."""

    def curve(run):
        return run.code, run.degree, run.viscosity if run.code == "taylor-hood" else 1.0

    figure = Figure(figsize=(8, 5), layout="constrained")
    axes = figure.subplots()
    runs = sorted((run for run in results if run.dim == 3), key=lambda run: (curve(run), run.n))
    for (code, degree, viscosity), group in groupby(runs, curve):
        members = list(group)
        axes.loglog(
            [results[run]["seconds"] for run in members],
            [results[run]["velocity_l2"] for run in members],
            color=COLOURS[code],
            marker="os^Dv"[(degree - 2) % 5],
            fillstyle="full" if viscosity == 1 else "none",
            label=method(members[0]) + ("" if viscosity == 1 else f", viscosity {viscosity:g}"),
        )
    axes.set(xlabel="assembly and solve, seconds", ylabel="L2 velocity error")
    axes.set_title(f"Perturbed unit cube, {machine}", fontsize="medium")
    axes.grid(alpha=0.3)
    if runs:
        figure.legend(loc="outside right center", fontsize="small")
    figure.savefig(path, dpi=130)
