"""`streamhhj doctor` passes a sound installation, and names what is wrong with another."""

import sys

import pytest
from mpi4py import MPI

from streamhhj.cli import doctor


@pytest.mark.parallel
def test_a_sound_installation_passes(capsys):
    assert doctor.run(MPI.COMM_WORLD) == 0
    lines = capsys.readouterr().out.splitlines()
    assert sum("Poiseuille" in line for line in lines) == (MPI.COMM_WORLD.rank == 0)


@pytest.mark.parallel
@pytest.mark.parametrize(("compiler", "remedy"), [("no-such-cc", "set CC"), ("false", "headers")])
def test_a_bad_compiler_is_named(monkeypatch, capsys, compiler, remedy):
    monkeypatch.setenv("CC", compiler)
    assert doctor.run(MPI.COMM_WORLD) == 2
    report = MPI.COMM_WORLD.bcast(capsys.readouterr().out)
    (failure,) = (line for line in report.splitlines() if line.startswith("FAILED"))
    assert f"'{compiler}'" in failure and remedy in failure


@pytest.mark.parallel
def test_a_package_missing_on_one_rank_is_named(monkeypatch, capsys):
    if MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1:
        monkeypatch.setitem(sys.modules, "meshio", None)
    assert doctor.run(MPI.COMM_WORLD) == 2
    assert "pip install meshio" in MPI.COMM_WORLD.bcast(capsys.readouterr().out)


def test_the_mpirun_of_another_mpi_is_noticed(monkeypatch, capsys):
    monkeypatch.setenv("OMPI_COMM_WORLD_SIZE", "4")
    assert doctor.run(MPI.COMM_WORLD) == 2
    assert "4 processes were started" in capsys.readouterr().out
