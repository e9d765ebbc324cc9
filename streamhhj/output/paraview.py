"""The fields as VTK Lagrange cells: one binary `.vtu` a rank, and a `.pvtu` index.

No two cells share a node, so the jumps between cells are kept. The cells have the highest degree
among the fields and the geometry, so on straight cells VTK interpolates the very polynomials that
were computed. On curved cells the velocity is rational, and is exact at the nodes.
"""

import os
import zlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import BinaryIO
from xml.etree import ElementTree as xml

import numpy as np
from dolfinx.cpp.io import perm_vtk
from numpy.typing import NDArray

from streamhhj.output import atomic
from streamhhj.output.sampling import Field, Geometry, Indices, Solution, determinant, lattice
from streamhhj.parallel import together

_LAGRANGE_CELL = {2: 69, 3: 71}
_TYPES = {"Float64": "<f8", "Float32": "<f4", "Int64": "<i8", "UInt8": "u1"}


@dataclass(frozen=True)
class _DataArray:
    section: str
    name: str
    type: str
    components: int
    rows_per_cell: int
    values: Callable[[Indices], NDArray]

    def attributes(self) -> dict[str, str]:
        return {"Name": self.name, "type": self.type, "NumberOfComponents": str(self.components)}

    def size(self, cells: int) -> int:
        return cells * self.rows_per_cell * self.components * np.dtype(_TYPES[self.type]).itemsize


class Snapshot:
    """The fields of one flow, ready to be written. Collective."""

    def __init__(
        self, flow: Solution, precision: str = "Float64", compressed: bool = False
    ) -> None:
        self._compressed = compressed
        mesh = flow.domain.mesh
        self._geometry = geometry = Geometry(mesh)
        names = ["velocity", "pressure", "stress", "vorticity", "wall_shear_stress"]
        names += ["stream_function"] * (geometry.dim == 2)
        fields = {name: Field(getattr(flow, name)) for name in names}

        degree = max(geometry.degree, *(field.degree for field in fields.values()))
        nodes = lattice(geometry.dim, degree)
        n = len(nodes)
        self._nodes = nodes = nodes[np.argsort(perm_vtk(mesh.topology.cell_type, n))]
        mirrored = nodes[:, [1, 0, 2][: geometry.dim]]
        self._mirror = np.abs(mirrored[:, None] - nodes).sum(axis=2).argmin(axis=1)

        def nodal(section: str, name: str, kind: str, rank: int, source: Callable) -> _DataArray:
            return _DataArray(
                section, name, kind, 3**rank, n, partial(_padded, source, nodes, rank)
            )

        cell_type = _LAGRANGE_CELL[geometry.dim]
        self._arrays = [
            nodal("PointData", name, precision, len(field.shape) * (field.shape != (1,)), field)
            for name, field in fields.items()
        ] + [
            nodal("Points", "points", "Float64", 1, geometry.position),
            _DataArray("Cells", "connectivity", "Int64", 1, n, self._connectivity),
            _DataArray("Cells", "offsets", "Int64", 1, 1, lambda cells: (cells + 1) * n),
            _DataArray(
                "Cells", "types", "UInt8", 1, 1, lambda cells: np.full(len(cells), cell_type)
            ),
        ]
        counts = geometry.comm.allgather(geometry.count)
        self._pieces = [f"rank{rank}.vtu" for rank, count in enumerate(counts) if count]

    def _connectivity(self, cells: Indices) -> Indices:
        """Mirror the cells with det J < 0, which would count negatively in VTK's integrals."""
        n = len(self._nodes)
        inverted = determinant(self._geometry.jacobian(cells, self._geometry.centre)) < 0
        return cells[:, None] * n + np.where(inverted, self._mirror, np.arange(n))

    def write(self, folder: Path) -> None:
        """Write each rank's piece into an existing folder."""
        comm = self._geometry.comm
        with together(comm), atomic.explained(folder):
            if self._geometry.count:
                self._write_piece(folder / f"rank{comm.rank}.vtu")

    def _write_piece(self, path: Path) -> None:
        cells = self._geometry.count
        root, grid = _document("UnstructuredGrid")
        sizes = {"NumberOfPoints": str(cells * len(self._nodes)), "NumberOfCells": str(cells)}
        sections = _sections(xml.SubElement(grid, "Piece", sizes), "", ["Points", "Cells"])
        elements = [
            xml.SubElement(sections[array.section], "DataArray", array.attributes())
            for array in self._arrays
        ]
        for element in elements:
            element.attrib |= {"format": "appended", "offset": _offset(0)}
        if self._compressed:
            root.set("compressor", "vtkZLibDataCompressor")
        xml.SubElement(root, "AppendedData", encoding="raw").text = "_@\n"
        head, tail = _serialised(root).split(b"@")
        with open(path, "wb") as file:
            file.seek(len(head))  # the head comes last, when the offsets are known
            for array, element in zip(self._arrays, elements, strict=True):
                element.set("offset", _offset(file.tell() - len(head)))
                self._write_array(file, array)
            file.write(tail)
            file.seek(0)
            file.write(_serialised(root).split(b"@")[0])
        atomic.sync(path)

    def _write_array(self, file: BinaryIO, array: _DataArray) -> None:
        chunks = self._geometry.chunks()
        blocks = (np.ascontiguousarray(array.values(c), _TYPES[array.type]).data for c in chunks)
        if not self._compressed:
            file.write(array.size(self._geometry.count).to_bytes(8, "little"))
            file.writelines(blocks)
            return
        # VTK's table: the number of blocks, the size of the first and of the last, and then the
        # compressed size of each.
        table = [len(chunks), array.size(len(chunks[0])), array.size(len(chunks[-1]))]
        start = file.tell()
        file.seek(start + 8 * (len(table) + len(chunks)))
        table += [file.write(zlib.compress(block, level=1)) for block in blocks]
        file.seek(start)
        file.write(np.array(table, "<u8").data)
        file.seek(0, os.SEEK_END)

    def index(self, prefix: str = "") -> bytes:
        """The `.pvtu` file, for pieces whose paths relative to it start with `prefix`."""
        root, grid = _document("PUnstructuredGrid")
        grid.set("GhostLevel", "0")
        sections = _sections(grid, "P", ["Points"])
        for array in self._arrays:
            if array.section in sections:
                xml.SubElement(sections[array.section], "PDataArray", array.attributes())
        for piece in self._pieces:
            xml.SubElement(grid, "Piece", Source=prefix + piece)
        return _serialised(root)


def collection(steps: Iterable[tuple[float, str]]) -> bytes:
    """The `.pvd` file that lists (time, path of a `.pvtu`)."""
    root, body = _document("Collection")
    for time, file in steps:
        xml.SubElement(body, "DataSet", timestep=f"{time:.15g}", file=file)
    return _serialised(root)


def _offset(position: int) -> str:
    """Of one width, so that the head's length does not depend on it."""
    return f"{position:016d}"


def _padded(source: Callable, nodes: NDArray, rank: int, cells: Indices) -> NDArray:
    """The values at the nodes; plane vectors and tensors get zeros, as VTK's are always 3D."""
    values = source(cells, nodes[None])
    if rank == 0 or nodes.shape[1] == 3:
        return values
    values = values.reshape(*values.shape[:2], *[2] * rank)
    return np.pad(values, [(0, 0)] * 2 + [(0, 1)] * rank)


def _document(kind: str) -> tuple[xml.Element, xml.Element]:
    root = xml.Element(
        "VTKFile", type=kind, version="1.0", byte_order="LittleEndian", header_type="UInt64"
    )
    return root, xml.SubElement(root, kind)


def _sections(parent: xml.Element, prefix: str, others: list[str]) -> dict[str, xml.Element]:
    active = {"Vectors": "velocity", "Scalars": "pressure", "Tensors": "stress"}
    data = xml.SubElement(parent, prefix + "PointData", active)
    return {"PointData": data} | {name: xml.SubElement(parent, prefix + name) for name in others}


def _serialised(root: xml.Element) -> bytes:
    xml.indent(root)
    return xml.tostring(root, encoding="utf-8", xml_declaration=True) + b"\n"
