"""Netgen's and NGSolve's .vol files. meshio fails on those of current versions."""

import re

import numpy as np
from numpy.typing import NDArray

from streamhhj.errors import InputError
from streamhhj.mesh.formats import text
from streamhhj.mesh.formats.contents import Block, Contents, Name, integers
from streamhhj.mesh.formats.lines import Records
from streamhhj.progress import log

# By the number of nodes: the shape, and where DOLFINx's nodes are among Netgen's.
_SURFACE = {3: ("triangle", [0, 1, 2]), 6: ("triangle", [0, 1, 2, 3, 4, 5])}
_SURFACE |= dict.fromkeys((4, 8), ("quad", []))
_VOLUME = {4: ("tetra", [0, 1, 2, 3]), 10: ("tetra", [0, 1, 2, 3, 9, 8, 7, 6, 5, 4])}
_VOLUME |= dict.fromkeys((5, 13), ("pyramid", []))
_VOLUME |= dict.fromkeys((6, 12, 15), ("wedge", []))
_VOLUME |= dict.fromkeys((8, 20), ("hexahedron", []))
_KEYWORD = re.compile(rb"^[ \t]*([a-z][a-z0-9_]{2,})[ \t]*$", re.MULTILINE)


def parse(data: bytes) -> Contents:
    """Read the mesh. The tags are the numbers of boundary conditions and of materials."""
    data, end, _geometry = b"\n".join(data.splitlines()).partition(b"\nendmesh")
    _, *parts = _KEYWORD.split(data)
    sections = [
        (key.decode(), _lines(body)) for key, body in zip(parts[::2], parts[1::2], strict=True)
    ]
    present = dict(sections)
    if "mesh3d" not in present and "dimension" not in present:
        raise InputError(
            "This is not a Netgen mesh: it does not begin with mesh3d. Save it with Mesh.Save as "
            ".vol or .vol.gz, or convert it to Gmsh's format."
        )
    if not present.get("points"):
        raise text.cut_off("before its points")
    if not end:
        log.warning("The Netgen file has no endmesh. If names are missing, it was cut off.")
    if "curvedelements" in present:
        log.warning(
            "The curvature that Netgen's Curve() stores is not read, so the cells are straight. "
            "For curved cells, call SecondOrder() on Netgen's mesh before saving it."
        )

    dim = int(present.get("dimension", [b"3"])[0])
    blocks, names = [], []
    for keyword, lines in sections:
        if keyword.startswith("surfaceelements"):  # surface, tag, two domains, count, nodes
            blocks += _elements(_records(keyword, lines), _SURFACE, tag_column=1, count_column=4)
        elif keyword == "volumeelements":  # tag, count, nodes
            blocks += _elements(_records(keyword, lines), _VOLUME, tag_column=0, count_column=1)
        elif keyword.startswith("edgesegments") and dim == 2:
            blocks.append(_segments(keyword, _table(keyword, lines)))
        elif keyword in ("bcnames", "materials"):
            names += _names(keyword, lines, dim - 1 if keyword == "bcnames" else dim)
    return Contents(_table("points", present["points"]), blocks, names)


def _lines(body: bytes) -> list[bytes]:
    stripped = (line.strip() for line in body.splitlines())
    return [line for line in stripped if line and not line.startswith(b"#")]


def _count(keyword: str, lines: list[bytes]) -> int:
    if not lines or not lines[0].isdigit():
        raise text.cut_off(f"in {keyword}")
    return int(lines[0])


def _records(keyword: str, lines: list[bytes]) -> Records:
    return Records.parse(lines[1:], _count(keyword, lines), f"in {keyword}")


def _table(keyword: str, lines: list[bytes]) -> NDArray[np.float64]:
    """Records of one length, each of which may run over several lines."""
    count = _count(keyword, lines)
    values = text.numbers(b"\n".join(lines[1:]), f"in {keyword}")
    if count == len(values) == 0:
        return np.empty((0, 7))
    if count == 0 or len(values) % count or (len(lines) - 1) % count or len(values) == 0:
        raise text.cut_off(f"in {keyword}")
    return values.reshape(count, -1)


def _elements(
    records: Records, kinds: dict[int, tuple[str, list[int]]], tag_column: int, count_column: int
) -> list[Block]:
    counts = integers(records.column(count_column))
    blocks = []
    for count in np.unique(counts).tolist():
        if count not in kinds:
            raise text.cut_off(records.where)
        shape, order = kinds[count]
        alike = records.select(counts == count)
        nodes = integers(alike.columns(count_column + 1, count)) - 1
        blocks.append(Block(shape, nodes[:, order], integers(alike.column(tag_column))))
    return blocks


def _segments(keyword: str, table: NDArray[np.float64]) -> Block:
    if keyword == "edgesegmentsgi3":  # nodes, four numbers of the geometry, the tag less one
        return Block("line", integers(table[:, :2]) - 1, integers(table[:, 6]) + 1)
    if keyword in ("edgesegments", "edgesegmentsgi", "edgesegmentsgi2"):  # tag, 0, nodes
        return Block("line", integers(table[:, 2:4]) - 1, integers(table[:, 0]))
    raise InputError(
        f"Netgen's section {keyword} is of a version that is not read. Convert the mesh with "
        'Export("mesh.msh", "Gmsh2 Format").'
    )


def _names(keyword: str, lines: list[bytes], dim: int) -> list[Name]:
    matches = [re.fullmatch(rb"(\d+)\s*(.*)", line) for line in lines[1:]]
    names = [Name(text.name(match[2]), dim, int(match[1])) for match in matches if match]
    if len(names) != _count(keyword, lines):
        raise text.cut_off(f"in {keyword}")
    return names
