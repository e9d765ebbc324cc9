"""Stand-ins for a solved flow, with fields that are known in closed form."""

from types import SimpleNamespace

import basix
import numpy as np
import ufl
from basix.ufl import element
from dolfinx import fem, mesh
from mpi4py import MPI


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
    flow = SimpleNamespace(domain=SimpleNamespace(mesh=box), time=time, functions={})
    for seed, (name, description) in enumerate(spaces.items()):
        space = fem.functionspace(box, description)
        flow.functions[name] = given.get(name, polynomial(description[1], space.value_size, seed))
        setattr(flow, name, fem.Function(space))
        getattr(flow, name).interpolate(flow.functions[name])
    return flow
