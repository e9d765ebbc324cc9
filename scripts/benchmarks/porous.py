"""Permeabilities: of arrays against published values, and the cost of an image.

    mpirun -n 2 python scripts/benchmarks/porous.py arrays      # needs the gmsh package
    mpirun -n 2 python scripts/benchmarks/porous.py rock --n 64

The exit status is 1 if an array misses its value by 0.2 %.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

from streamhhj import runtime

runtime.prepare()

import numpy as np
from mpi4py import MPI
from reference_flows import generate
from scipy import ndimage

from streamhhj import Image, permeability, read_mesh
from streamhhj.parallel import on_root

COMM = MPI.COMM_WORLD
# f / (mu U) by the solid's volume fraction, quoted from Sangani and Acrivos (1982).
CYLINDERS = {0.05: 15.56, 0.1: 24.83, 0.2: 51.53, 0.3: 102.90, 0.4: 217.89, 0.5: 532.55, 0.6: 1763}
SPHERES = {0.125: 4.292 * 6 * np.pi * (0.75 * 0.125 / np.pi) ** (1 / 3)}


def show(text: str) -> None:
    if COMM.rank == 0:
        print(text, flush=True)


def array_is_right(geometry: str, fraction: float, resistance: float) -> bool:
    with tempfile.TemporaryDirectory() as folder:
        path = COMM.bcast(Path(folder, "mesh.msh"))
        on_root(COMM, lambda: generate(sys.executable, geometry, path, {"order": 2, "c": fraction}))
        start = time.perf_counter()
        result = permeability(read_mesh(path, periodic=True), degree=4)
    deviation = abs(result.principal_values * resistance - 1).max()
    show(
        f"{geometry}, c = {fraction}: {result.summary()['cells']} cells, 1 / K = "
        f"{1 / result.tensor[0, 0]:.5g} against {resistance:.5g}, deviation {deviation:.1e}, "
        f"{time.perf_counter() - start:.1f} s"
    )
    return bool(deviation <= 2e-3)


def rock(n: int, degree: int, refine: int) -> None:
    """Smoothed noise, cut off at a porosity of 0.25. Its pores are about five voxels wide."""
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=[n] * 3), 2, mode="wrap")
    start = time.perf_counter()
    domain = Image(noise < np.quantile(noise, 0.25)).domain(periodic=True, refine=refine)
    summary = permeability(domain, degree=degree).summary()
    seconds, cells, tensor = time.perf_counter() - start, summary["cells"], summary["permeability"]
    asymmetry = abs(np.subtract(tensor, np.transpose(tensor))).max() / np.max(tensor)
    show(
        f"{n}^3 voxels, {cells:,} cells, steps {summary['iterations']}, {seconds:.0f} s, "
        f"{summary['peak_memory_mb']:,.0f} MB; trace {np.trace(tensor):.5g}, asymmetry "
        f"{asymmetry:.0e}, estimate {summary['error_estimate']:.2f}"
    )


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("name", choices=["arrays", "rock"])
    parser.add_argument("--n", type=int, default=32, help="the rock's voxels a side")
    parser.add_argument("--degree", type=int, default=2, help="for the rock")
    parser.add_argument("--refine", type=int, default=0, help="for the rock")
    arguments = parser.parse_args()
    if arguments.name == "rock":
        rock(arguments.n, arguments.degree, arguments.refine)
        return 0
    arrays = {"cylinder_array": CYLINDERS, "sphere_array": SPHERES}
    met = [array_is_right(name, *each) for name, known in arrays.items() for each in known.items()]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
