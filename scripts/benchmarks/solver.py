"""Measure the solver itself. Run under mpirun for more than one rank, on idle cores.

    python scripts/benchmarks/solver.py condensation
    python scripts/benchmarks/solver.py steps cube:8 perturbed:16 pipe.msh --degree 2 3 4
    python scripts/benchmarks/solver.py bandwidth perturbed:16 --degree 2 3 4

A mesh is a file, or cube:N, perturbed:N or square:N. `steps` stirs it with a polynomial force
between walls; with --open, a pressure drives the flow from the least x to the greatest too.
"""

import argparse
import time

import numpy as np
from mpi4py import MPI

from streamhhj import Pressure, Stokes, Wall, box, read_mesh
from streamhhj.discretisation.matrices import CellMatrices
from streamhhj.parallel import total
from streamhhj.progress import peak_memory_mb

COMM = MPI.COMM_WORLD
FORCE = {2: ["y*y", "x*y*y"], 3: ["y*z + y*y", "-x*z*z", "x*y*y"]}
CONDENSATION_TARGETS = {2: 0.03, 3: 0.3, 4: 1.0}  # ms for a tetrahedron


def show(text):
    if COMM.rank == 0:
        print(text, flush=True)


def load(name):
    kind, _, n = name.partition(":")
    if kind not in ("cube", "perturbed", "square"):
        return read_mesh(name)
    dim = 2 if kind == "square" else 3
    return box([1] * dim, [int(n)] * dim, perturb=0.0 if kind == "cube" else 0.2)


def best_time(work, repeats=5):
    times = []
    for _ in range(repeats):
        COMM.barrier()
        start = time.perf_counter()
        work()
        COMM.barrier()
        times.append(time.perf_counter() - start)
    return min(times)


def condensation(domain, degree, args):
    """From the geometry to the condensed matrices, memory allocation included."""
    model, _ = Stokes(domain, viscosity=1, degree=degree)._prepare(rate=0.0)

    def work():
        matrices = CellMatrices(model.cells, model.basis)
        model.system.viscous.fill(matrices.packed)
        matrices.condense()

    each = 1e3 * best_time(work, 3) * COMM.size / model.cells.global_count
    return f"{each:.4f} ms a cell on one core (target {CONDENSATION_TARGETS.get(degree)})"


def steps(domain, degree, args):
    x, boundaries = domain.mesh.geometry.x[:, 0], None
    if args.open:
        low, high = total(COMM, [-x.min(initial=np.inf), x.max(initial=-np.inf)], MPI.MAX) * [-1, 1]
        boundaries = {
            "in": Pressure(1, where=lambda x: np.isclose(x[0], low)),
            "out": Pressure(0, where=lambda x: np.isclose(x[0], high)),
            "walls": Wall(rest=True),
        }
    force = FORCE[domain.mesh.topology.dim]
    data = {"force": force, "boundaries": boundaries, "drag": args.drag, "solver": args.solver}
    problem = Stokes(domain, viscosity=1, degree=degree, **data)
    flow = problem.solve()
    model, report, seconds = flow._model, flow._state.report, problem.stopwatch.seconds
    return (
        f"{model.cells.global_count} cells, {model.space.cycles.count} cycles, {report.name}, "
        f"{report.iterations} steps, {seconds['assemble']:.2f} + {seconds['solve']:.2f} s, "
        f"{peak_memory_mb(COMM):.0f} MB so far"
    )


def bandwidth(domain, degree, args):
    """The matrices' bytes that one CG step must read, over its time, beside a plain read."""
    model, _ = Stokes(domain, viscosity=1, degree=degree, solver="iterative")._prepare(rate=0.0)
    solver = model.system.solver
    operator, two_level = solver.stream.getOperators()[0], solver.preconditioner
    x, b = operator.createVecs()
    x.array[:] = np.random.default_rng(0).random(x.local_size) * solver.space.free

    def step():
        operator.mult(x, b)
        two_level.apply(None, b, z)

    z, sweeps = x.duplicate(), 2 * two_level.smoother.max_it
    fine = model.system.matrices.schur.nbytes
    fine += sweeps * (two_level.patches.matrices.nbytes + two_level.patches.bytes)
    whole = best_time(step)
    auxiliary = best_time(lambda: two_level.auxiliary.correct(b.array, z.array))
    array = np.ones(2**26)
    peak = COMM.size * array.nbytes / best_time(lambda: array @ array)
    rate = COMM.allreduce(fine) / (whole - auxiliary)
    return (
        f"{1e3 * whole:.0f} ms a step, {100 * auxiliary / whole:.0f} % of it auxiliary; the rest "
        f"reads {rate / 1e9:.1f} GB/s, {100 * rate / peak:.0f} % of {peak / 1e9:.1f} GB/s"
    )


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    measures = {measure.__name__: measure for measure in (condensation, steps, bandwidth)}
    parser.add_argument("measure", choices=measures)
    parser.add_argument("meshes", nargs="*", default=["perturbed:10"])
    parser.add_argument("--degree", type=int, nargs="+", default=[2, 3, 4])
    parser.add_argument("--solver", default="iterative")
    parser.add_argument("--drag", type=float, default=0.0)
    parser.add_argument("--open", action="store_true")
    args = parser.parse_args()
    for name in args.meshes:
        domain = load(name)
        for degree in args.degree:
            show(f"{name}, k = {degree}: {measures[args.measure](domain, degree, args)}")


if __name__ == "__main__":
    main()
