"""VTK's XML files: a binary `.vtu` piece, the `.pvtu` index of pieces, and the `.pvd` of times."""

import os
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO
from xml.etree import ElementTree as xml

import numpy as np
from mpi4py import MPI

from streamhhj.output import atomic
from streamhhj.output.grids import VtkGrid

_TYPES = {"f8": "Float64", "f4": "Float32", "i8": "Int64", "i4": "Int32", "u1": "UInt8"}
_BLOCK = 2**20  # bytes that are compressed together
_ACTIVE = {"Vectors": ("velocity", "wall_shear_stress"), "Scalars": ("pressure",)}
_ACTIVE["Tensors"] = ("stress",)


@dataclass(frozen=True)
class _DataArray:
    section: str
    name: str
    type: str  # NumPy's
    values: np.ndarray  # (rows, components)

    def attributes(self) -> dict[str, str]:
        components = str(self.values.shape[1])
        return {"Name": self.name, "type": _TYPES[self.type], "NumberOfComponents": components}

    def content(self) -> np.ndarray:
        return np.ascontiguousarray(self.values, f"<{self.type}").reshape(-1).view(np.uint8)


def write_piece(path: Path, grid: VtkGrid, compact: bool, comm: MPI.Comm = MPI.COMM_SELF) -> None:
    """Write all ranks' parts of a grid as one file. Only rank 0 can fail.

    Rank 0 receives and writes one array of one rank at a time, so it never holds the whole.

    Args:
        compact: Whether to store the fields in single precision, and compress everything.
    """
    sizes = np.array(comm.allgather((len(grid.points), len(grid.cells))))
    arrays = _arrays(grid, compact, cells_before=int(sizes[: comm.rank, 1].sum()))
    byte_counts = comm.reduce(np.array([a.values.size * int(a.type[1]) for a in arrays]))
    if byte_counts is None:
        for array in arrays:
            comm.ssend(array.content(), dest=0)
        return

    root, body = _document("UnstructuredGrid")
    if compact:
        root.set("compressor", "vtkZLibDataCompressor")
    _add_texts(body, grid)
    points, cells = map(str, sizes.sum(axis=0))
    piece = xml.SubElement(body, "Piece", NumberOfPoints=points, NumberOfCells=cells)
    elements = _add_arrays(piece, "", grid, arrays)
    for element in elements:
        element.attrib |= {"format": "appended", "offset": _offset(0)}
    xml.SubElement(root, "AppendedData", encoding="raw").text = "_@\n"
    head, tail = _serialised(root).split(b"@")

    contents = [_from_every_rank(comm, array) for array in arrays]
    try:
        with open(path, "wb") as file:
            file.seek(len(head))  # the head comes last, when the offsets are known
            for element, parts, size in zip(elements, contents, byte_counts, strict=True):
                element.set("offset", _offset(file.tell() - len(head)))
                (_write_compressed if compact else _write_plain)(file, parts, int(size))
            file.write(tail)
            file.seek(0)
            file.write(_serialised(root).split(b"@")[0])
        atomic.sync(path)
    finally:
        for parts in contents:  # after a failure, the other ranks still wait to send
            for _ in parts:
                pass


def index(grid: VtkGrid, compact: bool, pieces: Iterable[str]) -> bytes:
    """The `.pvtu` file, from the paths of the pieces relative to it."""
    root, body = _document("PUnstructuredGrid")
    body.set("GhostLevel", "0")
    _add_texts(body, grid)
    _add_arrays(body, "P", grid, [a for a in _arrays(grid, compact) if a.section != "Cells"])
    for piece in pieces:
        xml.SubElement(body, "Piece", Source=piece)
    return _serialised(root)


def collection(steps: Iterable[tuple[float, str]]) -> bytes:
    """The `.pvd` file that lists (time, path of a `.pvtu`)."""
    root, body = _document("Collection")
    for time, file in steps:
        xml.SubElement(body, "DataSet", timestep=f"{time:.15g}", file=file)
    return _serialised(root)


def _arrays(grid: VtkGrid, compact: bool, cells_before: int = 0) -> list[_DataArray]:
    real = "f4" if compact else "f8"
    count, nodes = grid.cells.shape
    ends = nodes * (cells_before + 1 + np.arange(count))
    return [
        *(_DataArray("PointData", name, real, each) for name, each in grid.point_data.items()),
        *(
            _DataArray("CellData", name, each.dtype.str[1:].replace("f8", real), each)
            for name, each in grid.cell_data.items()
        ),
        _DataArray("Points", "points", "f8", grid.points),
        _DataArray("Cells", "connectivity", "i8", grid.cells.reshape(-1, 1)),
        _DataArray("Cells", "offsets", "i8", ends[:, None]),
        _DataArray("Cells", "types", "u1", np.full((count, 1), grid.cell_type)),
    ]


def _from_every_rank(comm: MPI.Comm, array: _DataArray) -> Iterator[np.ndarray]:
    yield array.content()
    for rank in range(1, comm.size):
        yield comm.recv(source=rank)


def _write_plain(file: BinaryIO, parts: Iterator[np.ndarray], size: int) -> None:
    file.write(size.to_bytes(8, "little"))
    for part in parts:
        file.write(part.data)


def _write_compressed(file: BinaryIO, parts: Iterator[np.ndarray], size: int) -> None:
    """VTK's table comes first: the number of blocks, the size of a whole one and of a last one
    that is not whole, and then the compressed size of each."""
    whole, rest = divmod(size, _BLOCK)
    table = [whole + (rest > 0), _BLOCK, rest]
    start = file.tell()
    file.seek(start + 8 * (len(table) + table[0]))
    waiting = bytearray()
    for part in parts:
        waiting += part.data
        while len(waiting) >= _BLOCK:
            table.append(file.write(zlib.compress(waiting[:_BLOCK], level=1)))
            del waiting[:_BLOCK]
    if waiting:
        table.append(file.write(zlib.compress(waiting, level=1)))
    file.seek(start)
    file.write(np.array(table, "<u8").data)
    file.seek(0, os.SEEK_END)


def _offset(position: int) -> str:
    """Of one width, so that the head's length does not depend on it."""
    return f"{position:016d}"


def _document(kind: str) -> tuple[xml.Element, xml.Element]:
    root = xml.Element(
        "VTKFile", type=kind, version="1.0", byte_order="LittleEndian", header_type="UInt64"
    )
    return root, xml.SubElement(root, kind)


def _add_arrays(
    parent: xml.Element, prefix: str, grid: VtkGrid, arrays: list[_DataArray]
) -> list[xml.Element]:
    names = dict.fromkeys(array.section for array in arrays)
    sections = {name: xml.SubElement(parent, prefix + name) for name in names}
    for role, choices in _ACTIVE.items():
        if present := [name for name in choices if name in grid.point_data]:
            sections["PointData"].set(role, present[0])
    tag = prefix + "DataArray"
    return [xml.SubElement(sections[array.section], tag, array.attributes()) for array in arrays]


def _add_texts(parent: xml.Element, grid: VtkGrid) -> None:
    """VTK spells text as the numbers of its bytes, with a zero after each string."""
    if not grid.texts:
        return
    section = xml.SubElement(parent, "FieldData")
    for name, texts in grid.texts.items():
        encoded = (text.replace("\0", "\\x00").encode(errors="backslashreplace") for text in texts)
        numbers = np.frombuffer(b"".join(text + b"\0" for text in encoded), np.int8)
        attributes = {"type": "String", "Name": name, "NumberOfTuples": str(len(texts))}
        element = xml.SubElement(section, "Array", attributes, format="ascii")
        element.text = " ".join(map(str, numbers))


def _serialised(root: xml.Element) -> bytes:
    xml.indent(root)
    return xml.tostring(root, encoding="utf-8", xml_declaration=True) + b"\n"
