"""SU2's meshes. meshio drops the names of their markers, and knows no curved cells."""

from dataclasses import replace

import numpy as np

from streamhhj.errors import InputError
from streamhhj.mesh.formats import lines, text, vtk_cells
from streamhhj.mesh.formats.contents import Block, Contents, Name, integers
from streamhhj.mesh.formats.lines import Records
from streamhhj.progress import log


def parse(data: bytes) -> Contents:
    """Read the mesh. Each marker is a named tag."""
    dim, points, declared_markers = 0, None, None
    blocks: list[Block] = []
    markers: list[str] = []
    facets: list[tuple[int, Block]] = []  # with the position of their marker
    for key, value, body in _sections(data):
        if key == "NDIME":
            if dim:
                raise InputError(
                    "The file has several zones, and only one can be read. Convert it: save the "
                    "zone of the fluid as a file of its own."
                )
            dim = _count(key, value)
        elif key == "NPOIN" and dim:
            points = _records(key, value, body).columns(0, dim)
        elif key == "NELEM":
            blocks += _elements(_records(key, value, body))
        elif key == "NMARK":
            declared_markers = _count(key, value)
        elif key == "MARKER_TAG":
            markers.append(text.name(value.strip(b"\"'")))
        elif key == "MARKER_ELEMS" and markers:
            facets += [(len(markers) - 1, b) for b in _elements(_records(key, value, body))]
    if dim not in (2, 3):
        raise InputError(
            "This is not an SU2 mesh in ASCII: it has no NDIME of 2 or 3. Convert it to that, or "
            "to Gmsh's format."
        )
    if points is None or not blocks or declared_markers not in (len(markers), None):
        raise text.cut_off("before the end of its points, elements or markers")
    if declared_markers is None:
        log.warning("The SU2 file has no NMARK. If markers are missing, it was cut off.")

    tags = _tags(markers)
    for marker, block in facets:
        blocks.append(replace(block, tags=np.full(len(block.nodes), tags[marker])))
    names = [Name(name, dim - 1, tag) for name, tag in zip(markers, tags, strict=True)]
    return Contents(points, blocks, [name for name in names if not name.text.isdecimal()])


def _sections(data: bytes) -> list[tuple[str, bytes, list[bytes]]]:
    """Each line KEY= value, with the lines that follow it."""
    sections: list[tuple[str, bytes, list[bytes]]] = []
    for line in lines.significant(data, comment=b"%"):
        if b"=" in line:
            key, _, value = line.partition(b"=")
            sections.append((key.strip().decode(errors="replace").upper(), value.strip(), []))
        elif sections:
            sections[-1][2].append(line)
    keys = [key for key, _, _ in sections]
    if "SEND_TO" in keys:
        raise InputError(
            "The file has the halo of a partition or of a periodic boundary. Convert it: export "
            "the mesh as it was before SU2's tools added that."
        )
    if keys.count("MARKER_TAG") != keys.count("MARKER_ELEMS"):
        raise text.cut_off("in its markers")
    return sections


def _count(key: str, value: bytes) -> int:
    words = value.split()
    if not words or not words[0].isdigit():
        raise text.cut_off(f"in {key}")
    return int(words[0])


def _records(key: str, value: bytes, body: list[bytes]) -> Records:
    return Records.parse(body, _count(key, value), f"in {key}")


def _elements(records: Records) -> list[Block]:
    """A line has VTK's number for the type, the nodes, and perhaps the element's own number."""
    kinds = integers(records.column(0))
    blocks = []
    for kind in np.unique(kinds).tolist():
        shape, width = vtk_cells.describe(kind)
        if width is None:
            raise vtk_cells.unknown(kind)
        blocks.append(vtk_cells.block(shape, records.select(kinds == kind).columns(1, width)))
    return blocks


def _tags(markers: list[str]) -> list[int]:
    """A marker that is a number is its own tag. Any other takes the next that is free."""
    taken = {int(marker) for marker in markers if marker.isdecimal()}
    tags: list[int] = []
    for marker in markers:
        if marker.isdecimal():
            tag = int(marker)
        else:
            tag = tags[-1] + 1 if tags else 1
            while tag in taken:
                tag += 1
        taken.add(tag)
        tags.append(tag)
    return tags
