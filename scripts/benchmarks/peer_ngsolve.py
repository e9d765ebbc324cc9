"""The same method in NGSolve, on the paper's example. Prints one JSON object.

The stress is broken, and hidden inside each cell; the stream function has no high-order gradients;
a tangential facet velocity joins the cells. Bubbles are condensed. In 3D a small mass term takes
the place of the gauge. Run it with the Python of an environment that has NGSolve:

    python peer_ngsolve.py mesh.npz --degree 3
"""

import argparse
import json
import math
import resource
import time
from itertools import combinations

import netgen.meshing
import ngsolve as ng
import numpy as np
from ngsolve.krylovspace import CGSolver

# Beside a least eigenvalue of about 2000 on the unit cube. With 1e-6, round-off stalls BDDC.
GAUGE = 1e-2
MAX_STEPS = 1000


def read_mesh(path):
    """The mesh in an .npz of `points` (n, d) and `cells` (m, d + 1), with walls all round."""
    with np.load(path) as data:
        points, cells = data["points"], data["cells"].astype(np.int32)
    dim = points.shape[1]
    facets = np.sort(cells[:, list(combinations(range(dim + 1), dim))].reshape(-1, dim))
    facets, uses = np.unique(facets, axis=0, return_counts=True)
    mesh = netgen.meshing.Mesh(dim=dim)
    mesh.AddPoints(np.ascontiguousarray(points))
    mesh.AddElements(dim=dim, index=mesh.AddRegion("fluid", dim=dim), data=cells, base=0)
    wall = mesh.AddRegion("wall", dim=dim - 1)
    mesh.AddElements(dim=dim - 1, index=wall, data=np.ascontiguousarray(facets[uses == 1]), base=0)
    return ng.Mesh(mesh)


def example(dim, viscosity):
    """The exact velocity, and the force divided by the viscosity."""
    axes = (ng.x, ng.y, ng.z)[:dim]
    # s^2 (s - 1)^2 and its first three derivatives, shared between all the terms
    factors = []
    for s in axes:
        bubble, slope = s * (s - 1), 2 * s - 1
        factors.append((bubble * bubble, 2 * bubble * slope, 12 * bubble + 2, 12 * slope))

    def psi(*directions):
        first, *rest = (factors[i][directions.count(i)] for i in range(dim))
        return math.prod(rest, start=first)

    def curl(d):
        return ng.CF((d[1], -d[0]) if dim == 2 else (d[1] - d[2], d[2] - d[0], d[0] - d[1]))

    velocity = curl([psi(i) for i in range(dim)])
    laplacian = curl([sum(psi(i, j, j) for j in range(dim)) for i in range(dim)])
    pressure_gradient = ng.CF(tuple(s * s * s * s for s in axes))
    return velocity.Compile(), (5 / viscosity * pressure_gradient - laplacian).Compile()


def solve(mesh, degree, force, solver, tolerance):
    """The velocity, the number of coupled unknowns and the number of steps."""
    dim = mesh.dim
    stresses = ng.HCurlDiv(mesh, order=degree - 2, orderinner=degree - 1, discontinuous=True)
    if dim == 2:
        streams = ng.H1(mesh, order=degree, dirichlet="wall")
    else:
        streams = ng.HCurl(mesh, order=degree, nograds=True, dirichlet="wall")
    facets = ng.TangentialFacetFESpace(mesh, order=degree - 2, dirichlet="wall")
    space = streams * facets * ng.Compress(ng.Hidden(stresses))
    (psi, u_hat, sigma), (phi, v_hat, tau) = space.TnT()
    n = ng.specialcf.normal(dim)

    def curl(w):
        return ng.curl(w) if dim == 3 else ng.CF((ng.grad(w)[1], -ng.grad(w)[0]))

    def on_facets(stress, v, hat):
        return (stress * n) * ((v * n - hat * n) * n + hat)

    u, v = curl(psi), curl(phi)
    inside = ng.div(sigma) * v + ng.div(tau) * u + ng.InnerProduct(sigma, tau)
    if dim == 3:
        inside -= GAUGE * psi * phi
    outside = on_facets(sigma, v, v_hat) + on_facets(tau, u, u_hat)
    a = ng.BilinearForm(space, condense=True, eliminate_hidden=True, symmetric=True)
    a += (-inside).Compile() * ng.dx + outside.Compile() * ng.dx(element_boundary=True)
    if solver == "bddc":
        preconditioner = ng.Preconditioner(a, "bddc", inverse="sparsecholesky")
    a.Assemble()
    if solver == "cholesky":
        preconditioner = a.mat.Inverse(space.FreeDofs(True), inverse="sparsecholesky")

    # The pressure gradient, of degree 4, must be integrated exactly: else it leaks in as 1/nu.
    shape = ng.TET if dim == 3 else ng.TRIG
    rule = ng.IntegrationRule(shape, max(degree + 3, 2 * degree))
    load = ng.LinearForm(force * v * ng.dx(intrules={shape: rule})).Assemble().vec

    solution = ng.GridFunction(space)
    load.data += a.harmonic_extension_trans * load
    krylov = CGSolver(a.mat, preconditioner, tol=tolerance, maxiter=MAX_STEPS)
    krylov.Solve(rhs=load, sol=solution.vec)
    if not krylov.residuals[-1] <= tolerance * krylov.residuals[0]:
        raise SystemExit(f"CG did not converge in {krylov.iterations} steps")
    solution.vec.data += a.harmonic_extension * solution.vec
    solution.vec.data += a.inner_solve * load
    return curl(solution.components[0]), space.FreeDofs(True).NumSet(), krylov.iterations - 1


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("mesh")
    parser.add_argument("--degree", type=int, default=3, help="of the stream function")
    parser.add_argument("--viscosity", type=float, default=1e-6)
    parser.add_argument("--tolerance", type=float, default=1e-8)
    parser.add_argument("--solver", choices=["bddc", "cholesky"], default="bddc")
    parser.add_argument("--threads", type=int, default=2)
    args = parser.parse_args()

    ng.ngsglobals.msg_level = 0
    ng.SetNumThreads(args.threads)
    ng.SetHeapSize(100_000_000)
    mesh = read_mesh(args.mesh)
    exact, force = example(mesh.dim, args.viscosity)
    with ng.TaskManager():
        start, start_cpu = time.perf_counter(), time.process_time()
        velocity, unknowns, steps = solve(mesh, args.degree, force, args.solver, args.tolerance)
        seconds, cpu_seconds = time.perf_counter() - start, time.process_time() - start_cpu
        difference = velocity - exact
        square = ng.InnerProduct(difference, difference).Compile()
        error = math.sqrt(ng.Integrate(square, mesh, order=2 * args.degree + 6))
    result = {
        "version": f"NGSolve {ng.__version__}",
        "solver": args.solver,
        "cells": mesh.ne,
        "unknowns": unknowns,
        "seconds": seconds,
        "cpu_seconds": cpu_seconds,
        "iterations": steps,
        "peak_memory_mb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
        "velocity_l2": error,
    }
    print(json.dumps(result))


if __name__ == "__main__":
    main()
