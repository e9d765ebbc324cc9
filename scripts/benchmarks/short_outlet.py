"""A vortex street at Reynolds number 1000, with a `pressure` outlet close behind the cylinder.

    python meshes/generate.py cylinder --set x1=0.5 h=0.03 h_near=0.015 -o short.msh
    python scripts/benchmarks/short_outlet.py short.msh

It exits with status 1 unless the lift swings 20 times.
"""

import argparse
import sys

from streamhhj import NavierStokes, Pressure, Velocity, Wall, read_mesh

PERIODS = 20

parser = argparse.ArgumentParser(
    description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
)
parser.add_argument("mesh")
parser.add_argument("--degree", type=int, default=3)
parser.add_argument("--step", type=float, default=5e-4)
arguments = parser.parse_args()

domain = read_mesh(arguments.mesh)
boundaries = {
    "inlet": Velocity(["6*y*(0.41 - y)/0.41^2 * (1 - exp(-25*t^2))", 0]),
    "outlet": Pressure(),
    ("walls", "cylinder"): Wall(),
}
problem = NavierStokes(domain, viscosity=1e-4, degree=arguments.degree, boundaries=boundaries)
evolution = problem.evolve(arguments.step, end=10)
periods, is_up = 0, False
for flow in evolution:
    if evolution.index % 20:
        continue
    lift = flow.force("cylinder")[1] / 0.05
    if abs(lift) > 0.3 and (lift > 0) != is_up:
        is_up = not is_up
        periods += is_up
        if is_up and domain.mesh.comm.rank == 0:
            print(f"period {periods} begins at t = {flow.time:.2f}", flush=True)
    if periods > PERIODS:
        sys.exit(0)
sys.exit(1)
