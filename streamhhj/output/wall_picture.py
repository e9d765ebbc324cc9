"""Drawing `walls.png`: a 3D boundary, coloured by the wall shear stress and by the pressure."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.transforms import IdentityTransform

from streamhhj.output import figures
from streamhhj.output.panels import Panels, Scale, faded
from streamhhj.output.sampling import Array
from streamhhj.output.wall_view import WallView

_NO_WALL, _BACKGROUND = (222, 227, 234, 255), (255, 255, 255)
_GAP = 12  # pixels of depth between neighbours, beyond which one hides the other


def render(view: WallView) -> bytes:
    """The picture as a PNG file."""
    shown = np.isfinite(view.nearness)
    light = np.nan_to_num(0.62 + 0.38 * view.brightness) * np.where(_outlines(view), 0.62, 1)
    shear = Scale.of_magnitude("wall shear stress", view.shear, share=0.99)
    pressure = Scale.of_level("pressure", view.pressure)
    remarks = "" if view.time is None else f" at t = {view.time:.6g}"
    remarks += ", near side removed" * view.is_cut_away
    remarks += f" (shortened {view.shortening:.3g} times)" * (view.shortening > 1.02)

    with figures.styled():
        panels = Panels(shown.shape, left=90, below=25)
        for number, (scale, image) in enumerate(((shear, view.shear), (pressure, view.pressure))):
            colours = scale.paint(image)
            colours[np.isnan(image)] = _NO_WALL
            colours[..., :3] = colours[..., :3] * light[..., None]
            title = scale.name.capitalize() + remarks
            panels.add(number, title, faded(colours, shown, _BACKGROUND), scale)
        _draw_axes(panels.figure, view.camera)
        return figures.encoded(panels.figure)


def _outlines(view: WallView) -> np.ndarray:
    """The pixels where two boundaries meet, or a part passes in front of another."""
    lines = np.zeros(view.nearness.shape, dtype=bool)
    for turn in (np.asarray, np.transpose):
        is_step = np.abs(np.diff(turn(view.nearness))) > _GAP
        turn(lines)[:, 1:] |= is_step | (np.abs(np.diff(turn(view.boundary))) > 0)
    return lines


def _draw_axes(figure: Figure, camera: Array) -> None:
    """The coordinate directions, in the lower left corner."""
    origin, pixels = np.array([45, 45]), IdentityTransform()
    for name, direction in zip("xyz", camera[:2].T, strict=True):
        x, y = np.column_stack([origin, origin + 28 * direction])
        figure.add_artist(Line2D(x, y, color=figures.INK, linewidth=1, transform=pixels))
        x, y = origin + direction * (28 + 9 / (np.hypot(*direction) or 1))
        figure.text(x, y, name, ha="center", va="center", size=10, transform=pixels)
