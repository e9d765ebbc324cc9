"""The report of `streamhhj inspect`: what one must know of a mesh to write a case for it."""

from collections.abc import Iterator, Sequence

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from streamhhj.mesh import entities, measures
from streamhhj.mesh.domain import Domain
from streamhhj.mesh.topology import betti_numbers
from streamhhj.parallel import total

POOR_QUALITY = 0.1
MOST_REGIONS = 100


def describe(domain: Domain) -> str:
    """Cells, size, quality, topology and groups. Collective; the same on every rank."""
    whole = measures.of_cells(domain.mesh)
    summary = [f"{label + ':':<12}{value}" for label, value in _summary(domain, whole)]
    regions = ["", *_cell_table(domain, whole)] if len(domain.cell_groups) > 1 else []
    return "\n".join([*summary, "", *_table(domain, whole), *_overlaps(domain), *regions])


def _summary(domain: Domain, whole: measures.Extent) -> Iterator[tuple[str, str]]:
    mesh = domain.mesh
    comm, dim = mesh.comm, mesh.topology.dim
    order = entities.geometry_element(mesh).degree
    curved = f", curved (order {order})" if order > 1 else ""
    yield "Cells", f"{whole.count} {('triangles', 'tetrahedra')[dim - 2]}{curved}"
    yield "Vertices", str(mesh.topology.index_map(0).size_global)
    yield "Extent", _bounds(whole, whole)
    if len(domain.translations):
        yield "Periods", ", ".join(map(entities.position, domain.translations))
    yield ("Area", "Volume")[dim - 2], f"{whole.measure:.6g}"

    corners = entities.cell_nodes(mesh)[:, : dim + 1]
    lengths, quality = measures.edge_lengths(corners), measures.quality(corners)
    shortest = comm.allreduce(lengths.min(initial=np.inf), op=MPI.MIN)
    longest = comm.allreduce(lengths.max(initial=0), op=MPI.MAX)
    worst = comm.allreduce(quality.min(initial=1), op=MPI.MIN)
    summed, poor = total(comm, [quality.sum(), np.sum(quality < POOR_QUALITY)])
    yield "Edges", f"{shortest:.4g} to {longest:.4g} long"
    yield "Quality", f"{worst:.3g} at worst, {summed / whole.count:.3g} on average (1 is regular)"
    if poor:
        _, place = entities.first_place(comm, corners[quality == worst].mean(axis=1))
        yield "Poor cells", f"{poor:.0f} below {POOR_QUALITY}, the worst at {place}"

    betti = betti_numbers(mesh)
    yield "Components", str(betti.components)
    yield ("Holes", "Handles")[dim - 2], str(betti.holes)
    if dim == 3:
        yield "Cavities", str(betti.cavities)


def _table(domain: Domain, whole: measures.Extent) -> Iterator[str]:
    """A row for each tag, and one for the boundary that has none."""
    mesh = domain.mesh
    boundary = entities.boundary_facets(mesh)
    measure = ("length", "area")[mesh.topology.dim - 2]
    table = [("tag", "name", "facets", "interior", measure, "centre", "extent")]

    def add(tag: str, name: str, facets: NDArray[np.int32]) -> None:
        part = measures.of_facets(mesh, facets)
        if part.count:
            interior = part.count - mesh.comm.allreduce(int(np.isin(facets, boundary).sum()))
            centre = entities.position(_tidy(part.centre, whole))
            sizes = str(part.count), str(interior), f"{part.measure:.6g}"
            table.append((tag, name, *sizes, centre, _bounds(part, whole)))

    untagged = boundary
    for tag, facets in sorted(domain.groups.items()):
        names = [name for name, tags in domain.names.items() if tag in tags]
        add(str(tag), ", ".join(names) or "-", facets)
        untagged = np.setdiff1d(untagged, facets)
    add("-", "(no tag)", untagged)
    yield from _aligned(table, "><>>><<")


def _cell_table(domain: Domain, whole: measures.Extent) -> Iterator[str]:
    """A row for each tag of the cells."""
    measure = ("area", "volume")[domain.mesh.topology.dim - 2]
    table = [("tag", "region", "cells", measure, "centre", "extent")]
    for tag in sorted(domain.cell_groups)[:MOST_REGIONS]:
        part = measures.of_cells(domain.mesh, domain.cell_groups[tag])
        name = ", ".join(name for name, tags in domain.cell_names.items() if tag in tags) or "-"
        centre = entities.position(_tidy(part.centre, whole))
        sizes = str(part.count), f"{part.measure:.6g}"
        table.append((str(tag), name, *sizes, centre, _bounds(part, whole)))
    yield from _aligned(table, "><>><<")
    if (hidden := len(domain.cell_groups) - MOST_REGIONS) > 0:
        yield f"... and {hidden} more tags of cells"


def _aligned(table: Sequence[Sequence[str]], alignments: str) -> Iterator[str]:
    """The rows, with a format's "<" or ">" for each column."""
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for row in table:
        cells = zip(row, alignments, widths, strict=True)
        yield "  ".join(f"{text:{align}{width}}" for text, align, width in cells).rstrip()


def _overlaps(domain: Domain) -> Iterator[str]:
    mesh, tags = domain.mesh, sorted(domain.groups)
    count = entities.owned(mesh, mesh.topology.dim - 1)
    groups = [domain.groups[tag][domain.groups[tag] < count] for tag in tags]
    memberships = np.bincount(np.concatenate([np.empty(0, dtype=np.int32), *groups]))
    repeated = np.flatnonzero(memberships > 1)
    member = np.zeros((len(tags), len(repeated)))
    for row, group in enumerate(groups):
        member[row] = np.isin(repeated, group)
    shared = np.triu(total(mesh.comm, member @ member.T), 1)  # (tags, tags)
    for first, second in np.argwhere(shared):
        yield f"Tags {tags[first]} and {tags[second]} share {shared[first, second]:.0f} facet(s)."


def _tidy(point: NDArray[np.float64], whole: measures.Extent) -> NDArray[np.float64]:
    """Show round-off as zero."""
    return np.where(np.abs(point) < 1e-10 * (whole.high - whole.low).max(), 0.0, point)


def _bounds(part: measures.Extent, whole: measures.Extent) -> str:
    ends = [[f"{value:.6g}" for value in _tidy(end, whole)] for end in (part.low, part.high)]
    return ", ".join(
        f"{axis} = {low}" if low == high else f"{axis} {low} to {high}"
        for axis, low, high in zip("xyz", *ends, strict=False)
    )
