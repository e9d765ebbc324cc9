"""Every solver gives the same flow on a PETSc that was built without MUMPS."""

from functools import cache

import pytest
from mpi4py import MPI
from petsc4py import PETSc

from streamhhj import NavierStokes, Solver, Stokes, Velocity, Wall, box
from streamhhj.cli import doctor
from streamhhj.solver import factorisation
from streamhhj.verification import paper

pytestmark = pytest.mark.parallel


class OptionsWithoutMumps(PETSc.Options):
    """Whoever asks for MUMPS meets PETSc's error for a package that it lacks."""

    def setValue(self, name, value):
        super().setValue(name, "absent" if value == "mumps" else value)


@pytest.fixture(params=["superlu_dist", "petsc"])
def remove_mumps(request, monkeypatch):
    if request.param != "petsc" and not factorisation.has_package(request.param):
        pytest.skip(f"PETSc has no {request.param}")

    def remove_mumps():
        monkeypatch.setattr(factorisation, "has_package", request.param.__eq__)
        monkeypatch.setattr(PETSc, "Options", OptionsWithoutMumps)

    return remove_mumps


def dissipation(dim, equations, solver):
    boundaries = {"top": Velocity([1, 0, 0][:dim]), "walls": Wall(rest=True)}
    domain = box([1] * dim, [2] * dim)
    problem = equations(domain, viscosity=0.05, boundaries=boundaries, solver=Solver(solver))
    return problem.solve().summary()["dissipation"]


usual_dissipation = cache(dissipation)


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("equations", "solver"), [(Stokes, "direct"), (Stokes, "iterative"), (NavierStokes, "direct")]
)
def test_the_flow_is_the_same(remove_mumps, dim, equations, solver):
    expected = usual_dissipation(dim, equations, solver)
    remove_mumps()
    assert dissipation(dim, equations, solver) == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
def test_the_reference_is_the_same(remove_mumps):
    expected = paper.run(2, 2, 4, formulation="mixed")["errors"]
    remove_mumps()
    assert paper.run(2, 2, 4, formulation="mixed")["errors"] == pytest.approx(expected, rel=1e-6)


def test_the_doctor_passes_and_says_what_is_missing(remove_mumps, capsys):
    remove_mumps()
    assert doctor.run(MPI.COMM_WORLD) == 0
    assert "PETSc has no MUMPS" in MPI.COMM_WORLD.bcast(capsys.readouterr().out)
