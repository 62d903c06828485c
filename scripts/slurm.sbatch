#!/usr/bin/env bash
# One rank per GPU. Usage: sbatch scripts/slurm.sbatch STORE PATTERN OUTPUT_FOLDER
# Adapt the sizes, and load your site's CUDA and MPI modules and the environment that holds gpm.
#SBATCH --job-name=gpm
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=8
#SBATCH --time=01:00:00
#SBATCH --requeue
set -euo pipefail

# Cray MPICH takes device buffers only with the next line, and only if mpi4py was built with Cray's `cc`.
# Without it gpm stages them through the host.
# export MPICH_GPU_SUPPORT_ENABLED=1

srun gpm doctor --backend cuda --self-test
# A requeued job goes on from its last finished phase.
srun gpm prune "$1" "$2" --backend cuda -o "$3" --checkpoint "$3.checkpoint" --resume
