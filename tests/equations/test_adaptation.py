"""Adaptive refinement: its rates, where it stops, and what survives it."""

import json

import numpy as np
import pytest
import ufl
from corner import corner, step, true_error
from mpi4py import MPI
from ranks import ROOT

from streamhhj import (
    Formula,
    InputError,
    NavierStokes,
    Pressure,
    Region,
    Stokes,
    Velocity,
    Wall,
    box,
    demos,
    read_mesh,
)
from streamhhj.cli import main
from streamhhj.mesh.inspection import describe
from streamhhj.output.mesh_file import write_mesh

COMM = MPI.COMM_WORLD
DATA = ROOT / "tests" / "data"


@pytest.mark.parametrize(("degree", "tolerance"), [(2, 3e-2), (3, 3e-3), (4, 5e-4)])
def test_a_corner_does_not_spoil_the_rate(degree, tolerance):
    coarse, fine = (corner(degree).adapt(each) for each in (3 * tolerance, tolerance))
    growth = fine.rounds[-1]["unknowns"] / coarse.rounds[-1]["unknowns"]
    rate = np.log(true_error(coarse) / true_error(fine)) / np.log(growth**0.5)
    assert rate > 0.9 * (degree - 1)
    assert fine.stopped_by == "tolerance"
    assert fine.error_estimate <= tolerance < fine.rounds[-2]["error_estimate"]
    assert true_error(fine) < 2 * tolerance


@pytest.mark.parallel
def test_the_mesh_depends_on_neither_a_gradient_force_nor_the_ranks():
    flow = corner(3, force=["1e6 * cos(x) * y", "1e6 * sin(x)"]).adapt(2e-2)
    alone = corner(3, comm=MPI.COMM_SELF).adapt(2e-2)
    assert [each["cells"] for each in flow.rounds] == [each["cells"] for each in alone.rounds]


@pytest.mark.slow
@pytest.mark.parallel
def test_the_steps_stay_few_on_graded_meshes():
    flow = step(solver="iterative").adapt(0.06)
    assert len(flow.rounds) > 2
    assert max(each["iterations"] for each in flow.rounds) <= 35


@pytest.mark.parallel
def test_it_stops_at_max_cells_and_says_so(caplog):
    flow = corner(3).adapt(1e-6, max_cells=200)
    assert 150 < flow.summary()["cells"] <= 200
    assert flow.summary()["stopped_by"] == "max_cells"
    assert "more than max_cells = 200" in caplog.text


@pytest.mark.parallel
def test_a_jump_in_the_given_velocity_is_not_chased():
    boundaries = {"top": Velocity([1, 0]), "walls": Wall(rest=True)}
    flow = Stokes(box([1, 1], [2, 2]), viscosity=1, degree=4, boundaries=boundaries).adapt(1e-3)
    assert flow.stopped_by == "tolerance" and flow.summary()["cells"] < 2000
    assert flow.summary()["error_estimate_off_jumps"] <= 1e-3 < flow.error_estimate
    assert flow.probe([0.5, 0.5])["stream_function"] == pytest.approx(-0.058951155592, rel=1e-3)


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_periodic_sides_still_match(dim):
    """A solid in the corner of the period draws the refinement to the sides."""
    regions = {"solid": Region(where=lambda x: (x[:dim] < 0.25).all(axis=0), solid=True)}
    domain = box([1] * dim, [4] * dim, periodic=True)
    problem = Stokes(domain, viscosity=1, regions=regions, force=[1, 0.3, 0.2][:dim])
    flow = problem.adapt(1e-3, max_cells=1500)
    assert len(flow.rounds) > 2
    assert flow.area("solid") == pytest.approx(2 * dim * 0.25 ** (dim - 1))
    assert flow.force("solid")[0] == pytest.approx(1 - 0.25**dim)
    assert COMM.allreduce(len(flow.fields.model.selector.slots)) == COMM.allreduce(
        len(flow.fields.model.boundary_by_name["solid"].slots)
    )


@pytest.mark.parallel
def test_curved_shapes_selections_and_inertia_survive():
    boundaries = {
        "inlet": Velocity(["1.2 * y * (0.41 - y) / 0.41^2", 0]),
        "outlet": Pressure(),
        "walls": Wall(),
        "round": Wall(where=Formula("hypot(x - 0.2, y - 0.2) == 0.05")),
    }
    regions = {"wake": Region(where=lambda x: x[0] > 1, drag=0)}
    domain = read_mesh(DATA / "cylinder.msh.gz")
    problem = NavierStokes(domain, viscosity=1e-3, boundaries=boundaries, regions=regions)
    first, last = problem.solve(), problem.adapt(1e-2)
    assert problem.domain is domain and len(last.rounds) > 3
    assert last.area("round") == pytest.approx(first.area("round"), rel=1e-9)
    assert last.area("cylinder") == last.area("round")
    assert last.region("wake")["volume"] == pytest.approx(first.region("wake")["volume"])
    assert 500 * last.force("round")[0] == pytest.approx(5.57953523384, rel=3e-4)
    newton_steps = [flow.summary()["solver"]["newton_steps"] for flow in (first, last)]
    assert newton_steps[1] < newton_steps[0]


def test_data_on_the_mesh_are_set_again_by_update():
    def update(problem):
        x = ufl.SpatialCoordinate(problem.domain.mesh)
        problem.force = ufl.as_vector([x[1] ** 3, 0])

    problem = Stokes(box([1, 1], [2, 2]), viscosity=1, force=["y^3", 0])
    expected = problem.adapt(0.05).rounds[-1]["cells"]
    assert problem.adapt(0.05, update=update).rounds[-1]["cells"] == expected
    update(problem)
    with pytest.raises(InputError, match="do so in its `update`"):
        problem.adapt(0.05)


@pytest.mark.parametrize("arguments", [(0,), (1e-12,), (2,), ("fine",), (0.1, 0), (0.1, 1e3)])
def test_wrong_goals_are_refused(arguments):
    with pytest.raises(InputError, match=r"tolerance|max_cells"):
        corner(2).adapt(*arguments)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("path", "periodic"),
    [
        (DATA / "cylinder.msh.gz", None),
        (DATA / "cylinder_3d.msh.gz", None),
        (demos.case_path("array").with_suffix(".msh.gz"), True),
    ],
)
def test_a_saved_mesh_reads_back(path, periodic, tmp_path, caplog):
    domain, saved = read_mesh(path, periodic=periodic), COMM.bcast(tmp_path) / "saved.msh"
    write_mesh(saved, domain)
    again = read_mesh(saved, periodic=periodic)
    assert describe(again) == describe(domain)
    assert again.cell_names == domain.cell_names and not caplog.messages


def test_a_run_in_time_takes_the_adapted_mesh(tmp_path, capsys):
    case = demos.copy("array", tmp_path)
    assert main(["solve", str(case), "--set", "adapt.tolerance=0.01"]) == 0
    assert "met the tolerance after" in capsys.readouterr().out
    results = tmp_path / "results"
    rounds = json.loads((results / "summary.json").read_text())["adapt"]
    assert (results / "adapt.png").exists() and rounds[-1]["error_estimate"] <= 0.01

    in_time = ["time.step=0.001", "time.end=0.002", f"mesh.file={results / 'adapted.msh'}"]
    words = ["solve", str(case), *(word for each in in_time for word in ("--set", each))]
    assert main([*words, "--set", "adapt.tolerance=0.01"]) == 2
    assert main(words) == 0
    assert json.loads((results / "summary.json").read_text())["cells"] == rounds[-1]["cells"]
    assert (results / "adapted.msh").exists() and not (results / "adapt.png").exists()
