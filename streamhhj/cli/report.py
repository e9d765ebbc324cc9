"""The closing report: the main figures of summary.json, for a person."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from streamhhj.cli.console import duration, table
from streamhhj.output.names import printable

_MOST_ROWS = 20


def report(summary: Mapping[str, Any], directory: Path, files: Sequence[str], inertia: bool) -> str:
    """`files` are the names of the results in `directory`."""
    solver, seconds, time = summary["solver"], summary["seconds"], summary.get("time")
    newton = (
        f"{_count(solver['newton_steps'], 'Newton step')}, " if "newton_steps" in solver else ""
    )
    stages = (f"{name} {s:.1f}" for name, s in seconds.items() if name != "total" and s >= 0.05)
    facts = {
        "problem": f"{summary['dim']}D, {summary['cells']:,} cells, degree {summary['degree']}, "
        f"{summary['unknowns']:,} unknowns" + ("" if time is None else f", at t = {time:g}"),
        "solver": f"{solver['name']}, {newton}{_count(solver['iterations'], 'iteration')}, "
        f"residual {solver['residual']:.1e}",
        "velocity": f"L2 norm {summary['velocity_l2']:.6g}, divergence {summary['divergence']:.1e}"
        f", dissipation {summary['viscous_dissipation']:.6g}",
        "accuracy": _accuracy(summary["error_estimate"], summary["error_estimate_off_jumps"]),
        "adapt": _stop(summary),
        "periodic": _periodic(summary),
        "Reynolds": _reynolds(summary["reynolds"], inertia),
        "errors": ", ".join(
            f"{name} {_figure(error)}" for name, error in (summary.get("errors") or {}).items()
        ),
        "time": f"{duration(seconds['total'])} on {_count(summary['ranks'], 'rank')}, "
        f"{summary['peak_memory_mb']:,.0f} MB ({', '.join(stages)})".removesuffix(" ()"),
    }
    for_paraview = [name for name in files if name.endswith((".pvtu", ".pvd"))]
    others = [name for name in files if name not in for_paraview]
    parts = [
        "\n".join(f"{name:<10}{text}" for name, text in facts.items() if text),
        _rounds(summary.get("adapt", [])),
        _table("boundary", summary.get("boundaries"), ("flux", "mean_pressure", "force", "torque")),
        _table("wall", _walls(summary), ("area", "mean_shear", "max_shear")),
        _table("region", summary.get("regions"), ("volume", "mean_velocity", "mean_pressure")),
        _table("section", summary.get("sections"), ("area", "flux", "mean_pressure")),
        _table("probe", summary.get("probes"), ("velocity", "pressure", "stream_function")),
        f"Results are in {printable(str(directory))}: {', '.join(others)}.\n"
        f"For ParaView: {', '.join(for_paraview)}.",
    ]
    return "\n" + "\n\n".join(filter(None, parts))


def _stop(summary: Mapping[str, Any]) -> str:
    if "adapt" not in summary:
        return ""
    reason = summary["stopped_by"]
    how = "met the tolerance" if reason == "tolerance" else f"stopped at {reason}"
    return f"{how} after {_count(len(summary['adapt']), 'round')}"


def _rounds(rounds: Sequence[Mapping[str, Any]]) -> str:
    rows = [
        [
            str(number),
            *(f"{each[key]:,}" for key in ("cells", "unknowns", "iterations")),
            f"{each['error_estimate_off_jumps']:.2e}",
        ]
        for number, each in enumerate(rounds, start=1)
    ]
    return table([["round", "cells", "unknowns", "iterations", "estimate"], *rows]) if rows else ""


def _periodic(summary: Mapping[str, Any]) -> str:
    keys = [key for key in ("mean_velocity", "driving_force") if summary.get(key) is not None]
    return ", ".join(f"{key.replace('_', ' ')} {_figure(summary[key])}" for key in keys)


def _reynolds(reynolds: Mapping[str, float], inertia: bool) -> str:
    text = (
        f"{reynolds['number']:.4g} = density x mean speed ({reynolds['speed']:.4g}) "
        f"x hydraulic diameter ({reynolds['length']:.4g}) / viscosity"
    )
    return text if inertia else f"{text}; inertia is left out"


def _walls(summary: Mapping[str, Any]) -> dict[str, Any]:
    return {name: each for name, each in summary["boundaries"].items() if "mean_shear" in each}


def _accuracy(estimate: float, off_jumps: float) -> str:
    text = f"the error of grad u is estimated at {_percent(estimate)}"
    if off_jumps < 0.9 * estimate:
        text += f", and at {_percent(off_jumps)} away from the jumps of the given velocity"
    return text


def _percent(share: float) -> str:
    return f"{100 * share:.2g} %" if share < 0.995 else f"{100 * share:.0f} %"


def _table(title: str, entries: Mapping[str, Any] | None, keys: tuple[str, ...]) -> str:
    if not entries:
        return ""
    keys = tuple(key for key in keys if any(e.get(key) is not None for e in entries.values()))
    rows = [
        [printable(name), *(_figure(entry.get(key)) for key in keys)]
        for name, entry in entries.items()
    ]
    text = table([[title, *(key.replace("_", " ") for key in keys)], *rows[:_MOST_ROWS]])
    hidden = len(rows) - _MOST_ROWS
    return f"{text}\n... and {hidden} more in summary.json" if hidden > 0 else text


def _figure(value: Any) -> str:
    if hasattr(value, "__len__"):
        return f"({', '.join(map(_figure, value))})"
    return "" if value is None else f"{value + 0.0:.6g}"


def _count(number: int, thing: str) -> str:
    return f"{number} {thing}{'s' * (number != 1)}"
