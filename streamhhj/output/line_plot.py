"""Drawing a line's plot: the velocity's components beside the pressure."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from streamhhj.output import figures
from streamhhj.output.sampling import Array


def render(line: tuple[str, Mapping[str, Array]]) -> bytes:
    """A PNG file, of a name and of what `Flow.line` returns."""
    name, table = line
    distance, marker = table["distance"], "." if len(table["distance"]) < 30 else ""
    with figures.styled():
        figure = Figure(figsize=(11, 4.2))
        figure.subplots_adjust(left=0.08, right=0.98, bottom=0.13, top=0.82, wspace=0.22)
        velocity, pressure = figure.subplots(1, 2)
        for axis, colour in zip("xyz", figures.COLOURS, strict=False):
            values = table[f"velocity_{axis}"]
            if axis != "z" or np.nan_to_num(values).any():
                velocity.plot(distance, values, color=colour, marker=marker, label=f"along {axis}")
        velocity.legend(loc="best")
        pressure.plot(distance, table["pressure"], color=figures.INK, marker=marker)
        for panel, label in ((velocity, "velocity"), (pressure, "pressure")):
            panel.set(xlabel="distance", ylabel=label, xlim=(0, distance[-1]))
            panel.grid()
        start, end = (", ".join(f"{table[axis][i]:.4g}" for axis in "xyz") for i in (0, -1))
        figure.text(0.08, 0.92, f"{figures.legible(name)}: from ({start}) to ({end})", size=13)
        return figures.encoded(figure)
