"""Stokes flow in stress and stream function, on triangles: `ffcx forms/mixed_2d.py`.

Fix the stream function at zero on the boundary. The velocity is its curl.
"""

import basix.ufl
import ufl

import streamhhj.elements as fe
import streamhhj.forms as hhj

dim, degree = 2, 3

mesh = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(dim,)))
element = basix.ufl.mixed_element([fe.stress(dim, degree), fe.stream(dim, degree)])
space = ufl.FunctionSpace(mesh, element)
(sigma, psi), (tau, phi) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
sigma, tau = hhj.physical_stress(sigma), hhj.physical_stress(tau)

viscosity = ufl.Constant(mesh)
force_element = basix.ufl.element("DG", "triangle", degree, shape=(dim,))
force = ufl.Coefficient(ufl.FunctionSpace(mesh, force_element))

a = hhj.a(sigma, tau, viscosity) + hhj.b(tau, hhj.curl(psi)) + hhj.b(sigma, hhj.curl(phi))
L = -hhj.load(force, hhj.curl(phi))
