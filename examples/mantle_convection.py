"""Steady thermal convection: streamhhj's velocity, and a temperature in plain DOLFINx.

These are the cases 1a and 2a of Blankenbach et al. (1989): a unit square of fluid with no inertia
between slip walls, heated from below. Runs under mpirun too.

    python examples/mantle_convection.py 2a
"""

import sys

from mpi4py import MPI  # isort: skip

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

from streamhhj import Slip, Stokes, box

# The cold fluid's viscosity over the hot one's, the Nusselt number, and the rms speed.
CASES = {"1a": (1, 4.884409, 42.864947), "2a": (1000, 10.0660, 480.4334)}
RAYLEIGH, RELAXATION = 1e4, 0.7
contrast, *expected = CASES[sys.argv[1] if len(sys.argv) > 1 else "1a"]

domain = box([1, 1], [8, 8] if contrast == 1 else [24, 24])
mesh = domain.mesh
mesh.geometry.x[:, :2] -= 0.1 * np.sin(2 * np.pi * mesh.geometry.x[:, :2])  # finer at the walls

space = fem.functionspace(mesh, ("Lagrange", 4))
temperature = fem.Function(space)
temperature.interpolate(lambda x: 1 - x[1] + 0.2 * np.cos(np.pi * x[0]) * np.sin(np.pi * x[1]))

stokes = Stokes(
    domain,
    viscosity=ufl.exp(-np.log(contrast) * temperature) if contrast > 1 else 1,
    force=[0, RAYLEIGH * temperature],
    boundaries={"walls": Slip(rest=True)},
    degree=4,
)
velocity = stokes.solve().velocity

# The velocity is exactly divergence-free, so this plain form conserves heat.
T, S = ufl.TrialFunction(space), ufl.TestFunction(space)
transport = ufl.dot(ufl.grad(T), velocity * S + ufl.grad(S)) * ufl.dx
held = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[1], 0) | np.isclose(x[1], 1))
heat = LinearProblem(
    transport,
    ufl.ZeroBaseForm((S,)),
    bcs=[fem.dirichletbc(temperature, held)],
    petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
    petsc_options_prefix="heat_",
)


def integral(integrand):
    return mesh.comm.allreduce(fem.assemble_scalar(fem.form(integrand * ufl.dx)))


for _ in range(200):
    change = heat.solve().x.array - temperature.x.array
    temperature.x.array[:] += RELAXATION * change
    # The problem reads the Function again, and keeps all that has not changed.
    velocity.x.array[:] = stokes.solve().velocity.x.array
    if mesh.comm.allreduce(abs(change).max(initial=0), op=MPI.MAX) < 1e-6:
        break

nusselt = integral(ufl.grad(temperature) ** 2)  # equals the heat flux through the top
speed = integral(velocity**2) ** 0.5
if mesh.comm.rank == 0:
    print(f"Nusselt number {nusselt:.6f}, rms speed {speed:.6f}; published: {expected}")
assert np.allclose([nusselt, speed], expected, rtol=1e-3)
