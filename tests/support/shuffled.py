"""Small meshes on which no mistake in orientation or DOF transformation can hide."""

import itertools

import basix
import basix.ufl
import dolfinx
import numpy as np
from mpi4py import MPI

from streamhhj import runtime


def grid(*counts, keep=None):
    """Points and cells of the unit square or cube, split as DOLFINx splits it.

    `keep(index)` chooses the boxes that stay, from their integer positions.
    """
    dim = len(counts)
    shape = np.array(counts) + 1
    steps = np.eye(dim, dtype=int)
    paths = [np.cumsum([0 * steps[0], *order], axis=0) for order in itertools.permutations(steps)]
    boxes = [box for box in np.ndindex(*counts) if keep is None or keep(box)]
    cells = [np.ravel_multi_index((box + path).T, shape) for box in boxes for path in paths]
    used, cells = np.unique(cells, return_inverse=True)
    return np.transpose(np.unravel_index(used, shape)) / counts, cells.reshape(-1, dim + 1)


def shuffled(points, cells, seed=0, perturb=0.2, *, bend=None, comm=MPI.COMM_WORLD):
    """A mesh with its vertices, its cells and each cell's vertices in random order.

    Every rank passes the same arrays. Each coordinate of an interior vertex moves by up to
    `perturb` times the shortest edge. det J takes both signs, and cells are ghosted across facets.
    `bend` maps points (dim, n) to points, and makes the geometry quadratic.
    """
    random = np.random.default_rng(seed)
    points, cells = np.array(points, dtype=float), np.array(cells, dtype=np.int64)
    dim = points.shape[1]
    cell_type = basix.CellType.triangle if dim == 2 else basix.CellType.tetrahedron
    _, edges, *_ = topology = basix.topology(cell_type)

    facets = np.sort(cells[:, topology[dim - 1]].reshape(-1, dim), axis=1)
    facets, count = np.unique(facets, axis=0, return_counts=True)
    inside = np.setdiff1d(cells, facets[count == 1])
    shortest = np.linalg.norm(np.diff(points[cells[:, edges]], axis=2), axis=-1).min()
    points[inside] += perturb * shortest * random.uniform(-1, 1, (len(inside), dim))

    order = random.permutation(len(points))
    points, cells = points[order], np.argsort(order)[cells]
    cells = random.permuted(random.permutation(cells), axis=1)
    for cell, sign in zip(cells, (1, -1), strict=False):
        if sign * np.linalg.det(points[cell[1:]] - points[cell[0]]) < 0:
            cell[:2] = cell[1], cell[0]

    if bend is not None:
        ends, edge = np.unique(np.sort(cells[:, edges]).reshape(-1, 2), axis=0, return_inverse=True)
        cells = np.hstack([cells, len(points) + edge.reshape(len(cells), -1)])
        points = np.transpose(bend(np.vstack([points, points[ends].mean(axis=1)]).T))
    if comm.rank != 0:
        points, cells = points[:0], cells[:0]
    element = basix.ufl.element("Lagrange", cell_type, 1 if bend is None else 2, shape=(dim,))
    partitioner = dolfinx.mesh.create_cell_partitioner(dolfinx.mesh.GhostMode.shared_facet, 2)
    return dolfinx.mesh.create_mesh(comm, cells, element, np.ascontiguousarray(points), partitioner)


def compiled(form):
    """A form compiled quickly, for a mesh so small that the kernel's speed does not matter."""
    jit = runtime.jit_options() | {"cffi_extra_compile_args": ["-O0", "-g0"]}
    return dolfinx.fem.form(form, jit_options=jit)


def integral(form):
    """The value of a functional, summed over the ranks."""
    form = compiled(form)
    return form.mesh.comm.allreduce(dolfinx.fem.assemble_scalar(form))


def random_function(mesh, element, seed=0):
    """A function of that element with random coefficients."""
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, element))
    random = np.random.default_rng([seed, mesh.comm.rank])
    function.x.array[:] = random.standard_normal(function.x.array.size)
    function.x.scatter_forward()
    return function
