"""Stokes flow in stress, stream function and gauge, on tetrahedra: `ffcx forms/mixed_3d.py`.

Fix the boundary unknowns of the stream function and of the gauge at zero.
"""

import basix.ufl
import ufl

import streamhhj.elements as fe
import streamhhj.forms as hhj

dim, degree = 3, 2

mesh = ufl.Mesh(basix.ufl.element("Lagrange", "tetrahedron", 1, shape=(dim,)))
element = basix.ufl.mixed_element([f(dim, degree) for f in (fe.stress, fe.stream, fe.gauge)])
space = ufl.FunctionSpace(mesh, element)
(sigma, psi, lam), (tau, phi, mu) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
sigma, tau = hhj.physical_stress(sigma), hhj.physical_stress(tau)

viscosity = ufl.Constant(mesh)
force_element = basix.ufl.element("DG", "tetrahedron", degree, shape=(dim,))
force = ufl.Coefficient(ufl.FunctionSpace(mesh, force_element))

a = hhj.a(sigma, tau, viscosity) + hhj.b(tau, hhj.curl(psi)) + hhj.b(sigma, hhj.curl(phi))
a += hhj.gauge(phi, lam) + hhj.gauge(psi, mu)
L = -hhj.load(force, hhj.curl(phi))
