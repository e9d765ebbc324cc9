"""The XML of an XDMF file, and the arrays that its DataItem elements hold or point to.

The arrays are read with h5py: DOLFINx's HDF5 may lack gzip, which meshio uses by default, and
its reader needs the names of the grids.
"""

import re
from collections.abc import Callable
from math import prod
from pathlib import Path
from xml.etree.ElementTree import Element

import h5py
import numpy as np
from numpy.typing import NDArray

from streamhhj.errors import InputError
from streamhhj.mesh.formats import expansion, text

type Part = Callable[[int], slice]  # from the length of an array to the rows to read

CONVERT = "Convert the mesh: open it in ParaView, apply Merge Blocks, and save it as .vtu."
INCLUDE = "{*}include"
_LONGEST_CHAIN = 16  # of references


def attribute(element: Element | None, *names: str) -> str:
    """An attribute that has several spellings, in lower case."""
    present = {} if element is None else element.attrib
    return next((present[name].lower() for name in names if name in present), "")


class XdmfFile:
    """Follows references within the file. No other XML file is ever opened."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.root = text.xml(text.load(path))

    def child(self, parent: Element, tag: str) -> Element | None:
        """The child with that tag, be it written out, referred to or included."""
        element = parent.find(tag)
        if element is not None:
            return self._resolved(element)
        for include in parent.findall(INCLUDE):
            pointer = include.get("xpointer", "")
            if "href" not in include.attrib and pointer.startswith("xpointer("):
                found = [each for each in self._find(pointer[9:-1]) if each.tag == tag]
                if found:
                    return self._resolved(found[0])
        return None

    def items(self, parent: Element | None) -> list[Element]:
        """The DataItem elements of a topology, geometry or attribute."""
        found = [] if parent is None else [self._resolved(i) for i in parent.findall("DataItem")]
        return [item for item in found if item is not None]

    def array(self, item: Element, width: int, part: Part) -> NDArray:
        """Some rows of the array of a DataItem: (rows, width)."""
        kind = attribute(item, "ItemType", "Type")
        if kind in ("hyperslab", "function", "coordinates", "collection", "tree"):
            raise InputError(f"XDMF data items of the type {kind} are not read. {CONVERT}")
        storage, content = attribute(item, "Format") or "xml", (item.text or "").strip()
        size = prod(int(length) for length in item.get("Dimensions", "").split())

        def some_rows(values: NDArray | h5py.Dataset) -> NDArray:
            if values.size != size or size % width:
                raise text.cut_off(f"where it declares an array of {size} numbers")
            rows = part(size // width)
            if values.ndim == 1:
                rows = slice(rows.start * width, rows.stop * width)
            elif width == 1 and values.shape[0] != size:
                return np.ravel(values[()])[rows, None]
            elif values.shape[0] != size // width:
                raise text.cut_off(f"where it declares rows of {width} numbers")
            return np.array(values[rows]).reshape(-1, width)

        if storage == "xml":
            return some_rows(text.numbers(content.encode(), "in a DataItem"))
        if storage == "binary":
            return some_rows(self._binary(item, content)[:size])
        file, name = self._dataset(content)
        try:
            with h5py.File(file, "r", locking=False) as arrays:
                dataset = arrays[name]
                if not dataset.is_virtual:
                    expansion.check(dataset.nbytes, dataset.file.id.get_filesize())
                return some_rows(dataset)
        except (OSError, KeyError) as error:
            raise text.cut_off(f"in {file.name}, at {name} ({error})") from error

    def _binary(self, item: Element, name: str) -> NDArray:
        if attribute(item, "Compression") not in ("", "raw"):
            raise InputError(f"Compressed binary data items are not read. {CONVERT}")
        kind = {"int": "i", "uint": "u"}.get(attribute(item, "DataType", "NumberType"), "f")
        order = {"big": ">", "little": "<"}.get(attribute(item, "Endian"), "=")
        dtype = order + kind + item.get("Precision", "4")
        return np.memmap(text.beside(self.path, name), dtype, "r", int(item.get("Seek", 0)))

    def _dataset(self, content: str) -> tuple[Path, str]:
        """Split "file:dataset". The names of both may have colons too."""
        for colon in re.finditer(":", content):
            try:
                file = text.beside(self.path, content[: colon.start()])
            except InputError:
                continue
            return file, content[colon.end() :]
        name, _, dataset = content.rpartition(":")
        return text.beside(self.path, name), dataset

    def _resolved(self, element: Element) -> Element | None:
        """The element at the end of a chain of references, or None if the file has none."""
        for _ in range(_LONGEST_CHAIN):
            reference = element.get("Reference")
            if reference is None:
                return element
            found = self._find((element.text or "") if reference == "XML" else reference)
            if not found:
                return None
            element = found[0]
        return None

    def _find(self, xpath: str) -> list[Element]:
        document = Element("document")
        document.append(self.root)
        try:
            return document.findall("./" + xpath.strip().removeprefix("/"))
        except (SyntaxError, KeyError, TypeError):  # beyond the XPath that ElementTree knows
            return []
