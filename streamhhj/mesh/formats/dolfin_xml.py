"""The XML meshes and mesh functions of legacy DOLFIN. meshio reads no markers of facets."""

import io
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from streamhhj.errors import InputError
from streamhhj.mesh import entities
from streamhhj.mesh.formats import text
from streamhhj.mesh.formats.contents import (
    SIMPLICES,
    Block,
    Contents,
    integers,
    is_marked,
    other_shape,
    positions_of,
)
from streamhhj.progress import log

# The attributes that are read of each kind of record.
_RECORDS = {
    "vertex": ("index", "x", "y", "z"),
    "triangle": ("index", "v0", "v1", "v2"),
    "tetrahedron": ("index", "v0", "v1", "v2", "v3"),
    "entity": ("index", "value"),
    "value": ("cell_index", "local_entity", "value"),
}
_LISTS = ("vertices", "cells", "mesh_function", "meshfunction", "mesh_value_collection")


@dataclass
class _List:
    """An element whose children are records."""

    tag: str
    attributes: dict[str, str]
    words: defaultdict[str, list[str]] = field(default_factory=lambda: defaultdict(list))

    def table(self, kind: str) -> NDArray[np.float64]:
        """The records of one kind: (records, attributes)."""
        where = f"in <{self.tag}>"
        values = text.numbers(" ".join(self.words[kind]).encode(), where)
        width = len(_RECORDS[kind])
        if len(values) != width * int(self.attributes.get("size", len(self.words[kind]) // width)):
            raise text.cut_off(where)
        return values.reshape(-1, width)


def read(path: Path, cells: NDArray[np.int64] | None = None) -> Contents:
    """Read a mesh with the markers in it, or markers on the given cells: (cells, vertices)."""
    lists = _lists(path)
    by_tag = {each.tag: each for each in lists}
    points, blocks = None, []
    if "vertices" in by_tag and "cells" in by_tag:
        kind = next(iter(by_tag["cells"].words), "triangle")
        if kind not in ("triangle", "tetrahedron"):
            shapes = {"interval": "line", "quadrilateral": "quad"}
            return Contents(None, [other_shape(shapes.get(kind, kind))])
        vertices, table = by_tag["vertices"].table("vertex"), integers(by_tag["cells"].table(kind))
        points = vertices[np.argsort(vertices[:, 0]), 1:]
        cells = positions_of(table[np.argsort(table[:, 0]), 1:], np.sort(integers(vertices[:, 0])))
        blocks.append(Block(SIMPLICES[cells.shape[1] - 1], cells))
    if cells is None:
        raise InputError("The file has no mesh. If it holds only markers, give it as tags_file.")

    facet_dim = cells.shape[1] - 2
    for markers in lists:
        if markers.attributes.get("dim") == str(facet_dim) and markers.words:
            blocks.append(_facets(markers, cells))
        elif markers.attributes.get("dim") == str(facet_dim + 1):
            blocks += _marked_cells(markers, cells)
    return Contents(points, blocks)


def _lists(path: Path) -> list[_List]:
    lists: list[_List] = []
    data = io.StringIO(text.without_declaration(text.load(path)).decode(errors="replace"))
    open_elements: list[ElementTree.Element] = []
    try:
        for event, element in ElementTree.iterparse(data, events=("start", "end")):
            tag = element.tag.rpartition("}")[2]
            if event == "end":
                open_elements.pop()
                if open_elements:
                    open_elements[-1].remove(element)  # so that no tree builds up
                continue
            if not open_elements and tag != "dolfin":
                raise InputError(
                    f"This is not a DOLFIN XML file: it begins with <{tag}>. Convert the mesh to "
                    "Gmsh's format, XDMF or VTU."
                )
            if tag in _LISTS:
                lists.append(_List(tag, dict(element.attrib)))
            elif tag == "data_entry":
                log.warning(f"The <data> entry {element.get('name')!r} of {path.name} is not read.")
            elif lists and open_elements[-1].tag.endswith(lists[-1].tag):
                words = [
                    element.get(key, "0" if key == "z" else "?") for key in _RECORDS.get(tag, ())
                ]
                lists[-1].words[tag] += words
            open_elements.append(element)
    except ElementTree.ParseError as error:
        raise text.cut_off(f"in its XML ({error})") from error
    return lists


def _marked_cells(markers: _List, cells: NDArray[np.int64]) -> list[Block]:
    """The cells with their markers; nothing if those are a field, or are of another mesh."""
    if not markers.words:
        return []
    table = markers.table("value" if "value" in markers.words else "entity")
    table = table[is_marked(table[:, -1])]
    numbers, tags = table[:, 0], table[:, -1]
    if np.any(table != np.rint(table)) or np.any((numbers < 0) | (numbers >= len(cells))):
        return []
    shape = SIMPLICES[cells.shape[1] - 1]
    return [Block(shape, cells[integers(numbers)], integers(tags), listed_again=True)]


def _facets(markers: _List, cells: NDArray[np.int64]) -> Block:
    """The marked facets. DOLFIN sorts each cell's vertices, and side i is opposite vertex i."""
    dim = cells.shape[1] - 1
    sides = np.sort(cells, axis=1)[:, entities.facet_corners(dim)]  # (cells, sides, vertices)
    if "value" in markers.words:
        table = markers.table("value")
        cell, side = integers(table[:, :2]).T
        if np.any((cell < 0) | (cell >= len(cells)) | (side < 0) | (side > dim)):
            raise _other_mesh()
        facets, tags = sides[cell, side], table[:, 2]
    else:
        table = markers.table("entity")
        tags = table[np.argsort(table[:, 0]), 1]
        facets = _numbered_facets(sides.reshape(-1, dim), tags)
    marked = is_marked(tags)
    return Block(SIMPLICES[dim - 1], facets[marked], integers(tags[marked]))


def _numbered_facets(sides: NDArray[np.int64], tags: NDArray) -> NDArray[np.int64]:
    """The facets in the order in which DOLFIN numbered them, which the file does not record.

    Late versions sort the facets by their vertices, and early ones number them as the cells first
    reach them. In the right order, the tags set the boundary apart from the interior.
    """
    by_vertices, first, counts = np.unique(sides, axis=0, return_index=True, return_counts=True)
    if len(by_vertices) != len(tags):
        raise _other_mesh()
    if np.all(tags == tags[0]):
        return by_vertices

    def misfit(order: NDArray[np.int64]) -> float:
        """The share of marked facets inside: 0 if only the boundary is marked, near 1 by chance."""
        interior = counts[order] == 2
        if not interior.any():
            return 0.0
        inner_values, inner_frequencies = np.unique(tags[interior], return_counts=True)
        marked = tags != inner_values[inner_frequencies.argmax()]
        return float(np.mean(interior[marked]) / np.mean(interior))

    orders = [np.arange(len(tags)), np.argsort(first)]
    best, other = sorted(orders, key=misfit)
    agree = np.array_equal(tags[np.argsort(best)], tags[np.argsort(other)])
    if not agree and misfit(best) >= 0.7 * misfit(other):
        raise InputError(
            "The markers are listed by DOLFIN's own numbers of the facets, and no numbering that "
            "it is known to use puts them on the boundary. Check that they belong to this mesh, or "
            "convert them with DOLFIN: XDMFFile('facets.xdmf').write(markers)."
        )
    return by_vertices[best]


def _other_mesh() -> InputError:
    return InputError("The markers belong to another mesh. Give the file that goes with this one.")
