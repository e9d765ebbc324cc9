"""The closing report: the main figures of summary.json, for a person."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from streamhhj.cli.console import duration, table

_MOST_ROWS = 20


def report(summary: Mapping[str, Any], directory: Path, time: float | None) -> str:
    solver, seconds = summary["solver"], summary["seconds"]
    stages = (f"{name} {s:.1f}" for name, s in seconds.items() if name != "total" and s >= 0.05)
    facts = {
        "problem": f"{summary['dim']}D, {summary['cells']:,} cells, degree {summary['degree']}, "
        f"{summary['unknowns']:,} unknowns" + ("" if time is None else f", at t = {time:g}"),
        "solver": f"{solver['name']}, {_count(solver['iterations'], 'iteration')}, "
        f"residual {solver['residual']:.1e}",
        "velocity": f"L2 norm {summary['velocity_l2']:.6g}, divergence {summary['divergence']:.1e}"
        f", dissipation {summary['dissipation']:.6g}",
        "errors": ", ".join(
            f"{name} {_figure(error)}" for name, error in (summary.get("errors") or {}).items()
        ),
        "time": f"{duration(seconds['total'])} on {_count(summary['ranks'], 'rank')}, "
        f"{summary['peak_memory_mb']:,.0f} MB ({', '.join(stages)})".removesuffix(" ()"),
    }
    fields = "flow.pvtu" if time is None else "series.pvd"
    history = "" if time is None else ", history.csv, forces.png"
    parts = [
        "\n".join(f"{name:<10}{text}" for name, text in facts.items() if text),
        _table("boundary", summary.get("boundaries"), ("flux", "mean_pressure", "force", "torque")),
        _table("probe", summary.get("probes"), ("velocity", "pressure", "stream_function")),
        f"Results are in {directory}: flow.png, summary.json{history}, and {fields} for ParaView.",
    ]
    return "\n" + "\n\n".join(filter(None, parts))


def _table(title: str, entries: Mapping[str, Any] | None, keys: tuple[str, ...]) -> str:
    if not entries:
        return ""
    keys = tuple(key for key in keys if any(e.get(key) is not None for e in entries.values()))
    rows = [[name, *(_figure(entry.get(key)) for key in keys)] for name, entry in entries.items()]
    text = table([[title, *(key.replace("_", " ") for key in keys)], *rows[:_MOST_ROWS]])
    hidden = len(rows) - _MOST_ROWS
    return f"{text}\n... and {hidden} more in summary.json" if hidden > 0 else text


def _figure(value: Any) -> str:
    if hasattr(value, "__len__"):
        return f"({', '.join(map(_figure, value))})"
    return "" if value is None else f"{value + 0.0:.6g}"


def _count(number: int, thing: str) -> str:
    return f"{number} {thing}{'s' * (number != 1)}"
