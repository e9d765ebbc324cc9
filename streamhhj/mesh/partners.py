"""The pairs of boundary facets that are one facet of a periodic mesh."""

import itertools

import dolfinx
import numpy as np
import scipy  # it loads `spatial`, which is large, on first use
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray

from streamhhj.mesh import entities, rows

type Array = NDArray[np.float64]

# Partners may miss each other by this share of the mesh's size, and of a facet's shortest edge.
OF_MESH, OF_EDGE = 1e-6, 1e-3


def neighbouring_steps(count: int) -> NDArray[np.int64]:
    """The multiples of `count` translations that lead to the cells around one: (cells, count)."""
    return np.array([step for step in itertools.product((-1, 0, 1), repeat=count) if any(step)])


class Partners:
    """The boundary facets on which another lies, face to face, once it is translated. Collective.

    Attributes:
        facets: The owned facets that have a partner.
        vertices: (facets, dim): their local vertices.
        steps: (facets, translations): the multiples of the translations that lead to the partner.
    """

    def __init__(self, mesh: dolfinx.mesh.Mesh, translations: ArrayLike) -> None:
        self._comm, dim = mesh.comm, mesh.topology.dim
        translations = np.asarray(translations, dtype=float)
        boundary = entities.boundary_facets(mesh)
        vertices = entities.incidence(mesh, dim - 1, 0)[boundary]
        corners = entities.vertex_points(mesh)[vertices]
        # The mean of all its nodes tells a curved facet from one with the same corners.
        nodes = dolfinx.mesh.entities_to_geometry(mesh, dim - 1, boundary)
        centres = mesh.geometry.x[nodes, :dim].mean(axis=1)
        low, high = entities.bounds(mesh)
        edges = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2)
        slack = np.minimum(OF_MESH * np.linalg.norm(high - low), OF_EDGE * edges.min(axis=1))

        steps, self._addresses = self._find_centres(centres, slack, translations)
        self._chosen = np.flatnonzero(self._addresses[:, 0] >= 0)
        self._count = len(boundary)
        shifted = (corners + (steps @ translations)[:, None])[self._chosen]
        distances = np.linalg.norm(
            shifted[:, :, None] - self.swap(corners[self._chosen])[:, None], axis=3
        )
        inward = _inward(mesh, boundary, corners)[self._chosen]
        face_to_face = np.sum(inward * self.swap(inward), axis=1) < 0
        fits = face_to_face & (distances.min(axis=2).max(axis=1) <= slack[self._chosen])
        fits &= self.swap(fits)

        self._chosen, self._order = self._chosen[fits], distances[fits].argmin(axis=2)
        self.facets, self.vertices = boundary[self._chosen], vertices[self._chosen]
        self.steps = steps[self._chosen]

    def swap(self, values: NDArray) -> NDArray:
        """Give a row for each facet, and get that of its partner. Collective."""
        ranks, places = self._addresses[self._chosen].T
        width = int(np.prod(values.shape[1:]))
        arrived = np.zeros((self._count, width), dtype=values.dtype)
        at = rows.send(self._comm, places[:, None], ranks)[:, 0]
        arrived[at] = rows.send(self._comm, values.reshape(-1, width), ranks)
        return arrived[self._chosen].reshape(values.shape)

    def swap_at_vertices(self, values: NDArray) -> NDArray:
        """The same for `values` (facets, dim, ...) that belong to the `vertices`. Collective."""
        return self.swap(values)[np.arange(len(values))[:, None], self._order]

    def _find_centres(
        self, centres: Array, slack: Array, translations: Array
    ) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """For each facet, the steps to another's centre, and its rank and place there, or -1."""
        comm, dim = self._comm, centres.shape[1]
        margin = comm.allreduce(slack.max(initial=0), op=MPI.MAX)
        surroundings = np.vstack([centres - margin, centres + margin])
        tree = scipy.spatial.KDTree(centres)
        steps = np.zeros((len(centres), len(translations)), dtype=np.int64)
        addresses = np.full((len(centres), 2), -1)
        for step in neighbouring_steps(len(translations)):
            points = centres + step @ translations
            asked, ranks = rows.in_boxes(comm, points, surroundings)
            senders = np.column_stack([np.full(len(asked), comm.rank), asked])
            questions = rows.send(comm, np.column_stack([points, slack])[asked], ranks)
            senders = rows.send(comm, senders, ranks)
            distances, nearest = tree.query(questions[:, :dim], distance_upper_bound=2 * margin)
            # The answer tells the facet that was found of the one that asked.
            found = distances <= questions[:, dim]
            steps[nearest[found]], addresses[nearest[found]] = -step, senders[found]
        return steps, addresses


def _inward(mesh: dolfinx.mesh.Mesh, facets: NDArray[np.int32], corners: Array) -> Array:
    """Normals (facets, dim) that point into the cells, of facets with these `corners`."""
    cells, sides = (slot[facets] for slot in entities.facet_slots(mesh))
    apexes = entities.cell_nodes(mesh, cells)[np.arange(len(cells)), sides]
    edges = corners[:, 1:] - corners[:, :1]
    if mesh.topology.dim == 2:
        normals = edges[:, 0, ::-1] * [1, -1]
    else:
        normals = np.cross(edges[:, 0], edges[:, 1])
    return normals * np.sign(np.sum(normals * (apexes - corners[:, 0]), axis=1, keepdims=True))
