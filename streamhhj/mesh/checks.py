"""The refusals of meshes on which a solver would fail, or give a wrong answer. All collective."""

from functools import cache
from math import factorial

import dolfinx
import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from streamhhj.errors import InputError
from streamhhj.mesh import entities, maps, rows
from streamhhj.mesh.seams import warn_of_seams
from streamhhj.parallel import together

# A cell is flat if its height is below this fraction of its longest edge.
FLATNESS = 1e-12
CHUNK_BYTES = 2**25


def numbering(comm: MPI.Comm, cells: NDArray, facets: NDArray, point_count: int) -> None:
    """There are cells, and cells and facets refer to points that exist."""
    if comm.allreduce(len(cells)) == 0:
        raise InputError("The mesh has no cells. Mesh the domain with triangles or tetrahedra.")
    with together(comm):
        for kind, nodes in (("cell", cells), ("tagged facet", facets)):
            if nodes.size and not 0 <= nodes.min() <= nodes.max() < point_count:
                raise InputError(
                    f"A {kind} refers to a node that is not among the {point_count} of the "
                    "mesh. Export the mesh and its tags again."
                )


def finite(comm: MPI.Comm, points: NDArray[np.float64]) -> None:
    """Every coordinate is a number."""
    _refuse(
        comm,
        points[~np.isfinite(points).all(axis=1)],
        "Coordinates are not finite in {count} node(s), such as {place}. Export the mesh again.",
    )


def connections(comm: MPI.Comm, cells: NDArray[np.int64], points: NDArray[np.float64]) -> None:
    """No cell is repeated, and no facet has more than two cells. DOLFINx hangs on those."""
    dim = cells.shape[1] - 1
    first = rows.offset(comm, len(points))

    def refuse(faulty: NDArray[np.int64], message: str) -> None:
        faulty = np.unique(faulty, axis=0)
        ends = np.cumsum(comm.allgather(len(points)))
        holders = np.searchsorted(ends, faulty[:, 0], side="right")
        nodes = rows.send(comm, faulty[:, :1], holders)
        _refuse(comm, points[nodes[:, 0] - first], message)

    cells = np.sort(cells, axis=1)
    refuse(
        cells[(cells[:, 1:] == cells[:, :-1]).any(axis=1)],
        "The mesh has {count} flat cell(s) with the same vertex twice, one at {place}. Mesh again.",
    )
    met = rows.meet(comm, cells)
    refuse(
        met[rows.multiplicity(met) > 1],
        "The mesh has {count} repeated cell(s), one with a vertex at {place}. Remove the "
        "duplicates, or mesh again.",
    )
    met = rows.meet(comm, cells[:, entities.facet_corners(dim)].reshape(-1, dim))
    refuse(
        met[rows.multiplicity(met) > 2],
        "The mesh is not a manifold: {count} facet(s) belong to more than two cells, one with a "
        "vertex at {place}. Remove the regions that overlap, and mesh again.",
    )


def geometry(mesh: dolfinx.mesh.Mesh, has_plates: bool = False) -> None:
    """No cell is flat, tangled or folded over its neighbour. Either orientation will do."""
    dim = mesh.topology.dim
    nodes = entities.cell_nodes(mesh)  # (cells, nodes, dim)
    corners = nodes[:, : dim + 1]
    edges = corners[:, 1:] - corners[:, :1]
    length = np.abs(edges).max(axis=(1, 2), initial=np.finfo(float).tiny)
    determinant = np.linalg.det(edges / length[:, None, None])
    # Far from the origin, the rounding of the coordinates gives a flat cell some height.
    rounding = 4 * np.finfo(float).eps * np.abs(corners).max(axis=(1, 2), initial=0)
    largest_facet = entities.facet_sizes(corners / length[:, None, None]).max(axis=1, initial=0)
    least_volume = (FLATNESS + rounding / length) * largest_facet
    flat = np.abs(determinant) <= least_volume
    _refuse(
        mesh.comm,
        corners[flat].mean(axis=1),
        f"The mesh has {{count}} flat cell(s) with no {('area', 'volume')[dim - 2]}, one at "
        "{place}. Mesh again, or optimise the mesh.",
    )
    if nodes.shape[1] > dim + 1:
        scaled = (nodes - nodes[:, :1]) / length[:, None, None]
        tangled = _tangled(entities.geometry_element(mesh), scaled, determinant)
        _refuse(
            mesh.comm,
            corners[tangled].mean(axis=1),
            "The mesh has {count} tangled curved cell(s), whose Jacobian changes sign, one at "
            "{place}. Refine the mesh there, or untangle it (in Gmsh, Mesh.HighOrderOptimize).",
        )
    _folds(mesh)
    if not has_plates:
        warn_of_seams(mesh)


@cache
def _bernstein(dim: int, degree: int) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """A lattice, and the matrix from a polynomial's values there to its Bernstein coefficients."""
    points = entities.lattice(dim, degree)
    barycentric = maps.barycentric(points)
    powers = np.rint(barycentric * degree).astype(int)
    factorials = np.array([factorial(n) for n in range(degree + 1)], dtype=float)
    multinomials = factorials[degree] / factorials[powers].prod(axis=1)
    monomials = (barycentric[:, None] ** powers).prod(axis=2)  # (points, polynomials)
    return points, np.linalg.inv(multinomials * monomials)


def _tangled(
    element: entities.Element, nodes: NDArray[np.float64], sign: NDArray
) -> NDArray[np.bool_]:
    """The cells in which det J, a polynomial, fails to keep the given sign.

    Positive Bernstein coefficients prove a cell valid. The few others are sampled finely.
    """
    dim = nodes.shape[2]
    degree = dim * (element.degree - 1)

    def lowest(cells: NDArray, points: NDArray, transform: NDArray | None = None) -> NDArray:
        step = max(1, CHUNK_BYTES // (8 * dim * dim * len(points)))
        result = np.empty(len(cells))
        for start in range(0, len(cells), step):
            chunk = cells[start : start + step]
            jacobians = maps.jacobians(element, nodes[chunk], points)
            values = np.linalg.det(jacobians) / sign[chunk, None]
            values = values if transform is None else values @ transform.T
            result[start : start + step] = values.min(axis=1)
        return result

    doubtful = np.arange(len(nodes))
    if degree <= 12:  # beyond, the change of basis is too ill-conditioned to prove anything
        doubtful = doubtful[lowest(doubtful, *_bernstein(dim, degree)) <= FLATNESS]
    tangled = np.zeros(len(nodes), dtype=bool)
    tangled[doubtful] = lowest(doubtful, entities.lattice(dim, 24)) <= FLATNESS
    return tangled


def _folds(mesh: dolfinx.mesh.Mesh) -> None:
    """The two cells of a facet lie on opposite sides of it."""
    dim = mesh.topology.dim
    x = entities.vertex_points(mesh)
    cell_facets = entities.incidence(mesh, dim, dim - 1)
    facet_vertices = entities.incidence(mesh, dim - 1, 0)
    sides = np.zeros(len(facet_vertices))
    for facets, apex in zip(cell_facets.T, entities.incidence(mesh, dim, 0).T, strict=True):
        signs = np.linalg.slogdet(x[facet_vertices[facets]] - x[apex, None]).sign
        sides += np.bincount(facets, signs, minlength=len(sides))
    folded = np.flatnonzero(np.abs(sides[: entities.owned(mesh, dim - 1)]) > 1)
    _refuse(
        mesh.comm,
        x[facet_vertices[folded]].mean(axis=1),
        "The mesh is folded: cells overlap across {count} facet(s), one at {place}. Mesh again, "
        "or move the vertices less.",
    )


def _refuse(comm: MPI.Comm, places: NDArray[np.float64], message: str) -> None:
    """Raise on every rank if any has found a fault."""
    count, place = entities.first_place(comm, places)
    if count:
        raise InputError(message.format(count=count, place=place))
