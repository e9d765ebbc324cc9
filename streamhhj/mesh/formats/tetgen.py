"""The files of TetGen and Triangle, which share a name: .node, .ele, and .face, .edge or .poly."""

from itertools import combinations
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from streamhhj.errors import InputError
from streamhhj.mesh.formats import lines, text
from streamhhj.mesh.formats.contents import SIMPLICES, Block, Contents, integers, positions_of
from streamhhj.mesh.formats.lines import Records

_SHAPES = {(2, 3), (2, 6), (3, 4), (3, 10)}  # dimension, nodes of a cell


def read(path: Path) -> Contents:
    """Read the set of files that `path` is one of. The markers of facets, but 0, are the tags."""
    node_file, cell_file = _sibling(path, ".node"), _sibling(path, ".ele")
    if node_file is None or cell_file is None:
        raise InputError(
            f"Its {'.node' if cell_file else '.ele'} file is missing. Keep the files that TetGen "
            "or Triangle wrote in one folder; if this is their input, mesh it first."
        )
    (dim, *_), nodes = _section(node_file, _lines(node_file))
    (width, *_), cells = _section(cell_file, _lines(cell_file))
    if (dim, width) not in _SHAPES:
        raise InputError(
            f"{cell_file.name} has cells of {width} nodes in {dim}D, which are not triangles or "
            "tetrahedra of order 1 or 2. Mesh again with such cells."
        )
    numbers, points = integers(nodes.column(0)), nodes.columns(1, dim)
    cell_nodes = positions_of(integers(cells.columns(1, width)), numbers)
    if width == 10:
        cell_nodes = cell_nodes[:, _edge_order(points[cell_nodes[:1000]])]
    blocks = [Block(SIMPLICES[dim], cell_nodes, _regions(cells, width))]

    for ending in (".edge", ".poly") if dim == 2 else (".face",):
        facets = _marked_facets(_sibling(path, ending))
        if facets is not None:
            # Since version 1.5, TetGen lists the three nodes on the edges of a curved face.
            has_edge_nodes = width == 10 and facets.widths.min() >= 8
            tags = integers(facets.column(7 if has_edge_nodes else 1 + dim))
            vertices = positions_of(integers(facets.columns(1, dim)), numbers)
            blocks.append(Block(SIMPLICES[dim - 1], vertices[tags != 0], tags[tags != 0]))
            break
    return Contents(points, blocks)


def _sibling(path: Path, ending: str) -> Path | None:
    unpacked = path.with_suffix("") if path.suffix.lower() == ".gz" else path
    for suffix in (ending, ending.upper(), ending + ".gz"):
        if unpacked.with_suffix(suffix).is_file():
            return unpacked.with_suffix(suffix)
    return None


def _lines(file: Path) -> list[bytes]:
    return lines.significant(text.load(file).replace(b",", b" "), comment=b"#")


def _section(file: Path, content: list[bytes], is_last: bool = True) -> tuple[list[int], Records]:
    """The numbers that follow the count on the first line, and the records that it counts."""
    where = f"in {file.name}"
    if not content:
        raise text.cut_off(where)
    count, *header = integers(text.numbers(content[0], where)).tolist()
    records = Records.parse(content[1:] if is_last else content[1 : 1 + count], count, where)
    if len(np.unique(records.widths)) > 1:
        raise text.cut_off(where)
    return header or [0], records


def _marked_facets(file: Path | None) -> Records | None:
    """The facets in a file, if it exists and has markers."""
    if file is None:
        return None
    content = _lines(file)
    is_poly = ".poly" in file.name.lower()[-8:]
    if is_poly:  # vertices come before the segments, and holes after
        _, vertices = _section(file, content, is_last=False)
        content = content[1 + len(vertices) :]
    (has_markers, *_), facets = _section(file, content, is_last=not is_poly)
    return facets if has_markers and len(facets) else None


def _regions(cells: Records, width: int) -> NDArray[np.int64] | None:
    """The last attribute of each cell, if these are whole numbers."""
    if len(cells) == 0 or cells.widths[0] <= 1 + width:
        return None
    attribute = cells.column(cells.widths[0] - 1)
    return integers(attribute) if np.all(attribute == np.rint(attribute)) else None


def _edge_order(nodes: NDArray[np.float64]) -> list[int]:
    """Where DOLFINx's nodes are among those of some tetrahedra: (cells, 10, 3).

    The order differs between versions of TetGen, but each node is at the middle of its edge.
    """
    order = [0, 1, 2, 3]
    for edge in reversed(list(combinations(range(4), 2))):
        middles = nodes[:, list(edge)].mean(axis=1, keepdims=True)
        distances = np.linalg.norm(nodes[:, 4:] - middles, axis=2).sum(axis=0)
        order.append(4 + int(distances.argmin()))
    return order
