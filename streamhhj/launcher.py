"""Noticing a launcher that started several processes which MPI did not join into one job.

Each would solve the whole problem as a lone rank 0, and overwrite the results of the others.
"""

import os

from streamhhj.errors import InputError

LONE_TASKS = "STREAMHHJ_LONE_TASKS"

# The size of the job, as the mpirun of Open MPI, of MVAPICH, and of MPICH and Intel MPI state it.
_MPIRUN_SIZES = ("OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE", "PMI_SIZE")
_FIRST_SPECIAL_STEP = 0xFFFFFFF0  # Slurm's batch script and salloc's shell are numbered above it


def check_launch() -> None:
    """Raise InputError if this process is alone in MPI, but was started as one of several."""
    from mpi4py import MPI

    if MPI.COMM_WORLD.size > 1 or os.environ.get(LONE_TASKS, "") not in ("", "0"):
        return
    # An mpirun inside a Slurm step has the last word: it uses that step to start its own daemons.
    started = _number(*_MPIRUN_SIZES) or _srun_tasks()
    if started is None or started == 1:
        return
    vendor, version = MPI.get_vendor()
    library = f"{vendor} {'.'.join(map(str, version))}"
    remedy = f"Use the mpirun that belongs to {library}"
    if _srun_tasks() is not None:
        remedy += ", or give srun --mpi=pmi2 or --mpi=pmix (`srun --mpi=list` names those it has)"
    raise InputError(
        f"{started} processes were started, but MPI has not joined them: each is a lone rank 0, "
        f"and would overwrite the results of the others. {remedy}. "
        f"If they are meant to be separate runs, set {LONE_TASKS}=1."
    )


def _srun_tasks() -> int | None:
    """The number of tasks, if srun started this process; an allocation alone does not count."""
    step = _number("SLURM_STEP_ID", "SLURM_STEPID")
    task = _number("SLURM_PROCID")
    if step is not None and step >= _FIRST_SPECIAL_STEP:
        return None
    if "SLURM_PTY_PORT" in os.environ and task == 0:  # the one shell of `srun --pty`
        return None
    tasks = _number("SLURM_STEP_NUM_TASKS")
    if tasks is None and (step is not None or task):
        tasks = _number("SLURM_NTASKS", "SLURM_NPROCS")
    return tasks


def _number(*variables: str) -> int | None:
    """The value of the first of these environment variables that holds a whole number."""
    values = (os.environ.get(name, "") for name in variables)
    return next((int(value) for value in values if value.isdecimal()), None)
