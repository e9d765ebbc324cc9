"""Area, flux and mean pressure of a plane through the fluid, or of a group of facets.

On the reference cell, the pressure and the velocity's Piola transform U = det J J^-1 u are
polynomials, and u.n dA = U.N dA_ref. So each integral is a weighted sum of the fields' values at
the cells' Lagrange nodes. The weights are found once, and serve every time step.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamhhj.discretisation.basis import Array, area_vector, quadrature
from streamhhj.discretisation.cells import Cells, Chunk
from streamhhj.errors import InputError
from streamhhj.mesh import Domain
from streamhhj.parallel import total
from streamhhj.solution.cuts import CutPieces, plane_patches
from streamhhj.solution.facet_groups import Tags, group_patches
from streamhhj.solution.fields import CellFields
from streamhhj.solution.forces import checked_point
from streamhhj.solution.lattices import lagrange, lagrange_values, lattice

_BATCH_VALUES = 2**20


@dataclass(frozen=True)
class _Weights:
    chunk: Chunk
    flux: Array  # (dim, cells, nodes), of the velocity
    area: Array  # (cells, nodes), of the pressure


class Section:
    """A plane if `point` is given, else the facets with `tags`. Collective.

    Args:
        degree: The stream function's degree k.
        label: What messages call it.
        normal: The side towards which the flux is positive. A plane needs one.
    """

    def __init__(
        self,
        domain: Domain,
        cells: Cells,
        degree: int,
        label: str,
        tags: Tags | None = None,
        point: Sequence[float] | None = None,
        normal: Sequence[float] | None = None,
    ) -> None:
        self._degree = degree - 1  # of the velocity
        direction = None if normal is None else _unit(normal, cells.dim, label)
        if tags is not None and point is None:
            patches = group_patches(domain, cells, label, tags, direction)
        elif tags is None and point is not None and direction is not None:
            origin = checked_point(point, cells.dim, f"point of the {label}")
            patches = plane_patches(cells, origin, direction)
        else:
            raise InputError(f"The {label} needs either tags, or a point and a normal.")
        plane = None if point is None else direction
        self._weights = [self._weigh(cells, part, plane) for part in patches]
        self._area = float(total(cells.comm, sum(part.area.sum() for part in self._weights)))
        if not self._area > 0:
            raise InputError(
                f"The plane of the {label} misses the domain. Move its point into the fluid; "
                "mind the mesh's units."
            )

    def measure(self, motion: CellFields, dynamics: CellFields) -> dict[str, float]:
        """`area`, `flux` and `mean_pressure`. A field that jumps here counts with its mean."""
        nodes = lattice(motion.cells.dim, self._degree)
        _ = dynamics.pressure
        sums = np.zeros(2)
        for part in self._weights:
            sums[0] += np.sum(part.flux * motion.velocity_at(part.chunk, nodes))
            sums[1] += np.sum(part.area * dynamics.pressure_at(part.chunk, nodes))
        flux, load = total(motion.cells.comm, sums).tolist()
        return {"area": self._area, "flux": flux, "mean_pressure": load / self._area}

    def _weigh(self, cells: Cells, patches: CutPieces, plane: Array | None) -> _Weights:
        """Integrate the cells' Lagrange functions over the patches."""
        dim = cells.dim
        nodes = lattice(dim, self._degree)
        bend = patches.curved * ((dim - 1) * (cells.geometry_degree - 1) + 2)
        order = self._degree * patches.degree + (dim - 1) * (patches.degree - 1) + bend
        points, weights = quadrature(dim - 1, order)
        table = np.asarray(lagrange(dim - 1, patches.degree).tabulate(1, points))[..., 0]

        members, owner = np.unique(patches.cells, return_inverse=True)
        chunk = Chunk(members, patches.curved)
        jacobian_degree = max(cells.geometry_degree - 1, 1)
        jacobian_nodes = lattice(dim, jacobian_degree)
        jacobians = cells.map(chunk, jacobian_nodes).jacobian
        jacobians = np.broadcast_to(jacobians, (dim, dim, len(members), len(jacobian_nodes)))

        flux, area = np.zeros((len(members), len(nodes), dim)), np.zeros((len(members), len(nodes)))
        batches = 1 + len(owner) * len(points) * len(nodes) // _BATCH_VALUES
        for rows in np.array_split(np.arange(len(owner)), batches):
            where = table[0] @ patches.nodes[rows]  # (patches, points, dim)
            tangents = np.einsum("aqn,pni->iapq", table[1:], patches.nodes[rows])
            reference_area = area_vector(tangents)  # (dim, patches, points)
            side = patches.side[rows]

            shapes = lagrange_values(jacobian_degree, where)
            jacobian = np.einsum("iapn,pqn->iapq", jacobians[:, :, owner[rows]], shapes)
            true_area = area_vector(np.einsum("iapq,abpq->ibpq", jacobian, tangents))
            if plane is None:
                stretch = np.linalg.norm(true_area, axis=0)
            else:  # projected, so that it depends on the rim of the whole cut alone
                facing = side * cells.sign[patches.cells[rows]]
                stretch = facing[:, None] * np.tensordot(plane, true_area, 1)

            shapes = lagrange_values(self._degree, where) * weights[:, None]
            shapes *= patches.share[rows, None, None]
            np.add.at(area, owner[rows], np.einsum("pqn,pq->pn", shapes, stretch))
            oriented = side[:, None] * reference_area
            np.add.at(flux, owner[rows], np.einsum("pqn,ipq->pni", shapes, oriented))

        geometry = cells.map(chunk, nodes)
        piola = geometry.inverse * abs(geometry.det)
        return _Weights(chunk, np.einsum("ai...,...a->i...", piola, flux), area)


def _unit(normal: Sequence[float], dim: int, label: str) -> Array:
    vector = checked_point(normal, dim, f"normal of the {label}")
    if not vector.any():
        raise InputError(f"The normal of the {label} is zero. Give the direction of positive flux.")
    vector = vector / abs(vector).max()
    return vector / np.linalg.norm(vector)
