#!/bin/bash
# Reconstruct on several nodes:
#
#   sbatch [--nodes=N] scripts/reconstruct.slurm scan.yaml [--set KEY=VALUE ...]
#
# Submit it again after a failure or the time limit, on any number of nodes, and it goes on from
# where it stopped. The scan and the output must be on a file system that all the nodes share.
# The job takes whole nodes, and one rank on each uses all its cores and memory.
#
#SBATCH --job-name=gbc
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --exclusive
#SBATCH --mem=0
#SBATCH --time=02:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#
# For GPUs, start a rank for each. With four on a node:
#
#   sbatch --ntasks-per-node=4 --gpus-per-node=4 scripts/reconstruct.slurm scan.yaml

set -euo pipefail

# Load your MPI module here, and activate the environment in which gbc-cli[mpi] is installed.

reconstruct=(gbc reconstruct --resume "${1:?name a config}" "${@:2}")

# Open MPI starts under srun only through SLURM's PMIx plugin, which may be listed and yet not load.
# Its own launcher needs no plugin, and takes the nodes and the number of ranks from SLURM.
if [[ $(mpiexec --version 2>&1) =~ Open\ MPI|OpenRTE ]]; then
    exec mpiexec --bind-to none "${reconstruct[@]}"
fi

# MPICH, Intel MPI and MVAPICH speak PMI-2. A plugin that you or the cluster chose comes first.
if [[ $(scontrol show config) =~ MpiDefault\ *=\ *(none|\(null\)) ]]; then
    export SLURM_MPI_TYPE=${SLURM_MPI_TYPE:-pmi2}
fi
# Some versions of srun do not inherit --cpus-per-task.
if [[ -n ${SLURM_CPUS_PER_TASK:-} ]]; then
    export SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK
fi
exec srun --kill-on-bad-exit "${reconstruct[@]}"
