"""Drawing `forces.png`: a row of panels a boundary, a column a component."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from streamhhj.output import figures
from streamhhj.output.sampling import Array

_MOST_BOUNDARIES = 8


def render(times: Array, forces: Mapping[str, Mapping[str, Array]]) -> bytes:
    """A PNG file of `forces[boundary][axis]`; of many boundaries, those with the largest force."""

    def size(name: str) -> float:
        return max(np.abs(np.nan_to_num(values)).max() for values in forces[name].values())

    shown = set(sorted(forces, key=size)[-_MOST_BOUNDARIES:])
    names = [name for name in forces if name in shown]
    columns = max(len(forces[name]) for name in names)
    with figures.styled():
        figure = Figure(figsize=(5.5 * columns, 0.6 + 1.9 * len(names)), layout="constrained")
        panels = figure.subplots(len(names), columns, sharex=True, squeeze=False)
        for name, row in zip(names, panels, strict=True):
            shown_as = figures.legible(name)
            components = zip(forces[name].items(), row, figures.COLOURS, strict=False)
            for (axis, values), panel, colour in components:
                panel.plot(times, values, color=colour, marker="." if len(times) < 30 else "")
                panel.set_title(f"{shown_as}: force along {axis}", size=11)
                panel.grid()
                # An impulsive start gives a spike that would flatten everything after it.
                settled = values[min(3, len(values) // 10) :]
                low, high = np.nanmin(settled, initial=np.inf), np.nanmax(settled, initial=-np.inf)
                if 0 < 3 * (high - low) < np.nanmax(values) - np.nanmin(values):
                    panel.set_ylim(low - 0.1 * (high - low), high + 0.1 * (high - low))
        for panel in panels[-1]:
            panel.set_xlabel("t")
        if len(names) < len(forces):
            figure.suptitle(f"The {len(names)} largest of {len(forces)} forces")
        return figures.encoded(figure)
