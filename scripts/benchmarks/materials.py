"""Flows with a viscosity that varies, against exact and published values.

    python scripts/benchmarks/materials.py all

The exit status is 1 if a figure misses its bound. `inclusions-large` and `cost` are not in `all`.
"""

import argparse
import logging
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import basix
import numpy as np
from mpi4py import MPI

import streamhhj
from streamhhj import Pressure, Slip, Stokes, Velocity, Wall, box
from streamhhj.mesh.build import from_arrays

COMM = MPI.COMM_WORLD

# The viscosity, the force, and the L2 norm of u, from a series solution.
SOL = {
    "SolCx": ("where(x < 0.5, 1, 1e6)", "sin(pi*y) * cos(pi*x)", 1.2618886364e-3),
    "SolKz": ("10^(6*y)", "sin(2*y) * cos(3*pi*x)", 2.5214203507e-5),
}


@dataclass(frozen=True)
class Figure:
    """A measured `value`, which must be at most its `bound`."""

    name: str
    value: float
    bound: float


def sol_error(name: str, cells: int = 32, degree: int = 4) -> float:
    """The relative error of the norm of u."""
    viscosity, force, exact = SOL[name]
    problem = Stokes(
        box([1, 1], [cells, cells]),
        viscosity=viscosity,
        force=[0, force],
        boundaries={"sides": Slip(rest=True)},
        degree=degree,
    )
    return abs(problem.solve().summary()["velocity_l2"] / exact - 1)


def manufactured(mesh, degree: int, **more) -> dict[str, float]:
    """The errors, and the estimate's ratio to that of grad u, for mu = exp(2x + y).

    The velocity is a sum of plane waves a sin(k.x), each with a.k = 0.
    """
    dim = getattr(mesh, "mesh", mesh).topology.dim
    waves = {
        2: [([1, -2], [2, 1]), ([3, 1], [-1, 3])],
        3: [([1, -1, 1], [2, 1, -1]), ([1, 1, 0], [1, -1, 2])],
    }[dim]
    waves = [(np.array(a, dtype=float), np.array(k, dtype=float)) for a, k in waves]
    rise = np.array([2.0, 1.0, 0.0])[:dim]

    def viscosity(x):
        return np.exp(rise @ x[:dim])

    def velocity(x):
        return sum(np.outer(a, np.sin(k @ x[:dim])) for a, k in waves)

    def force(x):
        viscous = 0
        for a, k in waves:
            viscous += np.outer(a * (k @ k), np.sin(k @ x[:dim]))
            viscous -= np.outer(a * (k @ rise) + k * (a @ rise), np.cos(k @ x[:dim]))
        return viscosity(x) * viscous + np.outer(np.ones(dim), np.cos(x[:dim].sum(axis=0)))

    boundaries = {"all": Velocity(velocity, rest=True)}
    flow = Stokes(
        mesh, viscosity=viscosity, force=force, boundaries=boundaries, degree=degree, **more
    ).solve()
    errors = flow.errors(velocity, lambda x: np.sin(x[:dim].sum(axis=0)))
    gradient_norm = flow.errors(np.zeros(dim))["velocity_h1"]
    return errors | {"ratio": flow.error_estimate * gradient_norm / errors["velocity_h1"]}


def lattice_mesh(counts, shape: Callable, order: int, closed: bool = False):
    """The image under `shape` of a split unit square or cube, with curved cells of that order.

    If `closed`, the two ends of the last axis are joined.
    """
    straight = box(counts, counts, comm=MPI.COMM_SELF).mesh
    dim = len(counts)
    element = basix.create_element(
        basix.ElementFamily.P, straight.basix_cell(), order, basix.LagrangeVariant.equispaced
    )
    barycentric = np.column_stack([1 - element.points.sum(axis=1), element.points])
    corners = straight.geometry.x[straight.geometry.dofmaps[0], :dim]
    nodes = np.rint(barycentric @ corners * order).astype(int)  # (cells, nodes, dim)
    if closed:
        nodes[..., -1] %= counts[-1] * order
    lattice, cells = np.unique(nodes.reshape(-1, dim), axis=0, return_inverse=True)
    points = np.transpose(shape((lattice / order / counts).T))
    return from_arrays(COMM, points, cells.reshape(len(nodes), -1))


def bent(x):
    return x + 0.1 * np.roll(x, 1, axis=0) ** 2


def power_law_error(index: float, cells: int = 16, **more) -> float:
    """The relative error of the flow rate between plates 2 apart, under the gradient 10."""
    boundaries = {"left": Pressure(20), "right": Pressure(0), ("bottom", "top"): Wall()}
    viscosity = f"shear_rate^({index} - 1)"
    flow = Stokes(box([2, 2], [4, cells]), viscosity=viscosity, boundaries=boundaries, **more)
    exact = 2 * index / (2 * index + 1) * 10 ** (1 / index)
    return abs(flow.solve().flux("right") / exact - 1)


def couette_error(cells: int = 8, degree: int = 4, order: int = 3) -> float:
    """That of the torque on a turning cylinder, with mu = 1 inside r = 1.5 and 10 beyond."""

    def annulus(x):
        return (1 + x[0]) * np.array([np.cos(2 * np.pi * x[1]), np.sin(2 * np.pi * x[1])])

    boundaries = {
        "inner": Velocity(["-y", "x"], where=lambda x: np.hypot(*x[:2]) < 1.01),
        "outer": Wall(rest=True),
    }
    flow = Stokes(
        lattice_mesh([cells, 6 * cells], annulus, order, closed=True),
        viscosity="where(hypot(x, y) < 1.5, 1, 10)",
        boundaries=boundaries,
        degree=degree,
    ).solve()
    exact = -4 * np.pi / ((1 - 1 / 1.5**2) + (1 / 1.5**2 - 1 / 4) / 10)
    return abs(flow.torque("inner") / exact - 1)


def inclusions(cells: int, contrast: float, fitted: bool = True) -> Stokes:
    """Eight inclusions in a closed cube: cubes that the mesh fits, or balls that cut cells."""
    offsets = [f"abs(abs({axis} - 0.5) - 0.25)" for axis in "xyz"]
    domain = box([1] * 3, [cells] * 3)
    if fitted:
        low, high = (round(side * cells) / cells for side in (0.125, 0.375))
        inside = " and ".join(f"{0.5 - high} < abs({axis} - 0.5) < {0.5 - low}" for axis in "xyz")
    else:
        inside = " + ".join(f"{offset}^2" for offset in offsets) + " < 0.15^2"
    viscosity = 1 if contrast == 1 else f"where({inside}, {contrast}, 1)"
    force = ["y*z", 0, "x - 4*x*y"]
    return Stokes(domain, viscosity=viscosity, force=force, solver="iterative")


def _sol() -> Iterator[Figure]:
    for name in SOL:
        yield Figure(f"{name}: error of the norm of u", sol_error(name), 1e-6)


def _rates() -> Iterator[Figure]:
    for dim, degree, sizes in [(2, k, (8, 16)) for k in (2, 3, 4)] + [
        (3, 2, (4, 8)),
        (3, 3, (3, 6)),
    ]:
        for kind, order, shape in (("straight", 1, np.asarray), ("curved", 2, bent)):
            coarse, fine = (
                manufactured(lattice_mesh([n] * dim, shape, order), degree) for n in sizes
            )
            for key in ("velocity_l2", "velocity_h1", "pressure"):
                rate, expected = np.log2(coarse[key] / fine[key]), degree - (key != "velocity_l2")
                name = f"{dim}D, {kind}, k = {degree}: {key} has the rate {rate:.2f}, short by"
                yield Figure(name, expected - rate, 0.3)


def _power_law() -> Iterator[Figure]:
    for index in (0.3, 1.5):
        yield Figure(f"n = {index}: error of the flow rate", power_law_error(index), 1e-4)


def _couette() -> Iterator[Figure]:
    yield Figure("error of the torque", couette_error(), 1e-5)


def _steps(cells: int) -> Iterator[Figure]:
    for fitted, shape in ((True, "cubes"), (False, "balls")):
        for contrast in (1e-6, 1e6):
            report = inclusions(cells, contrast, fitted).solve().summary()["solver"]
            name = f"{6 * cells**3:,} cells, {shape} of contrast {contrast:g}: steps"
            yield Figure(name, report["iterations"], 80)


def _cost(cells: int = 16) -> Iterator[Figure]:
    def seconds(problem: Callable[[int], Stokes]) -> float:
        problem(4).solve()  # compiles
        large = problem(cells)
        start = time.process_time()
        large.solve()
        return time.process_time() - start

    def smooth(n: int) -> Stokes:
        problem = inclusions(n, 1)
        problem.viscosity = "10^x"
        return problem

    uniform = seconds(lambda n: inclusions(n, 1))
    problems = {
        "cubes": lambda n: inclusions(n, 10),
        "balls": lambda n: inclusions(n, 10, fitted=False),
        "smooth": smooth,
    }
    for name, problem in problems.items():
        yield Figure(f"contrast 10, {name}: time over uniform", seconds(problem) / uniform, 2)


QUICK = {
    "sol": _sol,
    "rates": _rates,
    "power-law": _power_law,
    "couette": _couette,
    "inclusions": lambda: _steps(8),
}
BENCHMARKS = QUICK | {"inclusions-large": lambda: _steps(26), "cost": _cost}


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="+", choices=[*BENCHMARKS, "all"])
    names = parser.parse_args().names
    logging.getLogger(streamhhj.__name__).setLevel(logging.ERROR)
    missed = False
    for name in QUICK if "all" in names else names:
        for figure in BENCHMARKS[name]():
            is_met = figure.value <= figure.bound
            missed |= not is_met
            if COMM.rank == 0:
                verdict = f"(at most {figure.bound:g}){'' if is_met else '  MISSED'}"
                print(f"{name:<12}{figure.name} {figure.value:.3g} {verdict}", flush=True)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
