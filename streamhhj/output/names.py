"""The user's names as text on a terminal, and as names of files."""

import unicodedata
from collections.abc import Iterable

from streamhhj.errors import InputError

_TAKEN = ("flow", "walls", "history", "forces", "adapt")  # results with a .csv or a .png
_LONGEST = 200  # bytes; file systems allow 255, and a draft's name is longer than its file's
_UNSAFE = set('/\\:*?"<>|%')


def printable(name: str) -> str:
    r"""With control characters spelt out, as in `a\nb`."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in name)


def file_stem(name: str) -> str:
    """What any common system takes as a visible file of this folder: `a/b` becomes `a%2Fb`."""

    def spelt(position: int, character: str) -> str:
        is_hidden = position == 0 and character == "."
        if character.isprintable() and character not in _UNSAFE and not is_hidden:
            return character
        return "".join(f"%{byte:02X}" for byte in character.encode(errors="surrogatepass"))

    return "".join(spelt(*each) for each in enumerate(name))


def line_stems(names: Iterable[str]) -> dict[str, str]:
    """The stem of each line's files. Raises `InputError` if any would displace another result."""
    stems: dict[str, str] = {}
    holders = dict.fromkeys(_TAKEN, "another result")
    for name in names:
        stems[name] = stem = file_stem(str(name))
        if not 0 < len(stem.encode()) <= _LONGEST:
            raise InputError(
                f"The line {name!r} cannot name a file. Give it a name of 1 to {_LONGEST} bytes."
            )
        folded = unicodedata.normalize("NFC", stem).casefold()  # as macOS and Windows compare
        if folded in holders:
            raise InputError(
                f"The files of the line {name!r} would replace those of {holders[folded]}. "
                "Give the line another name."
            )
        holders[folded] = f"the line {name!r}"
    return stems
