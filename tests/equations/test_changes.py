"""What users' programs change between solves, and what they ask for by mistake."""

import pytest
from petsc4py import PETSc

from streamhhj import InputError, Pressure, Stokes, Wall, box


def channel():
    boundaries = {"left": Pressure(12), "right": Pressure(), "walls": Wall(rest=True)}
    return Stokes(box([1, 1], [2, 2]), viscosity=1, boundaries=boundaries)


@pytest.mark.parallel
def test_a_moved_mesh_gives_its_own_flow():
    problem = channel()
    before = problem.solve()
    problem.domain.mesh.geometry.x[:, 1] *= 2
    after = problem.solve()
    assert [before.flux("right"), after.flux("right")] == pytest.approx([1, 8])
    assert after.probe([0.5, 1.5])["velocity"][0] == pytest.approx(4.5)


@pytest.mark.parallel
def test_a_mesh_that_moves_in_time_is_refused():
    problem = channel()
    with pytest.raises(InputError, match="mesh has moved"):
        for _ in problem.evolve(0.1, 1):
            problem.domain.mesh.geometry.x[:, 1] *= 2


def test_an_endless_run_is_refused():
    with pytest.raises(InputError, match=r"3e\+11 steps"):
        channel().evolve(1e-12, 0.3)


@pytest.mark.parametrize(("name", "warns"), [("stream_", True), ("streamhhj_stream_", False)])
def test_a_short_name_in_the_global_options_draws_a_warning(name, warns, caplog):
    PETSc.Options()[name + "ksp_rtol"] = 1e-3
    try:
        channel().solve()
    finally:
        PETSc.Options().delValue(name + "ksp_rtol")
    assert ("takes stream_ksp_rtol from PETSc's global options" in caplog.text) == warns
