"""Two images of one shape in a figure, each with a title and a colour bar, pixel for pixel."""

from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure

from streamhhj.output import figures
from streamhhj.output.raster import neighbourhood
from streamhhj.output.sampling import Array

MAGNITUDE = LinearSegmentedColormap.from_list(
    "magnitude", colormaps["inferno"](np.linspace(0.1, 0.88, 256))
)
LEVEL = colormaps["viridis"].resampled(24)  # in bands, whose edges are isobars

_RIGHT, _ABOVE, _NARROWEST = 125, 55, 640  # pixels
_WIDEST_SIDE_BY_SIDE = 1.6


@dataclass(frozen=True)
class Scale:
    """The colours of a quantity. A singular corner must not use them up."""

    name: str
    colours: Colormap
    low: float
    high: float
    extend: str

    @classmethod
    def of_magnitude(cls, name: str, image: Array, share: float = 0.999) -> "Scale":
        """From zero to somewhat more than that share of the pixels have."""
        values = _sample(image)
        high = min(values.max(), 1.25 * np.quantile(values, share) or np.inf) or 1.0
        return cls(name, MAGNITUDE, 0.0, float(high), "max" if values.max() > high else "neither")

    @classmethod
    def of_level(cls, name: str, image: Array) -> "Scale":
        values = _sample(image)
        inner = np.quantile(values, [0.02, 0.98])
        room = 0.5 * np.ptp(inner) or np.inf
        low, high = max(values.min(), inner[0] - room), min(values.max(), inner[1] + room)
        extend = ("neither", "min", "max", "both")[(values.min() < low) + 2 * (values.max() > high)]
        if high - low <= 1e-9 * abs(high):  # uniform
            low, high = low - (abs(low) or 1), high + (abs(high) or 1)
        return cls(name, LEVEL, float(low), float(high), extend)

    def paint(self, image: Array) -> np.ndarray:
        """(rows, columns, 4) bytes."""
        table = self.colours(np.arange(self.colours.N), bytes=True)
        shares = np.nan_to_num((image - self.low) / (self.high - self.low))
        return table.take((np.clip(shares, 0, 1 - 1e-9) * len(table)).astype(int), axis=0)


def _sample(image: Array) -> Array:
    values = image[np.isfinite(image)]
    return values if len(values) else np.zeros(1)


def faded(colours: np.ndarray, shown: np.ndarray, background: tuple[int, ...]) -> np.ndarray:
    """Put the background where nothing is shown, and fade into it to hide the pixels' steps."""
    neighbours = neighbourhood(np.add, np.pad(shown, 1, "edge").astype(np.uint8), 1, 0)[1:-1, 1:-1]
    rim = shown & (neighbours < 9)
    cover = np.clip((neighbours[rim, None] - 2) / 6, 0, 1)
    colours[rim, :3] = cover * colours[rim, :3] + (1 - cover) * background
    colours[~shown] = (*background, 255)
    return colours


class Panels:
    """Side by side, or one above the other if they are wide. Use it within `figures.styled`.

    Args:
        shape: The images' rows and columns.
        left, below: The pixels to leave free beside each, for its axes.
    """

    def __init__(self, shape: tuple[int, ...], left: int, below: int) -> None:
        self._rows, self._columns = shape
        width, height = max(left + shape[1] + _RIGHT, _NARROWEST), below + shape[0] + _ABOVE
        left += (width - left - shape[1] - _RIGHT) // 2
        if shape[1] <= _WIDEST_SIDE_BY_SIDE * shape[0]:
            self._size, self._origins = (2 * width, height), [(0, 0), (width, 0)]
        else:
            self._size, self._origins = (width, 2 * height), [(0, height), (0, 0)]
        self._left, self._below, self._width = left, below, width
        inches = self._size[0] / figures.DPI, self._size[1] / figures.DPI
        self.figure = Figure(figsize=inches, dpi=figures.DPI)

    def add(self, number: int, title: str, colours: np.ndarray, scale: Scale) -> None:
        x, y = self._corner(number)
        self.figure.figimage(colours, x, y, origin="lower", zorder=-1)
        label, unit = figures.in_units(scale.name, max(abs(scale.low), abs(scale.high)))
        bar = self.figure.colorbar(
            ScalarMappable(Normalize(scale.low / unit, scale.high / unit), scale.colours),
            cax=self._axes(x + self._columns + 22, y, 14),
            label=label,
            extend=scale.extend,
        )
        bar.ax.spines["outline"].set_visible(False)
        if self._left + 9.5 * len(title) > self._width:
            x += 20 - self._left
        size = min(13, 1.36 * (self._width - 30) / len(title))
        self.figure.text(x / self._size[0], (y + self._rows + 19) / self._size[1], title, size=size)

    def axes(self, number: int) -> Axes:
        """Transparent axes over an image."""
        return self._axes(*self._corner(number), self._columns)

    def _corner(self, number: int) -> tuple[int, int]:
        x, y = self._origins[number]
        return x + self._left, y + self._below

    def _axes(self, x: int, y: int, columns: int) -> Axes:
        width, height = self._size
        box = x / width, y / height, columns / width, self._rows / height
        return self.figure.add_axes(box, facecolor="none")
