"""XDMF files, of which each rank reads a part.

The arrays are read with h5py: DOLFINx's HDF5 may lack gzip, which meshio uses by default, and
its reader needs the names of the grids.
"""

import re
from collections.abc import Callable
from pathlib import Path, PureWindowsPath
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import h5py
import numpy as np
from numpy.typing import NDArray

from streamhhj.errors import InputError
from streamhhj.mesh.formats import text
from streamhhj.mesh.formats.contents import SIMPLICES, Block, Contents, tag_array, vtk_block
from streamhhj.progress import log

type Part = Callable[[int], slice]  # from the length of an array to the rows to read

_SHAPES = {
    "polyvertex": ("vertex", 1),
    "polyline": ("line", 2),
    "edge": ("line", 3),
    "triangle": ("triangle", 3),
    "tri": ("triangle", 6),
    "tetrahedron": ("tetra", 4),
    "tet": ("tetra", 10),
    "quadrilateral": ("quad", 4),
    "hex": ("hexahedron", 8),
}


def is_mixed(path: Path) -> bool:
    """Whether elements of several shapes share an array, which then cannot be split evenly."""
    return any(_shape(grid)[0] == "mixed" for grid in _grids(path))


def read(path: Path, part: Part, *, facet_dim: int | None = None) -> Contents:
    """Read the first mesh and the tags on its facets; with `facet_dim`, the tags alone."""
    grids = _grids(path)
    others = [_shape(grid)[0] for grid in grids if _shape(grid)[0] not in SIMPLICES]
    if others:
        return Contents(None, [Block(shape, np.empty((0, 0), dtype=np.int64)) for shape in others])

    def of_dimension(dim: int) -> list[Element]:
        return [grid for grid in grids if _shape(grid)[0] == SIMPLICES[dim]]

    blocks, meshes = [], []
    if facet_dim is None:
        dim = max(SIMPLICES.index(_shape(grid)[0]) for grid in grids)
        facet_dim = max(dim - 1, 0)
        meshes = [grid for grid in of_dimension(dim) if _geometry(grid) is not None]
        if len({_source(grid) for grid in meshes}) > 1:
            log.warning(f"{path.name} has several meshes. The first is read.")
        meshes = (meshes or of_dimension(dim))[:1]
        blocks.append(vtk_block(SIMPLICES[dim], _nodes(path, meshes[0], part)))

    points = None
    for grid in meshes + of_dimension(facet_dim):
        if (item := _geometry(grid)) is None:
            continue
        kind = _attribute(grid.find("Geometry"), "GeometryType", "Type") or "xyz"
        if kind not in ("xy", "xyz"):
            raise InputError(f"XDMF geometry of type {kind.upper()} is not read. Use XY or XYZ.")
        own = _array(path, item, len(kind), part).astype(np.float64)
        if points is None:
            points = own
        elif not np.array_equal(points[:, :2], own[:, :2], equal_nan=True):
            raise InputError(
                "The grids in the file have different points. Write the tags to a file of their "
                "own, and give that as tags_file."
            )
    for grid in of_dimension(facet_dim):
        blocks += _tagged(path, grid, part)
    return Contents(points, blocks)


def _grids(path: Path) -> list[Element]:
    """The grids that have a topology of their own. Includes are never followed."""
    data = re.sub(rb"^\s*<\?xml[^>]*\?>", b"", text.load(path))
    try:
        root = ElementTree.fromstring(data.decode(errors="replace"))
    except ElementTree.ParseError as error:
        raise text.cut_off(f"in its XML ({error})") from error
    grids = [grid for grid in root.iter("Grid") if grid.find("Topology/DataItem") is not None]
    if not grids:
        raise InputError("The file has no grid of cells. Export the mesh as unstructured XDMF.")
    return grids


def _attribute(element: Element | None, *names: str) -> str:
    """An attribute that has several spellings, in lower case."""
    present = {} if element is None else element.attrib
    return next((present[name].lower() for name in names if name in present), "")


def _shape(grid: Element) -> tuple[str, int]:
    """The shape of the grid's elements, and their number of nodes."""
    topology = grid.find("Topology")
    name, _, nodes = _attribute(topology, "TopologyType", "Type").partition("_")
    shape, usual = _SHAPES.get(name, (name, 0))
    return shape, int(_attribute(topology, "NodesPerElement") or nodes or usual)


def _source(grid: Element) -> str:
    return grid.findtext("Topology/DataItem", "").strip()


def _geometry(grid: Element) -> Element | None:
    """The grid's own points, unless it refers to those of another."""
    item = grid.find("Geometry/DataItem")
    return None if item is None or "Reference" in item.attrib else item


def _nodes(path: Path, grid: Element, part: Part) -> NDArray:
    (item, *_) = grid.findall("Topology/DataItem")
    first = int(_attribute(grid.find("Topology"), "BaseOffset") or 0)
    return _array(path, item, _shape(grid)[1], part) - first


def _tagged(path: Path, grid: Element, part: Part) -> list[Block]:
    items = {
        attribute.get("Name", ""): item
        for attribute in grid.findall("Attribute")
        if _attribute(attribute, "Center") == "cell"
        and _attribute(attribute, "AttributeType", "Type") in ("", "scalar")
        and (item := attribute.find("DataItem")) is not None
    }
    name = tag_array(list(items))
    if name is None:
        return []
    nodes, tags = _nodes(path, grid, part), _array(path, items[name], 1, part).ravel()
    if len(nodes) != len(tags):
        raise text.cut_off("in its tags, which are not one for each facet")
    # Legacy DOLFIN gives unmarked facets the largest unsigned integer.
    marked = ~(tags >= 2**31) & ~((tags == 0) & (name == "gmsh:physical"))
    return [vtk_block(_shape(grid)[0], nodes[marked], tags[marked])]


def _array(path: Path, item: Element, width: int, part: Part) -> NDArray:
    """Some rows of the array that a DataItem holds or points to."""
    storage, content = _attribute(item, "Format") or "xml", (item.text or "").strip()
    size = int(np.prod([int(length) for length in item.get("Dimensions", "").split()]))

    def some_rows(values: NDArray | h5py.Dataset) -> NDArray:
        if values.size != size or size % width:
            raise text.cut_off(f"where it declares an array of {size} numbers")
        rows = part(size // width)
        if values.ndim == 1:
            rows = slice(rows.start * width, rows.stop * width)
        elif values.shape[0] != size // width:
            raise text.cut_off(f"where it declares rows of {width} numbers")
        return np.array(values[rows]).reshape(-1, width)

    if storage == "xml":
        return some_rows(text.numbers(content.encode(), "in a DataItem"))
    if storage == "binary":
        kind = {"int": "i", "uint": "u"}.get(_attribute(item, "DataType", "NumberType"), "f")
        order = {"big": ">", "little": "<"}.get(_attribute(item, "Endian"), "=")
        dtype, start = order + kind + item.get("Precision", "4"), int(item.get("Seek", 0))
        return some_rows(np.memmap(_beside(path, content), dtype, "r", start)[:size])
    name, _, dataset = content.rpartition(":")
    file = _beside(path, name)
    try:
        with h5py.File(file, "r", locking=False) as arrays:
            return some_rows(arrays[dataset])
    except (OSError, KeyError) as error:
        raise text.cut_off(f"in {file.name}, at {dataset} ({error})") from error


def _beside(path: Path, name: str) -> Path:
    """A data file, where the XDMF file says or, if both were moved, next to it."""
    for file in (path.parent / name, path.parent / PureWindowsPath(name).name):
        if file.is_file():
            return file
    raise InputError(f"Its data file {name} is missing. Copy that into {path.parent} too.")
