"""Gmsh's MSH files, versions 2 and 4, ASCII and binary.

Gmsh itself would run an unknown file as a script, and needs graphics libraries. meshio keeps one
tag of a facet that has two, fails on files saved with SaveAll, and leaves the nodes of cubic
cells in Gmsh's order. Hence this parser.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from streamhhj.errors import InputError
from streamhhj.mesh import rows
from streamhhj.mesh.formats import gmsh_elements, text
from streamhhj.mesh.formats.contents import (
    SIMPLICES,
    Block,
    Contents,
    Name,
    positions_of,
    refuse_other_shapes,
)
from streamhhj.mesh.formats.gmsh_sections import GmshSection, split
from streamhhj.progress import log

type Physicals = dict[tuple[int, int], list[int]]  # (dimension, entity) -> physical tags
type Nodes = tuple[NDArray[np.int64], NDArray[np.float64]]  # numbers, coordinates


@dataclass(frozen=True)
class _Elements:
    """Elements by their node numbers, listed once for each physical tag. Tag 0 means none."""

    kind: int
    nodes: NDArray[np.int64]
    tags: NDArray[np.int64]


def parse(data: bytes, *, has_cells: bool = True) -> Contents:
    """Read the nodes, the elements, and the physical groups with their names.

    In a file that is read for its tags alone, no elements are taken for cells.
    """
    version, sections = split(data)
    names: list[Name] = []
    physicals: Physicals = {}
    nodes: list[Nodes] = []
    elements: list[_Elements] = []
    seen: dict[str, bytes] = {}
    for section in sections:
        if section.name == "MeshFormat" and "Elements" in seen:
            _check_appended(sections, seen)
            break
        seen[section.name] = section.body
        match section.name:
            case "PhysicalNames":
                names += _names(section)
                continue
            case "Entities" | "PartitionedEntities" if version >= 4:
                physicals |= _entities(section, version)
            case "Nodes":
                nodes += _nodes_4(section, version) if version >= 4 else [_nodes_2(section)]
            case "ParametricNodes":
                nodes += _parametric_nodes_2(section)
            case "Elements" if version >= 4:
                elements += _elements_4(section, version, physicals)
            case "Elements":
                elements += _elements_2(section)
            case _:
                continue
        section.finish()
    if "Elements" not in seen or (elements and not nodes):
        raise InputError(
            "The file lacks its $Nodes or $Elements: it is cut off, or was saved before meshing. "
            "Export it again."
        )

    numbers = np.concatenate([np.empty(0, dtype=np.int64), *(part[0] for part in nodes)])
    points = np.vstack([np.empty((0, 3)), *(part[1] for part in nodes)])
    blocks = _blocks(elements, numbers)
    dim = max([2, *(SIMPLICES.index(block.shape) for block in blocks)])
    cell_shape = SIMPLICES[dim] if has_cells else None
    cells = [_cells(block) for block in blocks if block.shape == cell_shape]
    tagged = [replace(_tagged(block), listed_again=block.shape == cell_shape) for block in blocks]
    blocks = [replace(block, tags=None) for block in cells] + tagged
    if has_cells and dim == 2 and any(entity_dim == 3 for entity_dim, _ in physicals):
        log.warning("The model has a volume, but the file has no tetrahedra.")
    if names and not any(part.tags.any() for part in elements):
        log.warning(
            "The file names physical groups, but no element is in one. Version 2.2 loses them "
            "with Mesh.SaveAll: save as version 4.1, or without SaveAll."
        )
    return Contents(points, blocks, names)


def _check_appended(sections: Iterator[GmshSection], first: dict[str, bytes]) -> None:
    """After a second header, results may come with a copy of the mesh. Warn of any other mesh."""
    nodes = first.get("Nodes", b"")
    with suppress(InputError):  # results that are cut off do no harm
        for section in sections:
            if section.name != "Nodes" or section.body == nodes:
                continue
            if section.body.split() != nodes.split():
                log.warning(
                    "The file has several meshes, one after another. The first is read. To use "
                    "them all, merge their files in Gmsh."
                )
                return


def _names(section: GmshSection) -> Iterator[Name]:
    for line in [line for line in section.body.splitlines() if line.strip()][1:]:
        match = re.fullmatch(rb'\s*(\d)\s+-?(\d+)\s+"?(.*?)"?\s*', line)
        if match is None:
            raise section.damaged()
        yield Name(text.name(match[3]), int(match[1]), int(match[2]))


def _entities(section: GmshSection, version: float) -> Physicals:
    partitioned = section.name == "PartitionedEntities"
    if partitioned:
        section.one("size")
        section.take("int", 2 * section.one("size"))  # ghost entities
    physicals = {}
    for dim, count in enumerate(section.take("size", 4)):
        for _ in range(count):
            entity, parent_dim = section.one("int"), dim
            if partitioned:
                parent_dim = int(section.take("int", 2)[0])
                section.take("int", section.one("size"))
            section.take("real", 3 if dim == 0 and version > 4 else 6)  # bounding box
            tags = np.abs(section.take("int", section.one("size")))  # the sign is an orientation
            if dim > 0:
                section.take("int", section.one("size"))  # bounding entities
            # A cut between partitions inherits the tags of the region that it cuts.
            physicals[dim, entity] = sorted(set(tags.tolist())) if parent_dim == dim else []
    return physicals


def _block_headers(section: GmshSection, version: float) -> Iterator[tuple[int, int, int, int]]:
    """The dimension, entity, type and length of each block of version 4."""
    for _ in range(section.take("size", 4 if version > 4 else 2)[0]):
        first, second, kind = section.take("int", 3).tolist()
        dim, entity = (first, second) if version > 4 else (second, first)
        yield dim, entity, kind, section.one("size")


def _nodes_4(section: GmshSection, version: float) -> Iterator[Nodes]:
    for dim, _, parametric, count in _block_headers(section, version):
        coordinates = ("real", 3 + (dim if parametric else 0))
        if version > 4:
            numbers, x = section.take("size", count), section.records(count, coordinates)[0]
        else:
            numbers, x = section.records(count, ("int", 1), coordinates)
        yield numbers.ravel(), x[:, :3]


def _elements_4(section: GmshSection, version: float, physicals: Physicals) -> Iterator[_Elements]:
    for dim, entity, kind, count in _block_headers(section, version):
        width = 1 + gmsh_elements.describe(kind)[1]
        (table,) = section.records(count, ("size" if version > 4 else "int", width))
        for tag in physicals.get((dim, entity)) or [0]:
            yield _Elements(kind, table[:, 1:], np.full(count, tag))


def _nodes_2(section: GmshSection) -> Nodes:
    numbers, x = section.records(section.count(), ("int", 1), ("real", 3))
    return numbers.ravel(), x


def _parametric_nodes_2(section: GmshSection) -> Iterator[Nodes]:
    for _ in range(section.count()):
        number, x, entity = section.records(1, ("int", 1), ("real", 3), ("int", 2))
        section.take("real", int(entity[0, 0]) % 3)  # u on a curve; u and v on a surface
        yield number.ravel(), x


def _elements_2(section: GmshSection) -> Iterator[_Elements]:
    """Records differ in length, so they are taken in runs that share a type and count of tags.

    As text a record is (number, type, tags, *tags, *nodes). In binary, (type, records, tags)
    precedes some records (number, *tags, *nodes); Gmsh itself repeats it for every element.
    """
    left, values = section.count(), section.rest()
    while left > 0 and len(values) >= 3:
        if section.binary:
            kind, records, tag_count = values[:3].tolist()
            lead, same = 1, slice(0, 3)  # the numbers before the tags, and those that a run shares
        else:
            kind, tag_count = values[1:3].tolist()
            records, lead, same = 1, 0, slice(1, 3)
        width = lead + tag_count + gmsh_elements.describe(kind)[1]
        length = 3 + records * width
        if records < 0 or tag_count < 0 or length > len(values):
            raise section.damaged()
        whole_rows = len(values) // length
        run = _leading_run(values[: whole_rows * length].reshape(whole_rows, length), same)
        table = run[:, 3:].reshape(-1, width)[:, lead:]
        tags = np.abs(table[:, 0]) if tag_count else np.zeros(len(table), dtype=np.int64)
        yield _Elements(kind, table[:, tag_count:], tags)
        left, values = left - len(table), values[run.size :]
    if left != 0 or len(values):
        raise section.damaged()


def _leading_run(table: NDArray[np.int64], same: slice) -> NDArray[np.int64]:
    """The first rows that agree in the given columns, at a cost in proportion to their number."""
    length = 16
    while True:
        differs = (table[:length, same] != table[0, same]).any(axis=1)
        if differs.any():
            return table[: differs.argmax()]
        if length >= len(table):
            return table
        length *= 4


def _blocks(elements: list[_Elements], numbers: NDArray[np.int64]) -> list[Block]:
    """Join the elements of each type, and replace node numbers by positions."""
    blocks = []
    for kind in sorted({part.kind for part in elements if len(part.nodes)}):
        nodes = np.vstack([part.nodes for part in elements if part.kind == kind])
        tags = np.concatenate([part.tags for part in elements if part.kind == kind])
        shape = gmsh_elements.describe(kind)[0]
        positions = positions_of(nodes, numbers)
        blocks.append(Block(shape, gmsh_elements.reorder(shape, positions), tags))
    refuse_other_shapes(blocks)
    return blocks


def _tagged(block: Block) -> Block:
    assert block.tags is not None
    return block.select(block.tags != 0)


def _cells(block: Block) -> Block:
    """Keep one copy of a cell that is in several groups. True repeats stay, to be refused."""
    assert block.tags is not None
    if np.all(block.tags == block.tags[0]):
        return block
    if np.any(block.tags == 0):
        log.warning(
            f"{np.sum(block.tags == 0)} cells are in no physical group, while others are. All "
            "are taken as fluid; to leave them out, save without Mesh.SaveAll."
        )
    cell = rows.classify(np.sort(block.nodes[:, : SIMPLICES.index(block.shape) + 1], axis=1))
    first = np.unique(cell, return_index=True)[1]
    return block.select(block.tags == block.tags[first][cell])
