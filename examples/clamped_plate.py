"""A clamped square plate under a uniform load, from streamhhj's elements in plain DOLFINx.

The deflection solves Laplace(Laplace(w)) = 1 with w = dw/dn = 0 on the edge. That is the equation
of a stream function between walls, so the same elements and forms serve, with another load.
Runs under mpirun too.
"""

from mpi4py import MPI  # isort: skip

import basix.ufl
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

from streamhhj import elements, forms

degree = 4
square = mesh.create_unit_square(MPI.COMM_WORLD, 12, 12, ghost_mode=mesh.GhostMode.shared_facet)
element = basix.ufl.mixed_element([elements.stress(2, degree), elements.stream(2, degree)])
space = fem.functionspace(square, element)
(sigma, w), (tau, phi) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
sigma, tau = forms.physical_stress(sigma), forms.physical_stress(tau)

# w = 0 is imposed; dw/dn = 0 is natural.
square.topology.create_connectivity(1, 2)
edge = fem.locate_dofs_topological(space.sub(1), 1, mesh.exterior_facet_indices(square.topology))
problem = LinearProblem(
    forms.a(sigma, tau) + forms.b(tau, forms.curl(w)) + forms.b(sigma, forms.curl(phi)),
    -phi * ufl.dx,
    bcs=[fem.dirichletbc(0.0, edge, space.sub(1))],
    petsc_options_prefix="plate_",
    petsc_options={
        "ksp_type": "preonly",
        "pc_type": "lu",
        "pc_factor_mat_solver_type": "mumps",
        "ksp_error_if_not_converged": True,
    },
)
deflection = problem.solve().sub(1).collapse()

greatest = square.comm.allreduce(deflection.x.array.max(initial=0), MPI.MAX)
if square.comm.rank == 0:
    print(f"Deflection at the centre: {greatest:.8f}")
assert abs(greatest - 0.00126532) < 1e-8  # the classical value of plate theory
