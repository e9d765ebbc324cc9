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

# Rank 0 compiles and the others load its files, so every node must see this folder.
export XDG_CACHE_HOME=${XDG_CACHE_HOME:-${SCRATCH:-$HOME}/.cache}

# srun rather than mpirun, which would itself take the signal and end the ranks early.
# Some sites need --mpi=pmi2 or --mpi=pmix here; `srun streamhhj doctor` shows the ranks.
exec srun --kill-on-bad-exit=1 streamhhj solve "$@"
