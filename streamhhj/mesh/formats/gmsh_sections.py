"""The sections of an MSH file as sequences of numbers, whether stored as text or as bytes."""

import re
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from streamhhj.errors import InputError
from streamhhj.mesh.formats import text
from streamhhj.mesh.formats.contents import integers

_HEADER = re.compile(rb"\$MeshFormat\s+(\d+(?:\.\d+)?)\s+([01])\s+([48])[ \t]*(?:\r\n|\r|\n)")
_START = re.compile(rb"\$(\w+)[ \t]*(?:\r\n|\r|\n|\Z)")


class GmshSection:
    """A cursor over the numbers between $Name and $EndName.

    The types are "int", "size" and "real". They matter in binary files only.
    """

    def __init__(self, name: str, body: bytes, types: dict[str, np.dtype] | None) -> None:
        self.name, self.body, self.binary = name, body, types is not None
        self._types = types or {}
        self._values: NDArray[np.float64] | None = None
        self._at = 0

    def damaged(self) -> InputError:
        return text.cut_off(f"in ${self.name}")

    def take(self, kind: str, count: int) -> NDArray:
        """The next `count` numbers."""
        return self.records(count, (kind, 1))[0].ravel()

    def one(self, kind: str) -> int:
        """The next whole number."""
        return int(self.take(kind, 1)[0])

    def records(self, count: int, *fields: tuple[str, int]) -> list[NDArray]:
        """A table whose rows have fields of (type, width). Returns an array for each field."""
        if self.binary:
            row = np.dtype([("", self._types[kind], (width,)) for kind, width in fields])
            start = self._advance(count * row.itemsize, len(self.body))
            table = np.frombuffer(self.body, row, count, start)
            columns = [table[name] for name in row.names or ()]
        else:
            ends = np.cumsum([width for _, width in fields])
            values = self._numbers()
            start = self._advance(count * int(ends[-1]), len(values))
            columns = np.hsplit(values[start : self._at].reshape(count, ends[-1]), ends[:-1])
        return [
            column.astype(np.float64) if kind == "real" else integers(column)
            for column, (kind, _) in zip(columns, fields, strict=True)
        ]

    def count(self) -> int:
        """The count that opens a section of version 2, which is text even in a binary file."""
        if not self.binary:
            return self.one("size")
        self._at = self.body.find(b"\n") + 1
        if not self.body[: self._at].strip().isdigit():
            raise self.damaged()
        return int(self.body[: self._at])

    def rest(self) -> NDArray[np.int64]:
        """All the remaining numbers, which are of type "int"."""
        if self.binary:
            return self.take("int", (len(self.body) - self._at) // 4)
        return self.take("int", len(self._numbers()) - self._at)

    def finish(self) -> None:
        """Nothing may be left over: it would be nodes or elements that the counts omit."""
        left_over = self.body[self._at :].strip() if self.binary else self._numbers()[self._at :]
        if len(left_over):
            raise self.damaged()

    def _numbers(self) -> NDArray[np.float64]:
        if self._values is None:
            self._values = text.numbers(self.body, f"in ${self.name}")
        return self._values

    def _advance(self, length: int, available: int) -> int:
        if not 0 <= length <= available - self._at:
            raise self.damaged()
        self._at += length
        return self._at - length


def split(data: bytes) -> tuple[float, Iterator[GmshSection]]:
    """The version of the format, and the sections that follow the header."""
    header = _HEADER.search(data)
    if header is None:
        raise _not_gmsh(data)
    version = float(header[1])
    if not (2 <= version < 3 or version in (4.0, 4.1)):
        raise InputError(f"MSH version {version} is not read. Save as version 4.1 or 2.2.")
    types = None
    if header[2] == b"1":
        one = data[header.end() : header.end() + 4]
        if one not in (b"\1\0\0\0", b"\0\0\0\1"):
            raise text.cut_off("in $MeshFormat (was a binary file copied as text?)")
        order = "<" if one[0] else ">"
        codes = {"int": "i4", "size": f"u{int(header[3])}", "real": "f8"}
        types = {kind: np.dtype(order + code) for kind, code in codes.items()}
    return version, _sections(data, header.start(), types)


def _sections(data: bytes, at: int, types: dict[str, np.dtype] | None) -> Iterator[GmshSection]:
    while start := _START.search(data, at):
        name, closing = start[1].decode(), b"$End" + start[1]
        end = data.find(closing, start.end())
        if end < 0:
            raise text.cut_off(f"in ${name}, which has no end")
        yield GmshSection(name, data[start.end() : end], types)
        at = end + len(closing)


def _not_gmsh(data: bytes) -> InputError:
    start = data.lstrip()[:200]
    if start.startswith(b"$MeshFormat") or b"$MeshFormat".startswith(start):
        return text.cut_off("in $MeshFormat")
    if start.startswith(b"$NOD"):
        return InputError("MSH version 1 is not read. Save as version 4.1 or 2.2.")
    guess = " It looks like a Fluent mesh." if start.startswith(b"(") else ""
    return InputError(
        f"This is not a Gmsh mesh: it has no $MeshFormat header.{guess} Export the mesh as "
        "Gmsh 4.1 or 2.2, XDMF or Medit."
    )
