"""The measurements of solver.py that run in this process, on all its ranks."""

import collections
import json
import sys
import time
from contextlib import ExitStack, contextmanager
from unittest import mock

import numpy as np
import solver_meshes
from mpi4py import MPI
from petsc4py import PETSc

from streamhhj import Pressure, Stokes, Wall, box, read_mesh
from streamhhj.discretisation.matrices import CellMatrices
from streamhhj.discretisation.viscous import Viscous
from streamhhj.mesh.build import from_arrays
from streamhhj.parallel import total
from streamhhj.progress import peak_memory_mb
from streamhhj.solver.auxiliary import Auxiliary
from streamhhj.solver.linear import LinearSolver
from streamhhj.solver.operator import StreamOperator
from streamhhj.solver.smoother import GaussSeidel

COMM = MPI.COMM_WORLD
FORCE = {2: ["y*y", "x*y*y"], 3: ["y*z + y*y", "-x*z*z", "x*y*y"]}
CONDENSATION_TARGETS = {2: 0.03, 3: 0.3, 4: 1.0}  # ms for a tetrahedron
GENERATED = "slab", "layers", "pipe", "lattice", "rock", "posts"
COLLECTIVES = {"allreduce", "bcast", "allgather", "alltoall", "gather", "scatter", "reduce", "scan"}

# How often one CG step reads or writes a whole stream vector, outside the auxiliary correction.
VECTOR_PASSES = {
    "CG: three updates and two products of vectors": 3 * 3 + 2 * 2,
    "operator: read x; clear, read and write y": 4,
    "forward sweep: clear x, copy b, read the residual, update both": 1 + 2 + 1 + 4,
    "backward sweep: read both, update x": 2 + 2,
    "moving the fluxes into and out of the blocks": 2 * 4,
}


def run(args):
    idle_mb = peak_memory_mb(COMM)
    for name in args.meshes:
        domain = load(name)
        for degree in args.degree:
            figures, text = MEASURES[args.measure](problem_on(domain, degree, args))
            if COMM.rank == 0:
                figures |= {"idle_mb": idle_mb}
                line = json.dumps(figures) if args.json else f"{name}, k = {degree}: {text}"
                print(line, flush=True)


def load(name):
    kind, *sizes = name.split(":")
    if kind in GENERATED:
        arguments = float(sizes[0]), *map(int, sizes[1:])
        generate = getattr(solver_meshes, kind)
        points, cells = generate(*arguments) if COMM.rank == 0 else (None, None)
        return from_arrays(COMM, points, cells)
    if kind in ("cube", "perturbed", "square"):
        dim = 2 if kind == "square" else 3
        return box([1] * dim, [int(sizes[0])] * dim, perturb=0.0 if kind == "cube" else 0.2)
    return read_mesh(name)


def problem_on(domain, degree, args):
    x, boundaries = domain.mesh.geometry.x[:, 0], None
    if args.open:
        low = total(COMM, x.min(initial=np.inf), MPI.MIN)
        high = total(COMM, x.max(initial=-np.inf), MPI.MAX)
        boundaries = {
            "in": Pressure(1, where=lambda x: np.isclose(x[0], low)),
            "out": Pressure(0, where=lambda x: np.isclose(x[0], high)),
            "walls": Wall(rest=True),
        }
    force = FORCE[domain.mesh.topology.dim]
    data = {"force": force, "boundaries": boundaries, "drag": args.drag, "solver": args.solver}
    return Stokes(domain, viscosity=1, degree=degree, **data)


def cell_count(problem):
    topology = problem.domain.mesh.topology
    return topology.index_map(topology.dim).size_global


@contextmanager
def watched(*methods):
    """Watch (class, name) methods. Yields the seconds in each class, and its latest instance."""
    seconds, instances = collections.Counter(), {}

    def timed(owner, method):
        def call(self, *args, **kwargs):
            instances[owner], start = self, time.perf_counter()
            result = method(self, *args, **kwargs)
            seconds[owner] += time.perf_counter() - start
            return result

        return call

    with ExitStack() as stack:
        for owner, name in methods:
            stack.enter_context(mock.patch.object(owner, name, timed(owner, getattr(owner, name))))
        yield seconds, instances


def iterative_solver(problem):
    """The problem's solver, and a function that takes a given number of its CG steps."""
    with watched((LinearSolver, "solve")) as (_, instances):
        problem.solve()
    solver = instances[LinearSolver]
    if solver.name != "iterative":
        sys.exit("This measures the iterative solver.")
    operator = solver.stream.getOperators()[0]
    x, b = operator.createVecs()
    x.array[:] = np.random.default_rng(COMM.rank).random(x.local_size) * solver.space.free
    operator.mult(x, b)

    def take(count):
        solver.stream.setTolerances(rtol=0, atol=0, max_it=count)
        solver.stream.solve(b, x)
        if solver.stream.its != count:
            sys.exit("CG ends too soon on this mesh to be measured. Take a larger one.")

    return solver, take


def for_one_step(measure, few=1, many=6):
    """The difference that a step makes to the array `measure(steps)`."""
    return (measure(many) - measure(few)) / (many - few)


def best_time(work, repeats=5):
    times = []
    for _ in range(repeats):
        COMM.barrier()
        start = time.perf_counter()
        work()
        COMM.barrier()
        times.append(time.perf_counter() - start)
    return min(times)


def condensation(problem):
    """From the geometry to the condensed matrices, memory allocation included."""
    stages = (CellMatrices, "__init__"), (Viscous, "fill"), (CellMatrices, "condense")
    with watched(*stages) as (seconds, _):
        problem.solve()
    each = 1e3 * COMM.allreduce(seconds.total()) / cell_count(problem)
    target = CONDENSATION_TARGETS.get(problem.degree)
    return {"ms": each}, f"{each:.4f} ms a cell on one core (target {target})"


def steps(problem):
    flow = problem.solve()
    peak_mb, seconds = peak_memory_mb(COMM), dict(problem.stopwatch.seconds)
    cells, solver = cell_count(problem), flow.summary()["solver"]
    figures = solver | {"cells": cells, "peak_mb": peak_mb}
    figures["seconds"] = seconds["assemble"] + seconds["solve"]
    figures["stress_seconds"] = seconds["pressure"]
    return figures, (
        f"{cells} cells, {solver['name']}, {solver['iterations']} steps, "
        f"{seconds['assemble']:.2f} + {seconds['solve']:.2f} s, {peak_mb:.0f} MB so far"
    )


def bandwidth(problem):
    """The bytes that one CG step must move, over its time, beside a plain read."""
    solver, take = iterative_solver(problem)
    parts = (GaussSeidel, "forward"), (GaussSeidel, "backward")
    parts += (StreamOperator, "mult"), (Auxiliary, "correct")

    def times(count):
        runs = []
        for _ in range(3):
            with watched(*parts) as (seconds, _):
                whole = best_time(lambda: take(count), repeats=1)
            runs.append([whole, seconds[GaussSeidel], seconds[StreamOperator], seconds[Auxiliary]])
        return total(COMM, min(runs)) / COMM.size

    whole, smoother, operator, auxiliary = for_one_step(times)
    two_level = solver.preconditioner
    sweeps = 2 * two_level.smoother.max_it * two_level.sweeps.bytes
    vectors = sum(VECTOR_PASSES.values()) * 8 * solver.space.size
    moved = total(COMM, [solver.matrices.schur.nbytes, sweeps, vectors])
    array = np.ones(2**26)
    peak = COMM.size * array.nbytes / best_time(lambda: array @ array)
    rate = moved.sum() / (whole - auxiliary)
    each = moved / cell_count(problem) / 1e3
    figures = {"seconds": whole, "auxiliary": auxiliary, "rate": rate, "plain_read": peak}
    return figures, (
        f"{1e3 * whole:.0f} ms a step: {100 * smoother / whole:.0f} % smoother, "
        f"{100 * operator / whole:.0f} % operator, {100 * auxiliary / whole:.0f} % auxiliary. "
        f"But for the last it moves {each.sum():.1f} kB a cell (operator {each[0]:.1f}, smoother "
        f"{each[1]:.1f}, vectors {each[2]:.1f}) at {rate / 1e9:.1f} GB/s, "
        f"{100 * rate / peak:.0f} % of a plain read's {peak / 1e9:.1f} GB/s"
    )


@contextmanager
def collectives_from_python():
    """Yields a list of the collective calls to mpi4py, which PETSc's log does not see."""
    calls, monitoring = [], sys.monitoring

    def on_call(code, offset, function, first):
        receiver = getattr(function, "__self__", first)
        name = getattr(function, "__name__", "").lower().removesuffix("v")
        if isinstance(receiver, MPI.Comm) and name in COLLECTIVES:
            calls.append(name)

    monitoring.use_tool_id(monitoring.PROFILER_ID, "collectives")
    monitoring.register_callback(monitoring.PROFILER_ID, monitoring.events.CALL, on_call)
    monitoring.set_events(monitoring.PROFILER_ID, monitoring.events.CALL)
    try:
        yield calls
    finally:
        monitoring.set_events(monitoring.PROFILER_ID, 0)
        monitoring.free_tool_id(monitoring.PROFILER_ID)


def messages(problem):
    """What one CG step sends, as PETSc's log counts it. Messages within MUMPS are not seen."""
    solver, take = iterative_solver(problem)
    PETSc.Log.begin()
    event = PETSc.Log.Event("counted")
    exchanges = [PETSc.Log.Event(f"{name}Begin") for name in ("SFBcast", "SFReduce", "VecScatter")]
    reductions = [PETSc.Log.Event(f"Vec{name}") for name in ("TDot", "Dot", "MDot", "Norm")]

    def counters():
        info = event.getPerfInfo()
        rounds = sum(exchange.getPerfInfo()["count"] for exchange in exchanges)
        sums = sum(reduction.getPerfInfo()["count"] for reduction in reductions)
        # The log has the sum of what a rank sends and receives.
        return np.array([rounds, info["numMessages"] / 2, info["messageLength"] / 2, sums])

    def count(work):
        before = counters()
        with collectives_from_python() as calls, event:
            work()
        return counters() - before + [0, 0, 0, len(calls)]

    b, x, residual = (1.0 * solver.space.free for _ in range(3))
    sweeps = solver.preconditioner.sweeps
    rows = {"step": for_one_step(lambda steps: count(lambda: take(steps)))}
    rows["smoother"] = count(lambda: (sweeps.forward(b, x, residual), sweeps.backward(b, x)))
    rows["auxiliary"] = count(lambda: solver.preconditioner.auxiliary.correct(residual, x))
    figures = {part: total(COMM, row, MPI.MAX).tolist() for part, row in rows.items()}
    lines = [
        f"  {part}: {rounds:.0f} exchanges, {sent:.0f} messages, {size / 1e3:.0f} kB, "
        f"{sums:.0f} reductions"
        for part, (rounds, sent, size, sums) in figures.items()
    ]
    title = f"{COMM.size} ranks, {len(sweeps.stages)} stages of the smoother; the most on one rank:"
    return figures, "\n".join([title, *lines])


MEASURES = {measure.__name__: measure for measure in (condensation, steps, bandwidth, messages)}
