"""Stand-ins for a solved flow, with fields that are known in closed form."""

from types import SimpleNamespace

import basix
import numpy as np
import ufl
from basix.ufl import element
from dolfinx import fem, mesh
from mpi4py import MPI

from streamhhj.solution.shear import BoundaryFields


def shuffled_box(dim, n, order=1, shape=lambda x: x, comm=MPI.COMM_WORLD):
    """The image under `shape` of the unit box, with cells of both orientations."""
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    serial = create(MPI.COMM_SELF, *[n] * dim)
    cells = np.random.default_rng(0).permuted(serial.geometry.dofmaps[0], axis=1)
    coordinates = element(
        "P", serial.basix_cell(), order, basix.LagrangeVariant.equispaced, shape=(dim,)
    )
    reference = coordinates.basix_element.points
    nodes = np.column_stack([1 - reference.sum(axis=1), reference]) @ serial.geometry.x[cells, :dim]
    integers = (nodes.reshape(-1, dim) * n * order).round()
    integers, numbers = np.unique(integers, axis=0, return_inverse=True)
    points, cells = shape(integers.T / (n * order)).T, numbers.reshape(len(cells), -1)
    if comm.rank:
        points, cells = points[:0], cells[:0]
    return mesh.create_mesh(comm, cells, ufl.Mesh(coordinates), np.ascontiguousarray(points))


def polynomial(degree, components, seed=0):
    """A function of x (3, n) with that many components, each of exactly that degree."""
    slopes = np.random.default_rng(seed).uniform(-1, 1, (components, 3))
    return lambda x: (0.3 + slopes @ x) ** degree


def stand_in(box, degree=3, time=None, **given):
    """A flow with the solver's spaces, filled with the functions given, or else polynomials."""
    dim = box.topology.dim
    spaces = {
        "velocity": ("BDM", degree - 1),
        "pressure": ("DG", degree - 2),
        "stress": ("DG", degree - 1, (dim, dim)),
        "vorticity": ("DG", degree - 2, (3,) if dim == 3 else ()),
        "wall_shear_stress": ("DG", degree - 1, (dim,)),
    } | ({"stream_function": ("P", degree)} if dim == 2 else {})
    flow = SimpleNamespace(domain=SimpleNamespace(mesh=box), time=time, rounds=[], functions={})
    for seed, (name, description) in enumerate(spaces.items()):
        space = fem.functionspace(box, description)
        flow.functions[name] = given.get(name, polynomial(description[1], space.value_size, seed))
        setattr(flow, name, fem.Function(space))
        getattr(flow, name).interpolate(flow.functions[name])
    flow.cell_error_estimate = fem.Function(fem.functionspace(box, ("DG", 0)))
    flow.boundary_fields = flat_boundary(box)
    return flow


def flat_boundary(box):
    """One wall, with the facets' corners for nodes, the shear x, and the pressure x[0]."""
    topology, dim = box.topology, box.topology.dim
    topology.create_connectivity(dim - 1, dim)
    facets = mesh.exterior_facet_indices(topology)
    pairs = fem.compute_integration_domains(fem.IntegralType.exterior_facet, topology, facets)
    cells, sides = pairs.reshape(-1, 2).T
    corners = box.geometry.x[box.geometry.dofmaps[0][cells, : dim + 1], :dim]
    x = corners[np.arange(dim + 1) != sides[:, None]].reshape(-1, dim, dim)
    slopes = np.linalg.inv(np.insert(corners, dim, 1, axis=2))[np.arange(len(x)), :dim, sides]
    normal = -slopes / np.linalg.norm(slopes, axis=1, keepdims=True)
    normals, ones = np.repeat(normal[:, None], dim, axis=1), np.ones(len(x), dtype=bool)
    return BoundaryFields(("walls",), 1, 0 * cells, ones, cells, sides, x, normals, x, x[..., 0])
