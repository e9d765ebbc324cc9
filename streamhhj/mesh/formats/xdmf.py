"""XDMF files, of which each rank can read a part."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from streamhhj.errors import InputError
from streamhhj.mesh.formats import pieces, tags, text, vtk_cells, xdmf_mixed
from streamhhj.mesh.formats.contents import SIMPLICES, Block, Contents, Name, other_shape
from streamhhj.mesh.formats.xdmf_items import CONVERT, INCLUDE, Part, XdmfFile, attribute
from streamhhj.progress import log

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


@dataclass(frozen=True)
class _Grid:
    """A grid that lists elements."""

    element: Element
    topology: Element
    geometry: Element | None  # None if it is in another file
    shape: str  # "mixed" if elements of several shapes share the list
    width: int  # the nodes of an element
    is_piece: bool  # of a spatial collection


def is_mixed(path: Path) -> bool:
    """Whether elements of several shapes share an array, which then cannot be split evenly."""
    file = XdmfFile(path)
    return any(_shape(topology)[0] == "mixed" for topology in file.root.iter("Topology"))


def read_grids(path: Path, part: Part, *, facet_dim: int | None = None) -> list[Contents]:
    """Some rows of each grid of cells or of tagged facets; with `facet_dim`, of the latter only."""
    grids, _ = _read(XdmfFile(path), part, facet_dim)
    return [contents for _, contents in grids]


def read(path: Path, *, facet_dim: int | None = None) -> Contents:
    """The whole file, with its grids joined."""
    file = XdmfFile(path)
    grids, dim = _read(file, lambda length: slice(0, length), facet_dim)
    parts = _without_other_meshes(grids, dim)
    points = next((each.points for each in parts if each.points is not None), None)
    if points is None or len(parts) == 1:
        blocks = [block for each in parts for block in each.blocks]
        return Contents(points, blocks, [name for each in parts for name in each.names])

    # Grids on one set of points are one piece, so that nodes that coincide stay apart.
    joined: dict[bytes, Contents] = {}
    for each in parts:
        own = points if each.points is None else each.points
        key = own.tobytes()
        joined[key] = (
            _extended(joined[key], each, dim) if key in joined else replace(each, points=own)
        )
    return pieces.join(list(joined.values()), dim)


def _read(
    file: XdmfFile, part: Part, facet_dim: int | None
) -> tuple[list[tuple[_Grid, Contents]], int]:
    """The grids that matter with what they hold, cells first, and the dimension of the mesh."""
    grids = list(_grids(file, file.root))
    if not grids:
        raise InputError(f"The file has no grid with a list of cells. {CONVERT}")
    others = [grid for grid in grids if grid.shape not in (*SIMPLICES, "mixed")]
    if others:
        return [(others[0], Contents(None, [other_shape(grid.shape) for grid in others]))], 3

    mixed = {grid: _mixed_blocks(file, grid, part) for grid in grids if grid.shape == "mixed"}
    shapes = {grid.shape for grid in grids}
    shapes |= {block.shape for blocks in mixed.values() for block, _ in blocks}
    own_dim = 3 if "tetra" in shapes else 2
    dim = own_dim if facet_dim is None else facet_dim + 1
    names = _names(file)

    held: list[tuple[_Grid, list[Block]]] = []
    for grid, blocks in mixed.items():
        held.append((grid, tags.attach(blocks, _mixed_arrays(file, grid, part), dim - 1)))
    if facet_dim is None:
        held += [(g, [_cells(file, g, part)]) for g in grids if g.shape == SIMPLICES[dim]]
    facet_grids = [grid for grid in grids if grid.shape == SIMPLICES[dim - 1]]
    if len(grids) > 1 and not any(_scalars(file, grid) for grid in facet_grids):
        for tag, grid in enumerate(facet_grids, start=1):  # each is a group, named as the grid is
            block = _block(file, grid, part)
            held.append((grid, [replace(block, tags=np.full(len(block.nodes), tag))]))
            names.append(Name(grid.element.get("Name", ""), dim - 1, tag))
    else:
        held += [(grid, _tagged(file, grid, part)) for grid in facet_grids]

    points: dict[Element | None, NDArray[np.float64]] = {}
    result = []
    for grid, held_blocks in held:
        if grid.geometry is not None and grid.geometry not in points:
            points[grid.geometry] = _points(file, grid.geometry, part)
        result.append((grid, Contents(points.get(grid.geometry), held_blocks, names)))
    return result, dim


def _grids(file: XdmfFile, parent: Element, is_piece: bool = False) -> Iterator[_Grid]:
    """The grids below an element that have a topology of their own. In time, the first step."""
    children = [child for child in parent if child.tag in ("Domain", "Grid")]
    if attribute(parent, "CollectionType") == "temporal":
        sources = {"".join(t.itertext()).strip() for t in parent.iterfind("Grid/Topology")}
        if len(sources) > 1:
            log.warning(f"{file.path.name} has a mesh for each time. The first is read.")
        children = children[:1]
    elif parent.tag == "Domain" or attribute(parent, "GridType") in ("collection", "tree"):
        is_piece = parent.tag == "Grid"
        for include in parent.findall(INCLUDE):
            if "href" in include.attrib:
                log.warning(f"{file.path.name} includes {include.get('href')}, which is not read.")
    for child in children:
        if child.tag == "Grid" and child.find("Topology") is not None:
            topology, geometry = file.child(child, "Topology"), file.child(child, "Geometry")
            if topology is not None and file.items(topology):
                geometry = geometry if file.items(geometry) else None
                yield _Grid(child, topology, geometry, *_shape(topology), is_piece)
            else:
                name = child.get("Name", "")
                log.warning(f"The grid {name!r} has no list of cells in the file, and is not read.")
        yield from _grids(file, child, is_piece)


def _shape(topology: Element) -> tuple[str, int]:
    """The shape of the elements, and their number of nodes."""
    name, _, nodes = attribute(topology, "TopologyType", "Type").partition("_")
    shape, usual = _SHAPES.get(name, (name, 0))
    width = int(attribute(topology, "NodesPerElement") or (nodes if nodes.isdigit() else usual))
    return "triangle" if (shape, width) == ("polygon", 3) else shape, width


def _base(grid: _Grid) -> int:
    """The number of the first point."""
    return int(attribute(grid.topology, "BaseOffset") or 0)


def _topology(file: XdmfFile, grid: _Grid, width: int, part: Part) -> NDArray:
    return file.array(file.items(grid.topology)[0], width, part)


def _block(file: XdmfFile, grid: _Grid, part: Part) -> Block:
    return vtk_cells.block(grid.shape, _topology(file, grid, grid.width, part) - _base(grid))


def _cells(file: XdmfFile, grid: _Grid, part: Part) -> Block:
    """With tags if an attribute can be those. Any other is a field, and does not matter here."""
    cells, items = _block(file, grid, part), _scalars(file, grid)
    name = tags.choose(list(items), warn=False)
    if name is None:
        return cells
    try:
        values = file.array(items[name], 1, part)[:, 0]
    except (InputError, OSError, KeyError, ValueError):
        return cells
    return tags.on_cells(cells, values) if len(values) == len(cells.nodes) else cells


def _mixed_blocks(file: XdmfFile, grid: _Grid, part: Part) -> list[tuple[Block, NDArray]]:
    return xdmf_mixed.split(_topology(file, grid, 1, part)[:, 0], _base(grid))


def _points(file: XdmfFile, geometry: Element, part: Part) -> NDArray[np.float64]:
    kind, items = attribute(geometry, "GeometryType", "Type") or "xyz", file.items(geometry)
    if kind in ("xy", "xyz"):
        return file.array(items[0], len(kind), part).astype(np.float64)
    if kind in ("x_y", "x_y_z"):
        return np.hstack([file.array(item, 1, part) for item in items]).astype(np.float64)
    raise InputError(f"XDMF geometry of type {kind.upper()} is not read. {CONVERT}")


def _scalars(file: XdmfFile, grid: _Grid) -> dict[str, Element]:
    """The DataItem of each attribute with one value on each element."""
    return {
        array.get("Name", ""): items[0]
        for array in grid.element.findall("Attribute")
        if attribute(array, "Center") == "cell"
        and attribute(array, "AttributeType", "Type") in ("", "scalar")
        and (items := file.items(array))
    }


def _mixed_arrays(file: XdmfFile, grid: _Grid, part: Part) -> dict[str, NDArray]:
    return {name: file.array(item, 1, part)[:, 0] for name, item in _scalars(file, grid).items()}


def _tagged(file: XdmfFile, grid: _Grid, part: Part) -> list[Block]:
    items = _scalars(file, grid)
    name = tags.choose(list(items))
    if name is None:
        return []
    facets, values = _block(file, grid, part), file.array(items[name], 1, part)[:, 0]
    if len(facets.nodes) != len(values):
        raise text.cut_off("in its tags, which are not one for each facet")
    return [tags.marked(facets, values, name)]


def _names(file: XdmfFile) -> list[Name]:
    """The names of Gmsh's groups, which some versions of meshio keep as XML within the XML."""
    names = []
    for information in file.root.iter("Information"):
        content = (information.text or "").strip()
        if content.startswith("<main>"):
            for entry in text.xml(content.encode()).iterfind("map[@key][@dim]"):
                dim, tag = int(entry.attrib["dim"]), int(entry.text or 0)
                names.append(Name(entry.attrib["key"], dim, tag))
    return names


def _without_other_meshes(grids: list[tuple[_Grid, Contents]], dim: int) -> list[Contents]:
    """Leave out a grid that covers the place of an earlier one with other points.

    Unless the two are pieces of a collection, it is another mesh of the same domain.
    """
    kept: list[Contents] = []
    solids: list[tuple[NDArray[np.float64], NDArray[np.float64]]] = []  # points, bounding box
    dropped: list[NDArray[np.float64]] = []
    for grid, contents in grids:
        points = contents.points
        if points is None or grid.is_piece or len(points) == 0:
            kept.append(contents)
        elif any(np.array_equal(points, each) for each in dropped):
            continue
        elif any(block.shape == SIMPLICES[dim] for block in contents.blocks):
            box = np.array([points[:, :dim].min(axis=0), points[:, :dim].max(axis=0)])
            if any(_overlap(box, other) and not np.array_equal(points, x) for x, other in solids):
                dropped.append(points)
                continue
            solids.append((points, box))
            kept.append(contents)
        else:
            kept.append(contents)
    if dropped:
        log.warning("The file has several meshes of one domain. The first is read.")
    return kept


def _overlap(box: NDArray[np.float64], other: NDArray[np.float64]) -> bool:
    """Whether two bounding boxes (2, dim) share over half of the larger."""
    common = np.minimum(box[1], other[1]) - np.maximum(box[0], other[0])
    larger = max(np.prod(box[1] - box[0]), np.prod(other[1] - other[0]))
    return bool(np.prod(np.maximum(common, 0)) > larger / 2)


def _extended(piece: Contents, grid: Contents, dim: int) -> Contents:
    """Add a grid on the same points. Its cells may be listed again, to carry their tags."""
    blocks = [(0, block) for block in piece.blocks] + [(1, block) for block in grid.blocks]
    cells = [(number, block) for number, block in blocks if block.shape == SIMPLICES[dim]]
    others = [block for _, block in blocks if block.shape != SIMPLICES[dim]]
    return replace(piece, blocks=(pieces.cells_once(cells, dim) if cells else []) + others)
