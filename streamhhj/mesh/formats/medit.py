"""Medit's ASCII files, as MMG, FreeFEM, TetGen and Gmsh write them.

The format is a free sequence of keywords and numbers. meshio's parser depends on how they are
split into lines, reads version 1 in single precision, and knows no curved cells.
"""

import re

import numpy as np
from numpy.typing import NDArray

from streamhhj.errors import InputError
from streamhhj.mesh.formats import text, vtk_cells
from streamhhj.mesh.formats.contents import Contents
from streamhhj.progress import log

_ELEMENTS = {
    "edges": ("line", 2),
    "edgesp2": ("line", 3),
    "triangles": ("triangle", 3),
    "trianglesp2": ("triangle", 6),
    "tetrahedra": ("tetra", 4),
    "tetrahedrap2": ("tetra", 10),
    "quadrilaterals": ("quad", 4),
    "quadrilateralsq2": ("quad", 9),
    "hexahedra": ("hexahedron", 8),
    "hexaedra": ("hexahedron", 8),
    "hexahedraq2": ("hexahedron", 27),
    "prisms": ("wedge", 6),
    "pentahedra": ("wedge", 6),
    "pyramids": ("pyramid", 5),
}
_KEYWORD = re.compile(rb"(?<!\S)(?!(?:nan|inf|infinity)\b)([a-z][a-z0-9]+)", re.IGNORECASE)


def parse(data: bytes) -> Contents:
    """Read the vertices and elements. The reference number of a facet is its tag."""
    _, *parts = _KEYWORD.split(re.sub(rb"#[^\r\n]*", b"", data))
    keywords = [keyword.decode().lower() for keyword in parts[::2]]
    sections = list(zip(keywords, parts[1::2], strict=True))
    if "meshversionformatted" not in keywords:
        raise InputError(
            "This is not a Medit mesh: it has no MeshVersionFormatted. Export the mesh as Medit, "
            "Gmsh or XDMF."
        )
    dim, points, blocks = 3, None, []
    for keyword, body in sections:
        if keyword == "dimension":
            if body.strip() not in (b"2", b"3"):
                raise text.cut_off("in Dimension, which must be 2 or 3")
            dim = int(body)
        elif keyword == "vertices":
            points = _table(keyword, body, dim + 1)[:, :dim]
        elif keyword in _ELEMENTS:
            shape, width = _ELEMENTS[keyword]
            table = _table(keyword, body, width + 1)
            if len(table):
                blocks.append(vtk_cells.block(shape, table[:, :-1] - 1, table[:, -1]))
        elif re.fullmatch(r"(triangles|tetrahedra)p(\d|2ordering)", keyword):
            raise InputError(
                "Medit cells are read up to order 2, in the standard order of nodes. Save the "
                "mesh in Gmsh's format."
            )
    # Some writers omit End. The counts then reveal any cut but one between sections or digits.
    if "end" not in keywords and (len(blocks) < 2 or not data[-1:].isspace()):
        log.warning("The Medit file has no End. If tags are missing or wrong, it was cut off.")
    return Contents(points, blocks)


def _table(keyword: str, body: bytes, width: int) -> NDArray[np.float64]:
    where = f"in {keyword.capitalize()}"
    values = text.numbers(body, where)
    if len(values) == 0 or len(values) != 1 + values[0] * width:
        raise text.cut_off(where)
    return values[1:].reshape(-1, width)
