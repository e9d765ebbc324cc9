"""The example of Lederer's paper (arXiv 2005.06506, section 7), on the unit square or cube.

psi is the product of b(x_i) = x_i^2 (x_i - 1)^2 over the coordinates, in each of its components,
and p = sum of x_i^5, less its mean.
"""

import math
import time
from typing import Any

import basix
import dolfinx
import numpy as np
import ufl
from mpi4py import MPI

from streamhhj import compilation, forms
from streamhhj.discretisation.basis import SIMPLEX, Array, quadrature
from streamhhj.equations.problems import Stokes
from streamhhj.flow import Flow
from streamhhj.mesh import box
from streamhhj.parallel import total
from streamhhj.problem.formula import Formula
from streamhhj.problem.settings import Solver, checked_degree, positive
from streamhhj.progress import STAGES, peak_memory_mb
from streamhhj.solution.norms import square_integral, velocity_with_gradient
from streamhhj.solver import capacity
from streamhhj.verification.table import TABLE_2

__all__ = ["ERRORS", "TABLE_2", "run"]

ERRORS = ("velocity_h1", "stress", "pressure", "velocity_l2")  # in the order of the paper's tables
Rule = tuple[Array, Array]


class Example:
    """The exact fields, at points x (dim, ...)."""

    def __init__(self, x: Array) -> None:
        self.x, self.dim = x, len(x)
        q, slope = x * (x - 1), 2 * x - 1
        self._b = q * q, 2 * q * slope, 12 * q + 2  # b and its derivatives

    def velocity(self, *axes: int) -> Array:
        """The velocity's derivative along the given axes."""
        d = [self._psi(axis, *axes) for axis in range(self.dim)]
        return np.array([d[1], -d[0]] if self.dim == 2 else [d[1] - d[2], d[2] - d[0], d[0] - d[1]])

    def gradient(self) -> Array:
        return np.stack([self.velocity(axis) for axis in range(self.dim)], axis=1)

    def pressure(self) -> Array:
        return np.sum(np.square(np.square(self.x)) * self.x, axis=0) - self.dim / 6

    def _psi(self, *axes: int) -> Array:
        value = self._b[axes.count(0)][0] * self._b[axes.count(1)][1]
        return value if self.dim == 2 else value * self._b[axes.count(2)][2]


def force(dim: int, viscosity: float) -> list[Formula]:
    """grad p - viscosity Laplace(u). Formulas know their degree, so one rule is exact for it."""
    names = "xyz"[:dim]
    parameters: dict[str, float | Formula] = {"nu": viscosity}
    for x in names:
        q, slope = f"({x}*({x} - 1))", f"(2*{x} - 1)"
        derivatives = f"{q}^2", f"2*{q}*{slope}", f"12*{q} + 2", f"12*{slope}"
        for order, text in enumerate(derivatives):
            parameters[f"b{order}{x}"] = Formula(text)

    def psi(axes: str) -> str:
        """Its derivative along the named axes."""
        return "*".join(f"b{axes.count(x)}{x}" for x in names)

    # The Laplacian of psi's derivative along each axis, and from those the Laplacian of the curl.
    d = ["(" + " + ".join(psi(x + 2 * other) for other in names) + ")" for x in names]
    curl = [d[1], f"-{d[0]}"] if dim == 2 else [f"{d[i - 2]} - {d[i - 1]}" for i in range(3)]
    return [Formula(f"5*{x}^4 - nu*({u})", parameters) for x, u in zip(names, curl, strict=True)]


def run(
    dim: int,
    degree: int,
    n: int,
    *,
    viscosity: float = 1e-6,
    formulation: str = "hybrid",
    solver: Solver | None = None,
    perturb: float = 0.0,
    paper_quadrature: bool = False,
) -> dict[str, Any]:
    """Solve with n cells a side, and return one object of `convergence --json`."""
    comm, start, solver = MPI.COMM_WORLD, time.perf_counter(), solver or Solver()
    degree, viscosity = checked_degree(degree), positive("viscosity", viscosity)
    cells = n**dim * math.factorial(dim)
    capacity.check(
        comm, capacity.choose(solver.name, dim, degree, cells, False), dim, degree, cells
    )
    domain = box([1] * dim, [n] * dim, perturb=perturb)
    meshing = time.perf_counter() - start
    rule = _error_rule(dim, degree, n, paper_quadrature)
    if formulation == "hybrid":
        load = force(dim, viscosity)
        flow = Stokes(domain, viscosity=viscosity, degree=degree, force=load, solver=solver).solve()
        summary, errors = flow.summary(), _errors(flow, viscosity, rule)
    else:
        summary, errors = _reference(domain.mesh, formulation, degree, viscosity, solver, rule)
    seconds = dict.fromkeys(STAGES, 0.0) | summary["seconds"]
    return {
        "dim": dim,
        "degree": degree,
        "n": n,
        "cells": cells,
        "unknowns": summary["unknowns"],
        "solver": summary["solver"],
        "iterations": summary["solver"]["iterations"],
        "divergence": summary["divergence"],
        "errors": dict(zip(ERRORS, errors, strict=True)),
        "seconds": seconds | {"mesh": meshing, "total": time.perf_counter() - start},
        "peak_memory_mb": peak_memory_mb(comm),
    }


def _error_rule(dim: int, degree: int, n: int, paper_quadrature: bool) -> Rule:
    """Points, and weights that sum to one, with which to integrate the errors."""
    if paper_quadrature:
        points, weights = basix.make_quadrature(SIMPLEX[dim], 5, basix.QuadratureType.xiao_gimbutas)
        return np.asarray(points), np.asarray(weights) * math.factorial(dim)
    if n < 4:
        return quadrature(dim, max(8 * dim - 2, 2 * degree))  # exact
    # On finer meshes the error's leading terms are what counts.
    return quadrature(dim, 2 * degree + (6 if n <= 8 else 4))


def _errors(flow: Flow, viscosity: float, rule: Rule) -> list[float]:
    """The L2 norms of the errors, in the order of `ERRORS`."""
    fields, (points, weights) = flow.fields, rule
    squares = np.zeros(len(ERRORS))
    cells, basis = fields.cells, fields.basis
    for chunk in cells.chunks(4 * len(points)):
        exact, geometry = Example(cells.positions(chunk, points)), cells.map(chunk, points)
        polynomials = basis.polynomials(fields.state.unknowns[chunk.cells])
        u, gradient = velocity_with_gradient(basis, polynomials, geometry, points)
        true_gradient = exact.gradient()
        differences = (
            gradient - true_gradient,
            fields.stress_at(chunk, points) / viscosity - true_gradient,
            fields.pressure_at(chunk, points) - exact.pressure(),
            u - exact.velocity(),
        )
        squares += [square_integral(d, geometry.measure(weights)) for d in differences]
    return np.sqrt(total(cells.comm, squares)).tolist()


def _reference(
    mesh: dolfinx.mesh.Mesh,
    formulation: str,
    degree: int,
    viscosity: float,
    solver: Solver,
    rule: Rule,
) -> tuple[dict[str, Any], list[float]]:
    """The summary and the errors of one of the paper's own systems, with the example in UFL."""
    from streamhhj import reference

    dim, x = mesh.topology.dim, ufl.SpatialCoordinate(mesh)
    psi = ufl.product([x[i] ** 2 * (x[i] - 1) ** 2 for i in range(dim)])
    u = forms.curl(psi if dim == 2 else ufl.as_vector([psi] * 3))
    p = sum(x[i] ** 5 for i in range(dim)) - dim / 6
    mu = dolfinx.fem.Constant(mesh, viscosity)
    load = ufl.grad(p) - mu * ufl.div(ufl.grad(u))
    fields = reference.solve(
        mesh, formulation, degree=degree, viscosity=viscosity, force=load, solver=solver
    )
    weights = rule[1] / math.factorial(dim)
    dx = ufl.dx(
        metadata={
            "quadrature_rule": "custom",
            "quadrature_points": rule[0],
            "quadrature_weights": weights,
        }
    )

    def norm(field: Any) -> float:
        form = compilation.form(ufl.inner(field, field) * dx)
        return float(np.sqrt(total(mesh.comm, dolfinx.fem.assemble_scalar(form))))

    differences = (
        ufl.grad(fields.velocity - u),
        fields.stress / mu - ufl.grad(u),
        fields.pressure - p,
        fields.velocity - u,
    )
    solver_name = "iterative" if solver.name == "iterative" else "direct"
    summary = {
        "unknowns": fields.unknowns,
        "solver": {"name": solver_name, "iterations": fields.iterations},
        "divergence": norm(ufl.div(fields.velocity)) / (norm(ufl.grad(fields.velocity)) or 1),
        "seconds": fields.seconds,
    }
    return summary, [norm(difference) for difference in differences]
