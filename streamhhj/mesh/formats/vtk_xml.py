"""VTK's XML files: unstructured grids and surfaces, in one piece or many.

meshio keeps only the last piece and reads no surfaces, and VTK itself is too large to require.
"""

from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from streamhhj.errors import InputError
from streamhhj.mesh.formats import pieces, tags, text, vtk_cells
from streamhhj.mesh.formats.contents import Block, Contents, integers
from streamhhj.mesh.formats.vtk_arrays import VtkFile

# The lists of a surface, in the order in which its cells are numbered.
_SURFACE_LISTS = {
    "Verts": vtk_cells.POLY_VERTEX,
    "Lines": vtk_cells.POLY_LINE,
    "Polys": vtk_cells.POLYGON,
    "Strips": vtk_cells.TRIANGLE_STRIP,
}
_DUPLICATE_CELL = 1  # a bit of vtkGhostType


def read(path: Path, *, facet_dim: int | None = None) -> Contents:
    """Read all the pieces, in this file or in those that it lists, and join them."""
    files = list(_files(path))
    parts = [(file, piece) for file in files for piece in file.root.findall("*/Piece")]
    parts = [(file, piece) for file, piece in parts if int(piece.get("NumberOfPoints", 0))]
    cells = [_cells(file, piece) for file, piece in parts]
    if facet_dim is None:  # a piece may hold facets alone
        has_volume = any(block.shape == "tetra" for blocks, _ in cells for block, _ in blocks)
        facet_dim = 2 if has_volume else 1
    names = [name for file in files for name in tags.names_in_fields(_fields(file))]
    contents = [
        Contents(_points(file, piece), tags.attach(blocks, arrays, facet_dim), names)
        for (file, piece), (blocks, arrays) in zip(parts, cells, strict=True)
    ]
    return pieces.join(contents, facet_dim + 1)


def _files(path: Path) -> Iterator[VtkFile]:
    file = VtkFile(path)
    if file.root.get("type") not in ("PUnstructuredGrid", "PPolyData"):
        yield _with_cells(file)
        return
    for piece in file.root.findall("*/Piece[@Source]"):
        source = text.beside(path, piece.attrib["Source"])
        try:
            yield _with_cells(VtkFile(source))
        except InputError as error:
            raise InputError(f"{source.name}: {error}") from error


def _with_cells(file: VtkFile) -> VtkFile:
    kind = file.root.get("type", file.root.tag)
    if kind not in ("UnstructuredGrid", "PolyData"):
        raise InputError(
            f"The file holds a {kind}, not an unstructured grid. Convert it: in ParaView, apply "
            "Merge Blocks and Tetrahedralize, and save as .vtu."
        )
    return file


def _points(file: VtkFile, piece: Element) -> NDArray[np.float64]:
    array = _required(piece, "Points/DataArray")
    values, width = file.values(array), int(array.get("NumberOfComponents") or 3)
    if len(values) != width * int(piece.attrib["NumberOfPoints"]):
        raise text.cut_off("in its points")
    return values.reshape(-1, width).astype(np.float64)


def _cells(
    file: VtkFile, piece: Element
) -> tuple[list[tuple[Block, NDArray[np.int64]]], dict[str, NDArray]]:
    """The blocks of a piece without its ghosts, and its scalar arrays, for `tags.attach`."""
    is_surface = file.root.get("type") == "PolyData"
    blocks, total = [], 0
    for name in _SURFACE_LISTS if is_surface else ["Cells"]:
        count = int(piece.get(f"NumberOf{name}", 0))
        if count == 0:
            continue
        ends = _list(file, piece, name, "offsets")
        if is_surface:
            kinds = np.full(count, _SURFACE_LISTS[name])
        else:
            kinds = _list(file, piece, name, "types")
        if len(ends) == count + 1 and ends[0] == 0:  # as VTK holds them in memory
            ends = ends[1:]
        if not len(ends) == len(kinds) == count:
            raise text.cut_off("in its list of cells")
        sizes, connectivity = np.diff(ends, prepend=0), _list(file, piece, name, "connectivity")
        for block, positions in vtk_cells.split(kinds, ends - sizes, sizes, connectivity):
            blocks.append((block, total + positions))
        total += count

    arrays = {}
    for array in piece.findall("CellData/DataArray"):
        if _is_numeric(array) and int(array.get("NumberOfComponents") or 1) == 1:
            arrays[array.get("Name", "")] = file.values(array)
    if any(len(values) != total for values in arrays.values()):
        raise text.cut_off("in its cell data, which is not one value for each cell")

    is_ghost = np.zeros(total, dtype=bool)
    if "vtkGhostType" in arrays:
        is_ghost |= integers(arrays["vtkGhostType"]) & _DUPLICATE_CELL > 0
    if "vtkGhostLevels" in arrays:
        is_ghost |= arrays["vtkGhostLevels"] > 0
    owned = []
    for block, positions in blocks:
        keep = ~is_ghost[positions]
        owned.append((Block(block.shape, block.nodes[keep]), positions[keep]))
    return owned, arrays


def _list(file: VtkFile, piece: Element, parent: str, name: str) -> NDArray[np.int64]:
    return integers(file.values(_required(piece, f"{parent}/DataArray[@Name='{name}']")))


def _fields(file: VtkFile) -> dict[str, NDArray]:
    """The integer arrays that belong to the whole file."""
    arrays = file.root.findall("*/FieldData/DataArray")
    whole = [array for array in arrays if "Int" in array.get("type", "")]
    return {array.get("Name", ""): integers(file.values(array)) for array in whole}


def _is_numeric(array: Element) -> bool:
    return array.get("type", "").startswith(("Int", "UInt", "Float"))


def _required(piece: Element, path: str) -> Element:
    element = piece.find(path)
    if element is None:
        raise text.cut_off(f"where a piece has no {path}")
    return element
