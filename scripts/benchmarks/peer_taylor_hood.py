"""Taylor-Hood elements in DOLFINx, on the paper's example. Prints one JSON object.

MINRES with the block-diagonal preconditioner: a GAMG cycle for the velocity, and Chebyshev steps
on the mass matrix for the pressure. The velocity components share one scalar Laplacian and one
GAMG hierarchy, where a blocked vector space would store d^2 times the entries. The unknown is
p / viscosity. Compilation is not timed. PETSC_OPTIONS overrides the tuning.

    mpirun -n 2 python peer_taylor_hood.py mesh.npz --degree 2
"""

import argparse
import json
import math
import time

from streamhhj import runtime

runtime.prepare()

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix, assemble_vector
from mpi4py import MPI
from petsc4py import PETSc

from streamhhj.progress import peak_memory_mb

TUNING = {
    "velocity_ksp_type": "preonly",
    "velocity_pc_type": "gamg",
    "velocity_pc_gamg_threshold": 0.0,
    "velocity_pc_gamg_coarse_eq_limit": 500,
    "velocity_pc_gamg_aggressive_coarsening": 0,
    "velocity_mg_levels_pc_type": "sor",
    "velocity_mg_levels_ksp_max_it": 1,
    "pressure_ksp_type": "chebyshev",
    "pressure_ksp_max_it": 5,
    "pressure_ksp_norm_type": "none",
    "pressure_pc_type": "jacobi",
}


class BlockDiagonal:
    """A PETSc Python preconditioner: one solver for each block of a nested vector."""

    def __init__(self, solvers):
        self.solvers = solvers

    def apply(self, pc, x, y):
        blocks = zip(self.solvers, x.getNestSubVecs(), y.getNestSubVecs(), strict=True)
        for solver, source, target in blocks:
            solver.solve(source, target)


def read_mesh(comm, path):
    """The mesh in an .npz of `points` (n, d) and `cells` (m, d + 1)."""
    with np.load(path) as data:
        points, cells = data["points"], data["cells"].astype(np.int64)
    if comm.rank > 0:
        points, cells = points[:0], cells[:0]
    dim = points.shape[1]
    element = basix.ufl.element("P", "triangle" if dim == 2 else "tetrahedron", 1, shape=(dim,))
    return dolfinx.mesh.create_mesh(comm, cells, ufl.Mesh(element), points)


def example(mesh, viscosity):
    """The exact velocity, and the force divided by the viscosity."""
    x = ufl.SpatialCoordinate(mesh)
    psi = math.prod(s**2 * (s - 1) ** 2 for s in x)
    velocity = ufl.curl(psi if len(x) == 2 else ufl.as_vector([psi] * 3))
    pressure = sum(s**5 for s in x) / fem.Constant(mesh, viscosity)
    return velocity, ufl.grad(pressure) - ufl.div(ufl.grad(velocity))


def block_solver(matrix, prefix):
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    solver = PETSc.KSP().create(matrix.comm)
    solver.setOptionsPrefix(prefix)
    solver.setOperators(matrix)
    solver.setFromOptions()
    return solver


def solve(mesh, degree, force, tolerance):
    """The velocity, the number of unknowns, the number of steps and the seconds."""
    comm, dim = mesh.comm, mesh.topology.dim
    comm.Barrier()
    start = time.perf_counter()
    V, Q = (fem.functionspace(mesh, ("P", k)) for k in (degree, degree - 1))
    u, v, p, q = (f(W) for W in (V, Q) for f in (ufl.TrialFunction, ufl.TestFunction))
    dx_load = ufl.dx(degree=2 * degree + 2)

    paused = time.perf_counter()
    laplacian, mass, divergences, loads = fem.form(
        [
            ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
            p * q * ufl.dx,
            [-u.dx(i) * q * ufl.dx for i in range(dim)],
            [force[i] * v * dx_load for i in range(dim)],
        ],
        jit_options=runtime.jit_options() | {"cffi_extra_compile_args": ["-O3", "-march=native"]},
    )
    comm.Barrier()
    start += time.perf_counter() - paused

    mesh.topology.create_connectivity(dim - 1, dim)
    facets = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    wall = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, dim - 1, facets), V)
    K, M, *B = (assemble_matrix(a, bcs=[wall]) for a in (laplacian, mass, *divergences))
    for matrix in (K, M, *B):
        matrix.assemble()
    rows = [
        [K if i == j else None for j in range(dim)] + [PETSc.Mat().createTranspose(B[i])]
        for i in range(dim)
    ]
    A = PETSc.Mat().createNest([*rows, [*B, None]], comm=comm)

    f = [assemble_vector(load) for load in loads]
    for part in f:
        part.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        wall.set(part.array_w)
    components = [fem.Function(V) for _ in range(dim)]
    b = PETSc.Vec().createNest([*f, M.createVecLeft()], comm=comm)
    x = PETSc.Vec().createNest([*(c.x.petsc_vec for c in components), M.createVecLeft()], comm=comm)

    options = PETSc.Options()
    # The spectrum of a P1 or P2 mass matrix over its diagonal, on any simplicial mesh
    spectrum = f"0.5,{1 + dim / 2}" if degree == 2 else "0.25,4.35"
    for key, value in (TUNING | {"pressure_ksp_chebyshev_eigenvalues": spectrum}).items():
        if not options.hasName(key):
            options[key] = value
    blocks = [block_solver(K, "velocity_")] * dim + [block_solver(M, "pressure_")]
    minres = PETSc.KSP().create(comm)
    minres.setOperators(A)  # singular, by the constant pressure, but consistent
    minres.setType("minres")
    minres.setTolerances(rtol=tolerance, max_it=5000)
    minres.getPC().setType("python")
    minres.getPC().setPythonContext(BlockDiagonal(blocks))
    minres.setFromOptions()
    minres.solve(b, x)
    if minres.getConvergedReason() <= 0:
        raise SystemExit(f"MINRES did not converge: reason {minres.getConvergedReason()}")
    for component in components:
        component.x.scatter_forward()
    seconds = comm.allreduce(time.perf_counter() - start, op=MPI.MAX)
    return ufl.as_vector(components), A.getSize()[0], minres.getIterationNumber(), seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("mesh")
    parser.add_argument("--degree", type=int, choices=[2, 3], default=2, help="of the velocity")
    parser.add_argument("--viscosity", type=float, default=1.0)
    parser.add_argument("--tolerance", type=float, default=1e-8)
    args = parser.parse_args()

    comm = MPI.COMM_WORLD
    mesh = read_mesh(comm, args.mesh)
    exact, force = example(mesh, args.viscosity)
    velocity, unknowns, steps, seconds = solve(mesh, args.degree, force, args.tolerance)
    square = ufl.inner(velocity - exact, velocity - exact) * ufl.dx(degree=2 * args.degree + 6)
    error = fem.assemble_scalar(fem.form(square, jit_options=runtime.jit_options()))
    result = {
        "version": f"DOLFINx {dolfinx.__version__}",
        "solver": "minres",
        "cells": mesh.topology.index_map(mesh.topology.dim).size_global,
        "unknowns": unknowns,
        "seconds": seconds,
        "iterations": steps,
        "peak_memory_mb": peak_memory_mb(comm),
        "velocity_l2": math.sqrt(comm.allreduce(error)),
    }
    if comm.rank == 0:
        print(json.dumps(result))


if __name__ == "__main__":
    main()
