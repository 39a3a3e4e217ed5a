#!/usr/bin/env bash
# sbatch demos/slurm.sh my.toml runs/my, from an environment that has spod and mpirun on its PATH.
# The run folder must be on a file system that all nodes share. If the job is killed, submit it again.
#SBATCH --job-name=spod
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=32
#SBATCH --mem-per-cpu=4G
#SBATCH --time=02:00:00
#SBATCH --requeue
set -euo pipefail
export OMP_NUM_THREADS=1
# All nodes then compile each form once between them.
export XDG_CACHE_HOME=$PWD/.cache
# Slurm may leave SLURM_NTASKS unset unless --ntasks is given.
ranks=${SLURM_NTASKS:-$((SLURM_JOB_NUM_NODES * SLURM_NTASKS_PER_NODE))}
mpirun -n "$ranks" spod run "$1" -o "$2" --ranks-per-sample "${RANKS_PER_SAMPLE:-1}" "${@:3}"
