"""The example of Lederer's paper (arXiv 2005.06506, section 7), on the unit square or cube.

psi is the product of b(x_i) = x_i^2 (x_i - 1)^2 over the coordinates, in each of its components,
and p = sum of x_i^5, less its mean.
"""

import time
from typing import Any

import basix
import dolfinx
import numpy as np
import ufl
from mpi4py import MPI

from streamhhj import forms
from streamhhj.discretisation.basis import SIMPLEX, Array, quadrature
from streamhhj.equations.problems import Stokes
from streamhhj.errors import InputError
from streamhhj.flow import Flow
from streamhhj.mesh import box
from streamhhj.parallel import total
from streamhhj.problem.settings import Solver, checked_degree, positive
from streamhhj.progress import STAGES, peak_memory_mb
from streamhhj.runtime import jit_options
from streamhhj.solution.norms import square_integral, velocity_with_gradient
from streamhhj.solver import capacity
from streamhhj.verification.table import TABLE_2

__all__ = ["TABLE_2", "run"]

ERRORS = ("velocity_h1", "stress", "pressure", "velocity_l2")
Rule = tuple[Array, Array]


class Example:
    """The exact fields, at points x (dim, ...)."""

    def __init__(self, x: Array) -> None:
        self.x, self.dim = x, len(x)
        q, slope = x * (x - 1), 2 * x - 1
        self._b = q * q, 2 * q * slope, 12 * q + 2, 12 * slope  # b and its derivatives

    def velocity(self, *axes: int) -> Array:
        """The velocity's derivative along the given axes."""
        d = [self._psi(axis, *axes) for axis in range(self.dim)]
        return np.array([d[1], -d[0]] if self.dim == 2 else [d[1] - d[2], d[2] - d[0], d[0] - d[1]])

    def gradient(self) -> Array:
        return np.stack([self.velocity(axis) for axis in range(self.dim)], axis=1)

    def pressure(self) -> Array:
        return np.sum(np.square(np.square(self.x)) * self.x, axis=0) - self.dim / 6

    def force(self, viscosity: float) -> Array:
        laplacian = sum(self.velocity(axis, axis) for axis in range(self.dim))
        return 5 * np.square(np.square(self.x)) - viscosity * laplacian

    def _psi(self, *axes: int) -> Array:
        value = self._b[axes.count(0)][0] * self._b[axes.count(1)][1]
        return value if self.dim == 2 else value * self._b[axes.count(2)][2]


class _Force:
    """A callable that declares its degree, so that one exact rule integrates it."""

    def __init__(self, dim: int, viscosity: float) -> None:
        self.dim, self.viscosity, self.polynomial_degree = dim, viscosity, 4 * dim - 3

    def __call__(self, x: Array) -> Array:
        return Example(x[: self.dim]).force(self.viscosity)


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
    if formulation != "hybrid" and solver.name == "iterative":
        raise InputError(f"The {formulation} formulation has a direct solver only. Use hybrid.")
    cells = n**dim * dim * (dim - 1)
    capacity.check(
        comm, capacity.choose(solver.name, dim, degree, cells, False), dim, degree, cells
    )
    domain = box([1] * dim, [n] * dim, perturb=perturb)
    meshing = time.perf_counter() - start
    if paper_quadrature:
        points, weights = basix.make_quadrature(SIMPLEX[dim], 5, basix.QuadratureType.xiao_gimbutas)
        rule = np.asarray(points), np.asarray(weights) * dim * (dim - 1)
    else:
        # Exact on coarse meshes. On finer ones the error's leading terms are what counts.
        rule = quadrature(
            dim, max(8 * dim - 2, 2 * degree) if n < 4 else 2 * degree + 6 - 2 * (n > 8)
        )
    if formulation == "hybrid":
        force = _Force(dim, viscosity)
        flow = Stokes(
            domain, viscosity=viscosity, degree=degree, force=force, solver=solver
        ).solve()
        summary, errors = flow.summary(), _errors(flow, viscosity, rule)
    else:
        summary, errors = _reference(domain.mesh, formulation, degree, viscosity, rule)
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


def _errors(flow: Flow, viscosity: float, rule: Rule) -> list[float]:
    fields, (points, weights), squares = flow.fields, rule, np.zeros(4)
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
    mesh: dolfinx.mesh.Mesh, formulation: str, degree: int, viscosity: float, rule: Rule
) -> tuple[dict[str, Any], list[float]]:
    """The same in UFL, with none of the fast path's code."""
    from streamhhj import reference

    dim, x = mesh.topology.dim, ufl.SpatialCoordinate(mesh)
    psi = ufl.product([x[i] ** 2 * (x[i] - 1) ** 2 for i in range(dim)])
    u = forms.curl(psi if dim == 2 else ufl.as_vector([psi] * 3))
    p = sum(x[i] ** 5 for i in range(dim)) - dim / 6
    mu = dolfinx.fem.Constant(mesh, viscosity)
    force = ufl.grad(p) - mu * ufl.div(ufl.grad(u))
    fields = reference.solve(mesh, formulation, degree=degree, viscosity=viscosity, force=force)
    weights = rule[1] / (dim * (dim - 1))
    dx = ufl.dx(
        metadata={
            "quadrature_rule": "custom",
            "quadrature_points": rule[0],
            "quadrature_weights": weights,
        }
    )

    def norm(field: Any) -> float:
        form = dolfinx.fem.form(ufl.inner(field, field) * dx, jit_options=jit_options())
        return float(np.sqrt(total(mesh.comm, dolfinx.fem.assemble_scalar(form))))

    differences = (
        ufl.grad(fields.velocity - u),
        fields.stress / mu - ufl.grad(u),
        fields.pressure - p,
        fields.velocity - u,
    )
    summary = {
        "unknowns": fields.unknowns,
        "solver": {"name": "direct", "iterations": 1},
        "divergence": norm(ufl.div(fields.velocity)) / (norm(ufl.grad(fields.velocity)) or 1),
        "seconds": fields.seconds,
    }
    return summary, [norm(difference) for difference in differences]
