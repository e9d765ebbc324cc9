#!/usr/bin/env bash
# Solves a case under Slurm. The arguments are those of `streamhhj solve`:
#
#   sbatch scripts/slurm.sbatch case.toml -o results
#
# Five minutes ahead of the time limit every rank gets SIGTERM. A run in time then writes a
# checkpoint and ends; a steady one just ends. To go on, on any number of ranks:
#
#   sbatch scripts/slurm.sbatch case.toml -o results --restart
#
#SBATCH --job-name=streamhhj
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=32
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=2G
#SBATCH --time=04:00:00
#SBATCH --signal=TERM@300
#SBATCH --no-requeue
set -euo pipefail

# Load your site's DOLFINx 0.11 and C compiler here, and the environment that has streamhhj:
# module load ...
# source .../bin/activate

# If every node sees this folder, one rank compiles for all, and later jobs find its work.
export XDG_CACHE_HOME=${XDG_CACHE_HOME:-${SCRATCH:-$HOME}/.cache}

# srun rather than mpirun, which would itself take the signal and end the ranks early.
# Slurm's default, MpiDefault=none, does not join the tasks into one MPI job, and streamhhj then
# refuses to run. Add --mpi=pmi2 (MPICH) or --mpi=pmix (Open MPI) here; see `srun --mpi=list`.
exec srun --kill-on-bad-exit=1 streamhhj solve "$@"
