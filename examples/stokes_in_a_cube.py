"""The paper's 3D system in plain DOLFINx, under streamhhj's block preconditioner.

The force is made for the paper's flow, whose error is printed. Runs under mpirun too.
"""

from mpi4py import MPI  # isort: skip

import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

from streamhhj import elements, forms, precondition

degree, viscosity, comm = 2, 1e-3, MPI.COMM_WORLD
cube = mesh.create_unit_cube(comm, 4, 4, 4, ghost_mode=mesh.GhostMode.shared_facet)
x = ufl.SpatialCoordinate(cube)
exact = forms.curl(ufl.as_vector(3 * [ufl.product([(s * (1 - s)) ** 2 for s in x])]))
force = -viscosity * ufl.div(ufl.grad(exact)) + ufl.grad(x[0] ** 3)

fields = [elements.stress(3, degree), elements.stream(3, degree), elements.gauge(3, degree)]
spaces = [fem.functionspace(cube, element) for element in fields]
sigma, psi, lam = map(ufl.TrialFunction, spaces)
tau, phi, mu = map(ufl.TestFunction, spaces)
stress, test_stress = forms.physical_stress(sigma), forms.physical_stress(tau)
a = [  # DOLFINx needs a diagonal block, even a zero one, for each space with a condition
    [forms.a(stress, test_stress, viscosity), forms.b(test_stress, forms.curl(psi)), None],
    [forms.b(stress, forms.curl(phi)), ufl.ZeroBaseForm((phi, psi)), forms.gauge(phi, lam)],
    [None, forms.gauge(psi, mu), ufl.ZeroBaseForm((mu, lam))],
]
L = [ufl.ZeroBaseForm((tau,)), -forms.load(force, forms.curl(phi)), ufl.ZeroBaseForm((mu,))]

cube.topology.create_connectivity(2, 3)
walls = mesh.exterior_facet_indices(cube.topology)
bcs = [
    fem.dirichletbc(fem.Function(space), fem.locate_dofs_topological(space, 2, walls))
    for space in spaces[1:]
]

problem = LinearProblem(a, L, bcs=bcs, kind="nest", petsc_options_prefix="cube_")
precondition(problem.solver, spaces, bcs, viscosity=viscosity)
_, stream_function, _ = problem.solve()

difference = forms.curl(stream_function) - exact
error = comm.allreduce(fem.assemble_scalar(fem.form(difference**2 * ufl.dx(degree=12)))) ** 0.5
if comm.rank == 0:
    print(f"{problem.solver.its} steps; L2 error of the velocity {error:.4e}")
assert problem.solver.reason > 0 and abs(error / 1.0772e-4 - 1) < 1e-3
