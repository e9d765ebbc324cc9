"""The look that all pictures share. No window opens, and the user's settings play no part."""

import io
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from matplotlib import style
from matplotlib.figure import Figure

DPI = 100
INK = "#2b303b"
COLOURS = ("#1f6fb2", "#d9622b", "#2e9367", "#8a56ac", "#b8912a", "#c2446e", "#4c566a")

_STYLE = {
    "font.size": 11,
    "text.parse_math": False,  # a name with $ in it is a name
    "text.color": INK,
    "axes.edgecolor": "#9aa1ad",
    "axes.labelcolor": INK,
    "axes.titlesize": 13,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "xtick.color": "#5c6470",
    "ytick.color": "#5c6470",
    "grid.color": "#e4e7ec",
    "legend.frameon": False,
}
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


@contextmanager
def styled() -> Iterator[None]:
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


def encoded(figure: Figure, kind: str = "png") -> bytes:
    buffer = io.BytesIO()
    options = {"pil_kwargs": {"compress_level": 3}} if kind == "png" else {}
    figure.savefig(buffer, format=kind, dpi=DPI, **options)  # type: ignore[arg-type]
    return buffer.getvalue()


def power_of_ten(exponent: int) -> str:
    return "10" + str(exponent).translate(_SUPERSCRIPTS)


def in_units(name: str, size: float) -> tuple[str, float]:
    """An axis label and the power of 1000 by which to divide numbers of that size."""
    if not 0 < size < math.inf or 1e-2 <= size < 1e4:
        return name, 1.0
    exponent = 3 * math.floor(math.log10(size) / 3)
    return f"{name} / {power_of_ten(exponent)}", 10.0**exponent
