"""The look that all pictures share. No window opens, and the user's settings play no part."""

import io
import math
from collections.abc import Iterator
from contextlib import contextmanager

from matplotlib import font_manager, style
from matplotlib.figure import Figure

from streamhhj.output.names import printable
from streamhhj.progress import log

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
    with style.context(["default", _STYLE]):
        yield


def legible(name: str) -> str:
    """A user's name, with the characters that the font lacks spelt out. Call it in `styled`."""
    font = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    text = printable(name)
    spelt = "".join(c if font.get_char_index(ord(c)) else ascii(c)[1:-1] for c in text)
    if spelt != text:
        log.warning(
            f"The pictures' font lacks some letters of the name {name!r}, so they show it as "
            f"{spelt}. The tables and the summary have the name itself."
        )
    return spelt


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
