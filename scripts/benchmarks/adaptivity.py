"""Adaptive refinement at a corner in 2D, and at a step in 3D beside uniform refinement.

mpirun -n 2 python scripts/benchmarks/adaptivity.py
"""

import sys
from pathlib import Path

from streamhhj import runtime

runtime.prepare()
sys.path.append(str(Path(__file__).resolve().parents[2] / "tests" / "support"))

import numpy as np
from corner import corner, step, true_error
from mpi4py import MPI


def show(text: str) -> None:
    if MPI.COMM_WORLD.rank == 0:
        print(text, flush=True)


for degree, tolerance in ((2, 1e-2), (3, 1e-3), (4, 1e-4)):
    coarse, fine = (corner(degree).adapt(each) for each in (10 * tolerance, tolerance))
    pushed = corner(degree, force=["1e6 * cos(x) * y", "1e6 * sin(x)"]).adapt(tolerance)
    growth = fine.rounds[-1]["unknowns"] / coarse.rounds[-1]["unknowns"]
    error = true_error(fine)
    rate = np.log(true_error(coarse) / error) / np.log(growth**0.5)
    show(
        f"corner, k = {degree}, tolerance {tolerance:g}: true error {error:.2e}, rate {rate:.2f}, "
        f"{fine.rounds[-1]['cells']} cells, {pushed.rounds[-1]['cells']} with a gradient force"
    )

uniform = step(refine=2).solve().summary()
rounds = step(solver="iterative").adapt(uniform["error_estimate"]).rounds
seconds = np.diff([0] + [each["seconds"] for each in rounds])
show(
    f"step: the estimate {uniform['error_estimate']:.3f} takes {uniform['unknowns']:,} unknowns, "
    f"or {rounds[-1]['unknowns']:,} for {rounds[-1]['error_estimate']:.3f} in {len(rounds)} rounds "
    f"of at most {max(each['iterations'] for each in rounds)} steps; all rounds take "
    f"{seconds.sum() / seconds[-1]:.1f} times the last"
)
