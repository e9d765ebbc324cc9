"""The iterative solver's steps on the benchmarks' thin and porous meshes, made coarse."""

import runpy

import pytest
from flows import COMM, SWIRL, difference
from ranks import ROOT

from streamhhj import Stokes
from streamhhj.mesh.build import from_arrays

GENERATORS = runpy.run_path(ROOT / "scripts" / "benchmarks" / "solver_meshes.py")
MESHES = [("slab", 5, 8), ("slab", 100, 8), ("layers", 10, 4), ("layers", 1000, 4)]
MESHES += [("pipe", 300, 2), ("lattice", 2), ("rock", 12)]


def steps(mesh, degree):
    name, *sizes = mesh
    points, cells = GENERATORS[name](*sizes) if COMM.rank == 0 else (None, None)
    problem = Stokes(from_arrays(COMM, points, cells), viscosity=1, degree=degree, force=SWIRL[3])
    problem.solver = "iterative"
    flow = problem.solve()
    if degree == 2:
        problem.solver = "direct"
        assert difference(flow.velocity, problem.solve().velocity) < 1e-5
    report = flow.summary()["solver"]
    assert report["name"] == "iterative"
    return report["iterations"]


@pytest.mark.parallel
@pytest.mark.parametrize("mesh", MESHES, ids=str)
def test_steps_at_degree_2(mesh):
    assert steps(mesh, 2) <= 30


@pytest.mark.slow
@pytest.mark.parametrize("degree", [3, 4])
@pytest.mark.parametrize("mesh", MESHES, ids=str)
def test_steps_at_higher_degrees(mesh, degree):
    assert steps(mesh, degree) <= 40
