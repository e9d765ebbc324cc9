"""The errors of a convergence study against the mesh size, with the rates observed."""

import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from streamhhj.errors import InputError
from streamhhj.output import atomic, figures

_ERRORS = {
    "velocity_h1": "Velocity gradient",
    "stress": "Stress / viscosity",
    "pressure": "Pressure",
    "velocity_l2": "Velocity",
}


def file_format(path: str | os.PathLike[str]) -> str:
    """The picture format that the name asks for; `InputError` if there is no such format."""
    kind = Path(path).suffix[1:].lower() or "png"
    if kind not in FigureCanvasBase.get_supported_filetypes() or kind == "pgf":
        raise InputError(
            f"cannot draw a .{kind} file ({path}). End the name in .png, .pdf or .svg."
        )
    return kind


def plot(path: str | os.PathLike[str], runs: Sequence[Mapping[str, Any]]) -> None:
    """Draw the objects of `convergence --json`. It does not communicate: call it on one rank."""
    kind = file_format(path)
    sizes = sorted({run["n"] for run in runs})
    with figures.styled():
        figure = Figure(figsize=(10, 7.5), layout="constrained")
        panels = figure.subplots(2, 2, sharex=True)
        for panel, (key, title) in zip(panels.flat, _ERRORS.items(), strict=True):
            for number, degree in enumerate(sorted({run["degree"] for run in runs})):
                errors = {run["n"]: run["errors"][key] for run in runs if run["degree"] == degree}
                points = sorted((n, error) for n, error in errors.items() if error)
                label = f"k = {degree}"
                if len(points) > 1:
                    (n0, e0), (n1, e1) = points[-2:]
                    label += f", last rate {math.log(e0 / e1) / math.log(n1 / n0):.2f}"
                colour = figures.COLOURS[number % len(figures.COLOURS)]
                panel.loglog(*zip(*points, strict=True), "o-", color=colour, label=label)
            panel.set_title(f"{title}: L² error")
            panel.set_xticks(sizes, [str(n) for n in sizes])
            panel.set_xticks([], minor=True)
            low, high = panel.get_ylim()
            panel.set_ylim(10 ** math.floor(math.log10(low)), 10 ** math.ceil(math.log10(high)))
            panel.yaxis.set_minor_formatter(NullFormatter())
            panel.yaxis.set_major_formatter(
                FuncFormatter(lambda value, _: figures.power_of_ten(round(math.log10(value))))
            )
            panel.grid()
            panel.legend(fontsize=9)
        for panel in panels[-1]:
            panel.set_xlabel("cells a side")
        atomic.write_bytes(path, figures.encoded(figure, kind))
