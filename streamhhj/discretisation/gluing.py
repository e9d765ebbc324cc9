"""Joining a periodic mesh's sides: one number for the vertices, ridges and facets that coincide.

Two cells see their common facet alike only if they sort its vertices alike. Sorting by position
does not depend on a translation, but for rounding. So the vertices of a periodic mesh are sorted by
integer positions, which differ between partners by exactly the translation. All is collective.
"""

from dataclasses import dataclass

import dolfinx
import numpy as np
from mpi4py import MPI

from streamhhj.discretisation.basis import Array, Indices
from streamhhj.discretisation.halo import Halo, halo_for, least
from streamhhj.mesh import entities
from streamhhj.mesh.partners import Partners


@dataclass(frozen=True)
class Glued:
    """Entities of one dimension, with those that coincide as one.

    Attributes:
        halo: The glued entities.
        of_native: The glued entity of each of DOLFINx's local ones.
        native: One of DOLFINx's local entities for each glued one.
    """

    halo: Halo
    of_native: Indices
    native: Indices


def sorting_keys(
    mesh: dolfinx.mesh.Mesh, vertices: Halo, partners: Partners, translations: Array
) -> Indices:
    """The integer positions of the local vertices: (vertices, dim)."""
    unit = 2.0**-50 * abs(np.array(entities.bounds(mesh))).max()
    keys: Indices = np.rint(entities.vertex_points(mesh) / unit).astype(np.int64)
    shifts = partners.steps @ np.rint(translations / unit).astype(np.int64)
    while True:
        before = keys.copy()
        theirs = partners.swap_at_vertices(keys[partners.vertices]) - shifts[:, None]
        np.minimum.at(keys, partners.vertices, theirs)
        keys = least(vertices, keys)
        if vertices.comm.allreduce(np.array_equal(keys, before), op=MPI.LAND):
            return keys


def glue(halo: Halo, partners: Partners, members: Indices) -> Glued:
    """Join the entities `members` (facets, ...) of each paired facet to those of its partner."""
    labels: Indices = halo.numbers  # in the end, the least number among those that coincide
    while True:
        before, labels = labels, labels.copy()
        np.minimum.at(labels, members, partners.swap(before[members]))
        labels = least(halo, labels)
        if halo.comm.allreduce(np.array_equal(labels, before), op=MPI.LAND):
            break

    is_kept = (labels == halo.numbers)[: halo.owned]
    owned = Halo(halo.comm, int(is_kept.sum()), np.zeros(0, dtype=int), np.zeros(0, dtype=int))
    leaders, leader = halo_for(halo, labels)
    numbers = leaders.extended(owned.first + np.cumsum(is_kept) - 1)[leader]
    glued, of_native = halo_for(owned, numbers)
    native = np.zeros(glued.size, dtype=np.int32)
    native[of_native] = np.arange(halo.size)
    return Glued(glued, of_native, native)
