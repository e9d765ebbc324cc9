"""The cell blocks of the hybrid system, for static condensation: `ffcx forms/hybrid_3d.py`.

With M from `stress_mass` and B from `coupling`, a cell's condensed matrix is viscosity B^T M^-1 B.
Call the exterior-facet kernel of `coupling` on all four facets of the cell.
"""

import basix.ufl
import ufl

import streamhhj.elements as fe
import streamhhj.forms as hhj

dim, degree = 3, 2

mesh = ufl.Mesh(basix.ufl.element("Lagrange", "tetrahedron", 1, shape=(dim,)))
stresses = ufl.FunctionSpace(mesh, fe.stress(dim, degree, broken=True))
motion = [fe.stream(dim, degree, reduced=True), fe.facet_velocity(dim, degree)]
motions = ufl.FunctionSpace(mesh, basix.ufl.mixed_element(motion))
sigma = hhj.physical_stress(ufl.TrialFunction(stresses))
tau = hhj.physical_stress(ufl.TestFunction(stresses))
(psi, u_hat), (phi, _) = ufl.TrialFunctions(motions), ufl.TestFunctions(motions)

force_element = basix.ufl.element("DG", "tetrahedron", degree, shape=(dim,))
force = ufl.Coefficient(ufl.FunctionSpace(mesh, force_element))

stress_mass = hhj.a(sigma, tau)
coupling = hhj.b_hybrid(tau, hhj.curl(psi), u_hat, dS=None)
load = hhj.load(force, hhj.curl(phi))
forms = [stress_mass, coupling, load]
