"""Processes that MPI failed to join are refused, and no other way of starting is."""

import os
import subprocess
import sys

import pytest

from streamhhj import InputError
from streamhhj.launcher import check_launch

ALLOCATION = "SLURM_JOB_ID=7 SLURM_NTASKS=4 SLURM_NPROCS=4"
STEP = f"{ALLOCATION} SLURM_STEP_ID=0 SLURM_STEP_NUM_TASKS=4"


@pytest.fixture
def launch(monkeypatch):
    """Sets the variables of a launcher, in place of any that started the tests."""
    for name in list(os.environ):
        if name.startswith(("SLURM_", "PMI_", "OMPI_COMM_", "MV2_", "STREAMHHJ_LONE")):
            monkeypatch.delenv(name)

    def launch(variables):
        for assignment in variables.split():
            monkeypatch.setenv(*assignment.split("="))

    return launch


@pytest.mark.parametrize(
    ("variables", "remedy"),
    [
        (f"{STEP} SLURM_PROCID=0", "--mpi=pmi"),
        (f"{STEP} SLURM_PROCID=3", "--mpi=pmi"),
        (f"{STEP} SLURM_PROCID=3 SLURM_PTY_PORT=1", "--mpi=pmi"),
        (f"{STEP} SLURM_PROCID=0 STREAMHHJ_LONE_TASKS=0", "--mpi=pmi"),
        (f"{ALLOCATION} SLURM_STEPID=2 SLURM_PROCID=0", "--mpi=pmi"),
        (f"{ALLOCATION} SLURM_PROCID=1", "--mpi=pmi"),
        ("OMPI_COMM_WORLD_SIZE=4", "mpirun that belongs to"),
        ("PMI_SIZE=4", "mpirun that belongs to"),
    ],
)
def test_lone_tasks_are_refused_unless_they_are_meant(launch, variables, remedy):
    launch(variables)
    with pytest.raises(InputError, match=f"4 processes.*{remedy}.*STREAMHHJ_LONE_TASKS=1"):
        check_launch()
    launch("STREAMHHJ_LONE_TASKS=1")
    check_launch()


@pytest.mark.parametrize(
    "variables",
    [
        pytest.param(f"{ALLOCATION} SLURM_PROCID=0", id="a batch script"),
        pytest.param(f"{ALLOCATION} SLURM_PROCID=0 SLURM_STEP_ID=4294967290", id="salloc"),
        pytest.param(f"{STEP} SLURM_PROCID=0 SLURM_PTY_PORT=1", id="srun --pty"),
        pytest.param(f"{STEP} SLURM_PROCID=0 SLURM_STEP_NUM_TASKS=1", id="srun -n 1"),
        pytest.param(f"{STEP} SLURM_PROCID=0 PMI_SIZE=1", id="MPICH's mpirun -n 1"),
        pytest.param(f"{STEP} PMI_SIZE=4 OMPI_COMM_WORLD_SIZE=1", id="Open MPI's mpirun -n 1"),
    ],
)
def test_one_process_in_a_larger_allocation_is_no_fault(launch, variables):
    launch(variables)
    check_launch()


@pytest.mark.parallel
def test_a_job_that_mpi_has_joined_is_no_fault(launch):
    from mpi4py import MPI

    launch(f"{STEP} SLURM_STEP_NUM_TASKS={MPI.COMM_WORLD.size}")
    check_launch()


@pytest.mark.parametrize(
    ("arguments", "status"),
    [(["-m", "streamhhj", "demo"], 2), (["-c", "from streamhhj import Stokes"], 1)],
)
def test_the_command_and_the_library_both_refuse(launch, tmp_path, arguments, status):
    launch(f"{STEP} SLURM_PROCID=0")
    run = subprocess.run(
        [sys.executable, *arguments], cwd=tmp_path, capture_output=True, text=True, timeout=120
    )
    assert run.returncode == status and "4 processes were started" in run.stderr
    assert not list(tmp_path.iterdir())
