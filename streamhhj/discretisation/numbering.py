"""The vertices, ridges and facets of a rank's cells, listed in each cell's sorted order."""

import copy
import itertools
from typing import Self

import dolfinx
import numpy as np

from streamhhj.discretisation.basis import Array, Indices, Simplex
from streamhhj.discretisation.gluing import glue, sorting_keys
from streamhhj.discretisation.halo import Halo
from streamhhj.errors import InputError
from streamhhj.mesh import entities
from streamhhj.mesh.partners import Partners
from streamhhj.parallel import shared, together


class Numbering:
    """The owned cells of a mesh, and the entities that they refer to. Making it is collective.

    Attributes:
        corners: (cells, dim + 1, dim): the sorted vertices' positions.
        vertices, ridges, facets: For each cell, their numbers in `vertex_halo` and so on.
        frames: For each cell, the row of `orders` that sorts its native vertices.
        sharing: The number of cells at each facet.
        points: Each vertex's position. One on joined sides has several, of which this is one.
    """

    def __init__(
        self, mesh: dolfinx.mesh.Mesh, translations: Array, partners: Partners | None
    ) -> None:
        self.mesh, self.comm = mesh, shared(mesh.comm)
        self.dim = dim = mesh.topology.dim
        self.simplex = Simplex(dim)
        self.count = mesh.topology.index_map(dim).size_local
        self.global_count = mesh.topology.index_map(dim).size_global
        self._unglued: Self | None = None
        self.vertex_halo = self._halo(0)
        self.ridge_halo = self._halo(1) if dim == 3 else self.vertex_halo
        self.facet_halo = self._halo(dim - 1)

        native_corners = mesh.geometry.x[:, :dim][mesh.geometry.dofmaps[0][:, : dim + 1]]
        keys = native_corners
        if partners is not None:
            vertex_keys = sorting_keys(mesh, self.vertex_halo, partners, translations)
            keys = vertex_keys[entities.incidence(mesh, dim, 0)]
        order = np.lexsort(keys.transpose(2, 0, 1)[::-1])
        corners = np.take_along_axis(native_corners, order[:, :, None], axis=1)
        self.orders = np.array(list(itertools.permutations(range(dim + 1))))
        digits = (dim + 1) ** np.arange(dim, -1, -1)
        frames = np.searchsorted(self.orders @ digits, order @ digits)
        self.frames, self.corners = frames[: self.count], corners[: self.count]
        self._list_entities(frames, corners)

    @property
    def unglued(self) -> Self:
        """The same cells with no sides joined, whose entities have DOLFINx's numbers."""
        return self._unglued or self

    def _halo(self, dim: int) -> Halo:
        """DOLFINx's entities of that dimension."""
        self.mesh.topology.create_entities(dim)
        numbering = self.mesh.topology.index_map(dim)
        return Halo(self.comm, numbering.size_local, numbering.ghosts, numbering.owners)

    def _list_entities(self, frames: Indices, corners: Array) -> None:
        """From the frames and the sorted corners of all local cells, ghosts included."""
        dim, simplex = self.dim, self.simplex

        def in_sorted_order(entity_dim: int, orders: Indices) -> Indices:
            native = entities.incidence(self.mesh, dim, entity_dim)
            return np.take_along_axis(native, orders[frames], axis=1)

        native_ridges = simplex.ridges.tolist()
        ridge_orders = [
            [native_ridges.index(sorted(order[ridge])) for ridge in simplex.ridges]
            for order in self.orders
        ]
        vertices = in_sorted_order(0, self.orders)
        ridges = in_sorted_order(dim - 2, np.array(ridge_orders))
        facets = in_sorted_order(dim - 1, self.orders)  # each is opposite a vertex
        self.vertices, self.ridges = vertices[: self.count], ridges[: self.count]
        self.facets = facets[: self.count]

        self.points = np.zeros((self.vertex_halo.size, dim))
        self.points[vertices] = corners
        self.facet_vertices: Indices = np.zeros((self.facet_halo.size, dim), dtype=np.int32)
        self.facet_vertices[facets] = vertices[:, simplex.facets]
        self.facet_ridges: Indices = np.zeros((self.facet_halo.size, dim), dtype=np.int32)
        self.facet_ridges[facets] = ridges[:, simplex.facet_ridges]
        self.ridge_vertices: Indices = np.zeros((self.ridge_halo.size, dim - 1), dtype=np.int32)
        self.ridge_vertices[ridges] = vertices[:, simplex.ridges]
        self.sharing = self.facet_halo.accumulate(self.facets)  # the cells at each facet
        with together(self.comm):
            if not np.array_equal(self.points[vertices], corners):
                raise InputError(
                    "The mesh's own topology is periodic. Give a plain mesh, and join its sides "
                    "with `Domain.periodic`."
                )

    def _join(self: Self, partners: Partners) -> None:
        """Number the entities again, with those on joined sides once."""
        self._unglued = native = copy.copy(self)
        vertices = glue(native.vertex_halo, partners, native.facet_vertices[partners.facets])
        ridges = glue(native.ridge_halo, partners, native.facet_ridges[partners.facets])
        facets = glue(native.facet_halo, partners, partners.facets)
        self._native_ridges, self._native_facets = ridges.native, facets.native
        self.vertex_halo, self.vertices = vertices.halo, vertices.of_native[native.vertices]
        self.ridge_halo, self.ridges = ridges.halo, ridges.of_native[native.ridges]
        self.facet_halo, self.facets = facets.halo, facets.of_native[native.facets]
        self.points = native.points[vertices.native]
        self.facet_vertices = vertices.of_native[native.facet_vertices[facets.native]]
        self.facet_ridges = ridges.of_native[native.facet_ridges[facets.native]]
        self.ridge_vertices = vertices.of_native[native.ridge_vertices[ridges.native]]
        self.sharing = self.facet_halo.accumulate(self.facets)

        meets_itself = (np.diff(np.sort(self.vertices), axis=1) == 0).any(axis=1)
        count, place = entities.first_place(self.comm, self.corners[meets_itself].mean(axis=1))
        if count:
            raise InputError(
                f"{count} cell(s), one at {place}, reach across a whole period. A period needs two "
                "cells or more: use a finer mesh, or refine = 1."
            )

    def facet_corners(self, facets: Indices) -> Array:
        """The positions of some facets' vertices: (facets, dim, dim)."""
        if self._unglued is not None:
            return self._unglued.facet_corners(self._native_facets[facets])
        return self.points[self.facet_vertices[facets]]

    def ridge_ends(self) -> Array:
        """The positions of all ridges' vertices: (ridges, dim - 1, dim)."""
        if self._unglued is not None:
            return self._unglued.ridge_ends()[self._native_ridges]
        return self.points[self.ridge_vertices]
