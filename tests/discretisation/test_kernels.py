"""The solver's operators equal DOLFINx's assembly of the forms on the public elements."""

import basix.ufl
import dolfinx
import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from flows import cube, side
from mpi4py import MPI
from shuffled import compiled, integral, shuffled

from streamhhj import Pressure, Stokes, TotalPressure, Velocity, Wall, elements, forms
from streamhhj.discretisation.convection import Convection
from streamhhj.discretisation.loads import interpolate
from streamhhj.discretisation.surface import Surface
from streamhhj.problem.data import Field
from streamhhj.solution.functions import VelocityFunctions


def bend(x):
    return x + 0.03 * np.roll(x, 1, axis=0) ** 2


def dense(form):
    matrix = dolfinx.fem.petsc.assemble_matrix(compiled(form))
    matrix.assemble()
    return matrix[:, :]


def viscous_mismatch(dim, degree, curved):
    """B^T M^-1 B plus drag on one cell, on more random pairs (u, u_hat) than it has unknowns."""
    random = np.random.default_rng(degree)
    points = np.eye(dim + 1, dim) + 0.2 * random.random((dim + 1, dim))
    mesh = shuffled(points, [range(dim + 1)], bend=bend if curved else None, comm=MPI.COMM_SELF)
    model = Stokes(mesh, viscosity=1, degree=degree, drag=3.0).solve().fields.model
    cells, basis = model.cells, model.basis
    assert cells.curved[0] == curved

    rule = {"degree": 2 * degree + (4 if curved else 0)}
    dx, ds = ufl.dx(**rule), ufl.ds(**rule)
    stresses = dolfinx.fem.functionspace(mesh, elements.stress(dim, degree, broken=True))
    velocities = dolfinx.fem.functionspace(mesh, elements.velocity(dim, degree))
    traces = dolfinx.fem.functionspace(
        mesh, basix.ufl.element("DG", mesh.basix_cell(), degree, shape=(dim,))
    )
    sigma, tau = map(
        forms.physical_stress, (ufl.TrialFunction(stresses), ufl.TestFunction(stresses))
    )
    u, v = ufl.TrialFunction(velocities), ufl.TestFunction(velocities)
    m, b = dense(forms.a(sigma, tau, dx=dx)), dense(forms.b(tau, u, dx=dx, ds=ds))
    b_hat = dense(forms.boundary_velocity(ufl.TrialFunction(traces), tau, ds=ds))
    mass = dense(forms.mass(u, v, 3.0, dx=dx))

    surface, converter = Surface(cells, basis, np.arange(dim + 1)), VelocityFunctions(cells, basis)
    trace = dolfinx.fem.Function(traces)
    ours, images, functions = random.standard_normal((basis.size + 5, basis.size)), [], []
    for unknowns in ours:
        trace.x.array[:] = random.standard_normal(len(trace.x.array))
        x = np.pad(surface.x.reshape(dim, -1).T, ((0, 0), (0, 3 - dim)))
        values = trace.eval(x, np.zeros(len(x), np.int32), tol=1e-14).T.reshape(surface.x.shape)
        unknowns[basis.tangential.reshape(dim + 1, -1)] = surface.blocks(values)[
            :, basis.normal_moments :
        ]
        functions.append(converter.function(unknowns[None]).x.array)
        images.append(b_hat @ trace.x.array - b @ functions[-1])
    images, functions = np.array(images), np.array(functions)
    expected = images @ np.linalg.solve(m, images.T) + functions @ mass @ functions.T
    found = model.unit * ours @ model.system.matrices.uncondensed()[0] @ ours.T
    return abs(found - expected).max() / abs(expected).max()


@pytest.mark.parametrize(("dim", "degree"), [(2, 2), (2, 4), (3, 2), (3, 3)])
def test_reference_tensors_equal_ffcx(dim, degree):
    assert viscous_mismatch(dim, degree, curved=False) < 1e-12


@pytest.mark.parametrize(("dim", "degree"), [(2, 3), (3, 2)])
def test_curved_cells_equal_ffcx(dim, degree):
    assert viscous_mismatch(dim, degree, curved=True) < 1e-10


def open_flow(dim, degree, curved):
    mesh = cube(*[2] * dim, bend=bend if curved else None)
    given = ["1 + y", "x", 0][:dim]
    boundaries = {"in": Velocity(given, where=lambda x: x[0] < 0.1), "out": Pressure(rest=True)}
    return convection_of(Stokes(mesh, viscosity=1, degree=degree, boundaries=boundaries))


def convection_of(problem):
    fields = problem.solve().fields
    model = fields.model
    return model, fields.state.boundary, Convection(model.space, model.boundaries)


def random_unknowns(model, seed):
    """A random divergence-free field."""
    random, space = np.random.default_rng([seed, model.cells.comm.rank]), model.space
    facets = space.expand(random.standard_normal(space.size) * space.free)
    bubbles = random.standard_normal((model.cells.count, model.basis.bubbles))
    return model.system.matrices.recover(facets, bubbles)


@pytest.mark.parallel
@pytest.mark.parametrize(("dim", "curved"), [(2, False), (2, True), (3, False)])
def test_convection_equals_its_form(dim, curved):
    model, boundary, convection = open_flow(dim, 3, curved)
    # A strong stream keeps the sign of u.n on each facet, so that the rules integrate alike.
    stream = Field("stream", [3000.0, 1100.0, 300.0][:dim], dim, model.cells.mesh)
    ours = interpolate(model.cells, model.basis, stream, 0.0) + 0.1 * random_unknowns(model, 0)
    tests = random_unknowns(model, 1)
    mesh, converter = model.cells.mesh, VelocityFunctions(model.cells, model.basis)
    u, v, x = converter.function(ours), converter.function(tests), ufl.SpatialCoordinate(mesh)
    inlet = dolfinx.mesh.locate_entities_boundary(mesh, dim - 1, lambda x: x[0] < 0.1)
    outer = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    tags = dolfinx.mesh.meshtags(mesh, dim - 1, outer, np.isin(outer, inlet).astype(np.int32))
    ds = ufl.ds(subdomain_data=tags, degree=8)
    form = forms.convection(
        *(u, u, v),
        velocity_boundaries=[(ds(1), ufl.as_vector([1 + x[1], x[0], 0][:dim]))],
        pressure_boundaries=[ds(0)],
        dx=ufl.dx(degree=9),
        dS=ufl.dS(degree=8),
    )
    found = mesh.comm.allreduce(
        np.sum(convection.load(ours, boundary)[:, : model.basis.size] * tests)
    )
    assert found == pytest.approx(integral(form), rel=1e-7 if curved else 1e-10)


@pytest.mark.parametrize(("dim", "curved"), [(2, True), (3, False), (3, True)])
def test_convection_derivative_equals_a_difference(dim, curved):
    model, boundary, convection = open_flow(dim, 3, curved)
    basis = model.basis
    own = basis.in_cell[basis.in_cell < basis.size]
    u, change = random_unknowns(model, 0), random_unknowns(model, 1)
    blocks, neighbours = convection.derivative(u, boundary)
    found = np.einsum(
        "cnij,cnj->ci", blocks, change[neighbours][:, :, own] * (neighbours >= 0)[..., None]
    )
    up, down = (convection.load(u + step * change, boundary)[:, own] for step in (1e-6, -1e-6))
    assert abs(found - (up - down) / 2e-6).max() < 1e-7 * abs(found).max()


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("opening", [False, True])
def test_convection_creates_no_energy(dim, opening):
    boundaries = {"out": TotalPressure(where=side(0, 1)), "walls": Wall(rest=True)}
    problem = Stokes(cube(*[3] * dim), viscosity=1, boundaries=boundaries if opening else None)
    model, boundary, convection = convection_of(problem)
    for seed in range(5):
        u = random_unknowns(model, seed)
        loss = np.sum(convection.load(u, boundary)[:, : model.basis.size] * u)
        assert model.cells.comm.allreduce(loss) > 0
