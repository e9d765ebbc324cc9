"""The steps, time and memory of steady flow in the cubic cavity.

    mpirun -n 2 python scripts/benchmarks/inertia.py 26 --reynolds 100

The memory is the peak of all ranks, so each size needs a run of its own.
"""

import argparse

from streamhhj import runtime

runtime.prepare()

from mpi4py import MPI

from streamhhj import NavierStokes, Velocity, Wall, box


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("n", type=int, help="cubes a side, of six tetrahedra each")
    parser.add_argument("--degree", type=int, default=3)
    parser.add_argument("--reynolds", type=float, default=100)
    parser.add_argument("--solver", default="auto")
    arguments = parser.parse_args()
    problem = NavierStokes(
        box([1, 1, 1], [arguments.n] * 3),
        viscosity=1 / arguments.reynolds,
        degree=arguments.degree,
        boundaries={"top": Velocity([1, 0, 0]), "walls": Wall(rest=True)},
        solver=arguments.solver,
    )
    summary = problem.solve().summary()
    solver, seconds = summary["solver"], summary["seconds"]
    if MPI.COMM_WORLD.rank == 0:
        print(
            f"{summary['cells']:,} cells, {solver['name']}: {solver['newton_steps']} Newton steps, "
            f"{solver['iterations']} Krylov steps, {seconds['assemble'] + seconds['solve']:.1f} s, "
            f"{1e3 * summary['peak_memory_mb'] / summary['cells']:.0f} kB a cell"
        )


if __name__ == "__main__":
    main()
