"""Streamlines on a raster, as polylines of (column, row).

Contours of the stream function at equal steps carry equal flux between them, and so miss weak
eddies: those in a corner are thousands of times weaker than the main flow. Each extremum of psi
that the equal steps miss therefore gets closed contours of its own.
"""

import numpy as np
from contourpy import contour_generator
from matplotlib.path import Path

from streamhhj.output.raster import neighbourhood
from streamhhj.output.sampling import Array

_EDDY_LEVELS = (0.02, 0.2, 0.5, 0.8)  # from the wall's value of psi to the extremum
_NOISE = 1e-8  # of the range of psi
_MOST_EDDIES = 200
_STEP, _SHORTEST = 4, 12  # pixels a step of a traced line, and steps in a line worth drawing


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
    """Evenly spread integral curves of a velocity (rows, columns, 2) in pixels a unit of time.

    Curves are followed from many seeds at once, both ways. The longest are drawn first, and each
    ends where it comes near another, as seen on a coarse grid of boxes. (Matplotlib's `streamplot`
    follows one curve at a time, in Python.)
    """
    rows, columns = velocity.shape[:2]
    spacing = np.clip(min(rows, columns) / 18, 10, 18)  # pixels between lines
    x, y = (np.arange(spacing / 2, size - 1, spacing) for size in (columns, rows))
    paths = _followed(velocity[..., 0] + 1j * velocity[..., 1], (x + 1j * y[:, None]).ravel())
    lengths = np.isfinite(paths).sum(axis=2)  # (seeds, 2)
    corners = np.nan_to_num(paths) / (spacing / 2.5)
    boxes = corners.real.astype(int) * rows + corners.imag.astype(int)

    around = [i * rows + j for i in (-1, 0, 1) for j in (-1, 0, 1)]
    lines: list[Array] = []
    crossed: set[int] = set()
    for seed in np.argsort(-lengths.sum(axis=1), kind="stable"):
        if not crossed.isdisjoint((boxes[seed, 0, 0] + around).tolist()):
            continue
        own: set[int] = set()
        back, on = (
            _free_steps(boxes[seed, way, : lengths[seed, way]].tolist(), crossed, own)
            for way in range(2)
        )
        if back + on >= _SHORTEST:
            line = np.concatenate([paths[seed, 0, :back][::-1], paths[seed, 1, 1:on]])
            lines.append(np.column_stack([line.real, line.imag]))
            crossed.update(np.add.outer(list(own), around).ravel().tolist())
    return lines


def _followed(velocity: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """(seeds, 2, steps): backwards and forwards by the midpoint rule, NaN once a curve has ended.

    Points and velocities are complex numbers, column + i row.
    """
    speed = np.abs(velocity)
    with np.errstate(invalid="ignore"):
        heading = np.pad(velocity / speed, _STEP + 1, constant_values=np.nan)

    def heading_at(points: np.ndarray) -> np.ndarray:
        padded = points + (_STEP + 1.5) * (1 + 1j)
        return heading[padded.imag.astype(int), padded.real.astype(int)]

    paths = np.full((2 * len(seeds), sum(speed.shape) // _STEP), np.nan, dtype=complex)
    points, step = np.repeat(seeds, 2), np.tile([-_STEP, _STEP], len(seeds))
    alive = np.arange(len(points))
    for number in range(paths.shape[1]):
        first = heading_at(points)
        paths[alive, number] = np.where(np.isfinite(first), points, np.nan)
        second = heading_at(points + step[alive] / 2 * np.nan_to_num(first))
        goes_on = (second * first.conj()).real > 0.5  # not at a wall, a source or a sink
        points, alive = (points + step[alive] * second)[goes_on], alive[goes_on]
    return paths.reshape(len(seeds), 2, -1)


def _free_steps(boxes: list[int], crossed: set[int], own: set[int]) -> int:
    """How many of a curve's points come before a box that is taken. Adds theirs to `own`."""
    for number, box in enumerate(boxes):
        is_new = number > 0 and box != boxes[number - 1]
        if box in crossed or (is_new and box in own):
            return number
        own.add(box)
    return len(boxes)
