"""Drawing `flow.png`: the speed in colour with streamlines, beside the pressure."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.transforms import Affine2D, Transform

from streamhhj.output import figures, streamlines
from streamhhj.output.panels import Panels, Scale, faded
from streamhhj.output.raster import Grid
from streamhhj.output.sampling import Array
from streamhhj.output.view import View

_SOLID = (237, 240, 244)


def render(view: View) -> bytes:
    """The picture as a PNG file, in which a pixel of the view is one pixel."""
    rows, columns = view.speed.shape
    fluid = np.isfinite(view.speed)
    contents = [
        ("Speed and streamlines", view.speed, Scale.of_magnitude("speed", view.speed)),
        ("Pressure", view.pressure, Scale.of_level("pressure", view.pressure)),
    ]
    with figures.styled():
        panels = Panels((rows, columns), left=85, below=65)
        for number, (title, image, scale) in enumerate(contents):
            colours = faded(scale.paint(image), fluid, _SOLID)
            panels.add(number, title + _circumstances(view), colours, scale)
            axes = panels.axes(number)
            _label(axes, view.grid)
            if image is view.speed and fluid.any():
                pixels = Affine2D().translate(0.5, 0.5).scale(1 / columns, 1 / rows)
                _draw_lines(axes, view, pixels + axes.transAxes)
        return figures.encoded(panels.figure)


def _draw_lines(axes: Axes, view: View, pixels: Transform) -> None:
    velocity = view.velocity * [1, _stretch(view.grid)]  # along columns and rows
    if view.stream_function is not None:
        main, eddies = streamlines.contours(view.stream_function)
    elif np.nanmax(np.abs(view.velocity)) > 1e-3 * np.nanmax(view.speed):
        main, eddies = streamlines.traced(velocity), []
    else:  # the flow crosses the plane, and what lies in it is noise
        return
    for lines, colour in ((main, (1, 1, 1, 0.62)), (eddies, (0.45, 0.85, 1, 0.9))):
        collection = LineCollection(lines, colors=[colour], linewidths=0.65, transform=pixels)
        heads = _arrowheads(lines, velocity)
        arrows = PolyCollection(heads, facecolors=[colour], linewidths=0, transform=pixels)
        axes.add_collection(collection, autolim=False)
        axes.add_collection(arrows, autolim=False)


def _arrowheads(lines: list[Array], velocity: Array) -> list[Array]:
    """A triangle every few hundred pixels along each line, staggered from line to line."""
    heads = []
    for number, line in enumerate(lines):
        arc = np.concatenate([[0], np.hypot(*np.diff(line, axis=0).T).cumsum()])
        if arc[-1] < 70:
            continue
        count = max(1, round(arc[-1] / 500))
        marks = (np.arange(count) + 0.15 + 0.7 * (number * 0.618 % 1)) * arc[-1] / count
        for point in line[np.searchsorted(arc, marks)]:
            column, row = np.clip(point.round(), 0, np.array(velocity.shape[1::-1]) - 1).astype(int)
            u, v = velocity[row, column]
            if (length := np.hypot(u, v)) > 0:
                turn = np.array([[u, v], [-v, u]]) / length
                heads.append(point + np.array([[4.5, 0], [-3.5, 2.7], [-3.5, -2.7]]) @ turn)
    return heads


def _stretch(grid: Grid) -> float:
    """How much larger the upward direction is drawn than the rightward one."""
    return float((grid.u[1] - grid.u[0]) / (grid.v[1] - grid.v[0]))


def _direction(vector: Array) -> str:
    """The coordinate along a unit vector, such as `y` or `0.71x + 0.71y`."""
    if vector.max() == 1:
        return "xyz"[vector.argmax()]
    terms = [f"{c:.2f}{name}" for c, name in zip(vector, "xyz", strict=True) if abs(c) >= 0.005]
    return " + ".join(terms).replace("+ -", "- ")


def _label(axes: Axes, grid: Grid) -> None:
    sizes = np.array([np.ptp(grid.u), np.ptp(grid.v)])
    if sizes.max() < 100 * sizes.min():
        sizes[:] = sizes.max()
    for name, centres, vector, size in zip("xy", (grid.u, grid.v), grid.axes, sizes, strict=False):
        label, unit = figures.in_units(_direction(vector), size)
        half = (centres[1] - centres[0]) / 2
        limits = ((centres[0] - half) / unit, (centres[-1] + half) / unit)
        axes.set(**{f"{name}lim": limits, f"{name}label": label})
    for side in ("left", "bottom"):
        axes.spines[side].set_position(("outward", 6))


def _circumstances(view: View) -> str:
    """The rest of a title: the plane, the time and any stretching."""
    grid, title = view.grid, ""
    if len(grid.axes) == 3:
        level = grid.level if abs(grid.level) > 1e-3 * min(np.ptp(grid.u), np.ptp(grid.v)) else 0
        title += f" in the plane {_direction(grid.axes[2])} = {level:.4g}"
    if view.time is not None:
        title += f" at t = {view.time:.6g}"
    stretch = _stretch(grid)
    if (factor := max(stretch, 1 / stretch)) > 1.02:
        title += f" ({'height' if stretch > 1 else 'width'} stretched {factor:.3g} times)"
    return title
