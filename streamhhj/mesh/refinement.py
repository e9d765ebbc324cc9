"""Scaling and uniform refinement, which keep the tags and the curved geometry."""

from dataclasses import replace
from math import comb
from numbers import Integral, Real

import numpy as np
from mpi4py import MPI

from streamhhj.errors import InputError
from streamhhj.memory import memory_limit
from streamhhj.mesh import entities
from streamhhj.mesh.arrays import Arrays
from streamhhj.mesh.build import distribute
from streamhhj.mesh.domain import Domain
from streamhhj.mesh.subdivision import to_arrays
from streamhhj.parallel import together

# Facets are the most numerous entities, and a rank indexes them with 32 bits.
MAX_CELLS_PER_RANK = 2**31 // 16
# By dimension, a low estimate of the peak memory that a straight cell takes while it is built.
BYTES_PER_CELL = {2: 500, 3: 800}
BYTES_PER_CURVED_NODE = 40  # for each node of a cell beyond its vertices


def check_options(scale: float, refine: int) -> None:
    """Refuse a wrong `scale` or `refine` before any work is done."""
    if isinstance(scale, bool) or not isinstance(scale, Real) or not 0 < scale < np.inf:
        raise InputError(f"The mesh's scale must be a positive number, not {scale!r}.")
    if isinstance(refine, bool) or not isinstance(refine, Integral) or refine < 0:
        raise InputError(f"The mesh's refine must be a whole number, 0 or more, not {refine!r}.")


def check_size(comm: MPI.Comm, dim: int, cells: int, refine: int, order: int = 1) -> None:
    """Refuse a mesh that, once refined, is beyond DOLFINx's indices or the memory. Collective."""
    count = cells * 2 ** (dim * min(int(refine), 64))
    if count > MAX_CELLS_PER_RANK * comm.size:
        raise InputError(
            f"A mesh of {cells} cells with refine = {refine} has more than {MAX_CELLS_PER_RANK} "
            "cells on a rank, too many for 32-bit indices. Use fewer cells or more ranks."
        )
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)  # type: ignore[attr-defined]
    cells_on_node = count * node.size / comm.size
    node.Free()
    curved_nodes = comb(order + dim, dim) - (dim + 1)
    need = cells_on_node * (BYTES_PER_CELL[dim] + BYTES_PER_CURVED_NODE * curved_nodes)
    with together(comm):
        have = memory_limit()
        if need > have:
            origin = f" ({cells:,} with refine = {refine})" if refine else ""
            raise InputError(
                f"A mesh of {count:,} cells{origin} is too large: the mesh alone needs at least "
                f"{need / 1e9:,.1f} GB of memory on a node that has {have / 1e9:,.1f} GB. Use "
                "fewer cells, a lower refine or more nodes."
            )


def scaled(arrays: Arrays, scale: float) -> Arrays:
    """The mesh with all its coordinates multiplied by `scale`."""
    return replace(arrays, points=arrays.points * scale)


def refined(domain: Domain, levels: int) -> Domain:
    """Split each triangle into 4, or each tetrahedron into 8, `levels` times. Collective."""
    if levels == 0:
        return domain
    comm, dim = domain.mesh.comm, domain.mesh.topology.dim
    cells = domain.mesh.topology.index_map(dim).size_global
    check_size(comm, dim, cells, levels, entities.geometry_element(domain.mesh).degree)
    for _ in range(levels):
        cell_tags = domain.cell_groups, domain.cell_names
        children = to_arrays(domain.mesh, domain.groups, domain.names, *cell_tags, split=True)
        domain = replace(distribute(comm, children), enclosure=domain.enclosure)
    return domain
