"""Steady Navier-Stokes flow in stress, velocity and pressure: `ffcx forms/navier_stokes_2d.py`.

F is the residual and J its Jacobian, for density one. The velocity is given on the whole boundary:
fix the normal moments there, and one unknown of the pressure.
"""

import basix.ufl
import ufl

import streamhhj.elements as fe
import streamhhj.forms as hhj

dim, degree = 2, 3

mesh = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(dim,)))
element = basix.ufl.mixed_element([f(dim, degree) for f in (fe.stress, fe.velocity, fe.pressure)])
space = ufl.FunctionSpace(mesh, element)
state = ufl.Coefficient(space)
(sigma, u, p), (tau, v, q) = ufl.split(state), ufl.TestFunctions(space)
sigma, tau = hhj.physical_stress(sigma), hhj.physical_stress(tau)

viscosity = ufl.Constant(mesh)
data = ufl.FunctionSpace(mesh, basix.ufl.element("DG", "triangle", degree, shape=(dim,)))
force, given = ufl.Coefficient(data), ufl.Coefficient(data)

F = hhj.a(sigma, tau, viscosity) + hhj.b(tau, u) - hhj.boundary_velocity(given, tau)
F += hhj.b(sigma, v) + hhj.divergence(v, p) + hhj.load(force, v)
F -= hhj.convection(u, u, v, velocity_boundaries=[(ufl.ds, given)])
F += hhj.divergence(u, q)
J = ufl.derivative(F, state)
