"""Drawing the error estimate of an adaptive run against its unknowns."""

from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter

from streamhhj.output import figures


def render(rounds: Sequence[Mapping[str, Any]]) -> bytes:
    """A PNG file, of what `Flow.rounds` holds."""
    unknowns = [each["unknowns"] for each in rounds]
    whole = [each["error_estimate"] for each in rounds]
    counted = [each["error_estimate_off_jumps"] for each in rounds]
    with figures.styled():
        figure = Figure(figsize=(7, 4.6), layout="constrained")
        panel = figure.subplots()
        panel.plot(unknowns, counted, "o-", color=figures.COLOURS[0], label="away from the jumps")
        if counted != whole:
            panel.plot(unknowns, whole, ".--", color=figures.COLOURS[-1], label="everywhere")
            panel.legend()
        panel.set(xscale="log", yscale="log" if min(counted) > 0 else "linear", xlabel="unknowns")
        for axis in (panel.xaxis, panel.yaxis)[: 1 + (min(counted) > 0)]:
            axis.set_major_formatter(LogFormatter())
            axis.set_minor_formatter(LogFormatter(minor_thresholds=(1.5, 0.4)))
        panel.set_title("The estimated relative error of grad u, round by round")
        panel.grid()
        return figures.encoded(figure)
