"""The bytes of a mesh file as editors and archivers leave them, and the numbers in them."""

import codecs
import gzip
import io
import re
import warnings
import zlib
from contextlib import suppress
from pathlib import Path, PureWindowsPath
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from streamhhj.errors import InputError
from streamhhj.mesh.formats import expansion
from streamhhj.progress import log

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_WIDE_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")


def cut_off(where: str) -> InputError:
    """The error for a file that ends too soon."""
    return InputError(f"The file is cut off or damaged {where}. Copy or export it again.")


def beside(path: Path, name: str) -> Path:
    """A file that `path` refers to: where it says or, if both were moved, next to it."""
    as_on_windows = PureWindowsPath(name)
    for relative in (name, as_on_windows.as_posix(), as_on_windows.name):
        if (path.parent / relative).is_file():
            return path.parent / relative
    raise InputError(f"Its data file {name} is missing. Copy that into {path.parent} too.")


def unpack(path: Path) -> bytes:
    """The bytes of a file, decompressed if it is gzip."""
    data = path.read_bytes()
    if not data.startswith(b"\x1f\x8b"):
        return data
    chunks, size = [], 0
    try:
        with gzip.open(io.BytesIO(data)) as stream:
            while chunk := stream.read(2**24):
                chunks.append(chunk)
                size += len(chunk)
                expansion.check(size, len(data))
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise cut_off("in its gzip stream") from error
    return b"".join(chunks)


def load(path: Path) -> bytes:
    """The file, decompressed, with wide text turned into UTF-8 and no byte-order mark."""
    data = unpack(path)
    for encoding in _WIDE_ENCODINGS:
        start = data[:16].decode(encoding, errors="replace")
        if start.startswith("\ufeff") or (start.isascii() and "\0" not in start):
            data = data.decode(encoding, errors="replace").encode()
            break
    return data.removeprefix(codecs.BOM_UTF8)


def without_declaration(data: bytes) -> bytes:
    """XML without its first line, which may name an encoding that `load` has changed."""
    return re.sub(rb"\A\s*<\?xml[^>]*\?>", b"", data)


def xml(data: bytes) -> ElementTree.Element:
    """The root element of a document."""
    try:
        return ElementTree.fromstring(without_declaration(data).decode(errors="replace"))
    except ElementTree.ParseError as error:
        raise cut_off(f"in its XML ({error})") from error


def name(raw: bytes) -> str:
    """A name in a file that does not declare its encoding."""
    try:
        return raw.decode()
    except UnicodeDecodeError:
        guess = raw.decode("cp1252", errors="replace")
        log.warning(
            f"A name in the mesh is not UTF-8, and is read as Windows-1252: {guess!r}. If that "
            "is wrong, save the file as UTF-8 or select the group by its number."
        )
        return guess


def numbers(text: bytes, where: str) -> NDArray[np.float64]:
    """All the numbers in a text. Fortran's exponents, 1.0D+00, are understood."""
    if not text or text.isspace():
        return np.empty(0)
    text = text.translate(bytes.maketrans(b"Dd", b"ee")).replace("\xa0".encode(), b" ")
    # Older NumPy stops at a stray word with a mere warning, and newer raises.
    with warnings.catch_warnings(action="error"), suppress(ValueError, DeprecationWarning):
        return np.fromstring(text, sep=" ")
    for match in re.finditer(rb"\S+", text):
        try:
            float(match[0])
        except ValueError:
            word = match[0][:40].decode(errors="replace")
            raise InputError(
                f"{word!r} {where} is not a number. Export the file again, with decimal points "
                "and with spaces between the numbers."
            ) from None
    raise cut_off(where)
