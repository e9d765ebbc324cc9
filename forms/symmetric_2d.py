"""Stokes flow in 2D with a viscosity that varies: `ffcx forms/symmetric_2d.py`.

The unknowns are the stress 2 mu eps(u), the rotation that makes it weakly symmetric, and psi.
"""

import basix.ufl
import ufl

import streamhhj.elements as fe
import streamhhj.forms as hhj

dim, degree = 2, 3

mesh = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(dim,)))
element = basix.ufl.mixed_element([f(dim, degree) for f in (fe.stress, fe.rotation, fe.stream)])
space = ufl.FunctionSpace(mesh, element)
(sigma, omega, psi), (tau, eta, phi) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
sigma, tau = hhj.physical_stress(sigma), hhj.physical_stress(tau)

viscosity = ufl.Coefficient(ufl.FunctionSpace(mesh, basix.ufl.element("DG", "triangle", 0)))
force_element = basix.ufl.element("DG", "triangle", degree, shape=(dim,))
force = ufl.Coefficient(ufl.FunctionSpace(mesh, force_element))

a = hhj.a_symmetric(sigma, omega, tau, eta, viscosity)
a += hhj.b(tau, hhj.curl(psi)) + hhj.b(sigma, hhj.curl(phi))
L = -hhj.load(force, hhj.curl(phi))
