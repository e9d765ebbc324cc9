"""Streamlines on a raster, as polylines of (column, row).

Contours of the stream function at equal steps carry equal flux between them, and so miss weak
eddies: those in a corner are thousands of times weaker than the main flow. Each extremum of psi
that the equal steps miss therefore gets closed contours of its own.
"""

import numpy as np
from contourpy import contour_generator
from matplotlib.figure import Figure
from matplotlib.path import Path

from streamhhj.output.raster import neighbourhood
from streamhhj.output.sampling import Array

_EDDY_LEVELS = (0.02, 0.2, 0.5, 0.8)  # from the wall's value of psi to the extremum
_NOISE = 1e-8  # of the range of psi
_MOST_EDDIES = 200


def contours(psi: Array) -> tuple[list[Array], list[Array]]:
    """The lines at equal steps of psi, and those of weak eddies."""
    low, span = np.nanmin(psi), np.nanmax(psi) - np.nanmin(psi)
    if not span > 0:
        return [], []
    psi = (psi - low) / span
    count = int(np.clip(min(psi.shape) / 14, 14, 36))
    levels = (np.arange(count) + 0.5) / count
    return _lines(psi, levels), _eddies(psi, 1.5 / count)


def _lines(image: Array, levels: Array) -> list[Array]:
    generator = contour_generator(z=np.ma.masked_invalid(image), line_type="Separate")
    return [np.asarray(line) for level in levels for line in generator.lines(level)]


def _eddies(psi: Array, weak: float) -> list[Array]:
    fluid = np.isfinite(psi)
    rim = np.argwhere(fluid & ~neighbourhood(np.minimum, fluid, 1, False))
    core = neighbourhood(np.minimum, fluid, 2, False)
    lines: list[Array] = []
    for signed in (psi, -psi):
        filled = np.where(fluid, signed, -np.inf)
        peaks = np.argwhere(core & (filled == neighbourhood(np.maximum, filled, 2, -np.inf)))
        around = [filled[tuple((peaks + step).T)] for step in ((2, 0), (-2, 0), (0, 2), (0, -2))]
        prominence = filled[tuple(peaks.T)] - np.max(around, axis=0)
        for peak in peaks[np.argsort(-prominence)[:_MOST_EDDIES]]:
            distances = np.hypot(*(rim - peak).T)
            wall = signed[tuple(rim[distances.argmin()])]
            strength = signed[tuple(peak)] - wall
            if not _NOISE < strength < weak:
                continue
            radius = int(8 * distances.min())
            corner = np.maximum(peak - radius, 0)
            window = signed[corner[0] : peak[0] + radius, corner[1] : peak[1] + radius]
            for line in _lines(window, wall + strength * np.array(_EDDY_LEVELS)):
                line = line + corner[::-1]
                if (line[0] == line[-1]).all() and Path(line).contains_point(peak[::-1]):
                    lines.append(line)
    return lines


def traced(velocity: Array) -> list[Array]:
    """Evenly spread integral curves of a velocity (rows, columns, 2) in pixels a unit of time."""
    fastest = np.nanmax(np.abs(velocity))
    if not fastest > 0:
        return []
    rows, columns = velocity.shape[:2]
    u, v = np.ma.masked_invalid(velocity[::2, ::2] / fastest).transpose(2, 0, 1)
    spacing = np.clip(min(rows, columns) / 18, 10, 18)  # pixels between lines
    plot = (
        Figure()
        .add_subplot()
        .streamplot(
            np.arange(0.0, columns, 2),
            np.arange(0.0, rows, 2),
            u,
            v,
            density=(columns / spacing / 30, rows / spacing / 30),
            minlength=0.08,
            num_arrows=0,
        )
    )
    return list(plot.lines.get_segments())
