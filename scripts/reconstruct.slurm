#!/bin/bash
# Reconstruct on several nodes:
#
#   sbatch scripts/reconstruct.slurm scan.yaml [--set KEY=VALUE ...]
#
# Submit it again after a failure or the time limit, on any number of nodes, and it goes on from
# where it stopped. The scan and the output must be on a file system that all the nodes share.
#
#SBATCH --job-name=gbc
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=32
#SBATCH --mem=64G
#SBATCH --time=02:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#
# For GPUs, start a rank for each. With four on a node:
#
#   sbatch --ntasks-per-node=4 --gpus-per-node=4 --cpus-per-task=8 scripts/reconstruct.slurm scan.yaml

set -euo pipefail

# Load your MPI module here, and activate the environment in which gbc-cli[mpi] is installed.

# Some versions of srun do not inherit --cpus-per-task. If gbc says that MPI sees each rank alone,
# add the --mpi option that suits your library; `srun --mpi=list` names them.
srun --cpus-per-task="$SLURM_CPUS_PER_TASK" --kill-on-bad-exit \
    gbc reconstruct --resume "${1:?name a config}" "${@:2}"
