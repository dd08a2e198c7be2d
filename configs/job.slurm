#!/bin/bash
# sbatch configs/job.slurm configs/job.toml
#
# One task for each GPU. Add your site's partition and account, and activate the environment before submitting.
#SBATCH --job-name=cdajax
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=4
#SBATCH --mem=32G
#SBATCH --time=02:00:00
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append

# Without this, sums on a GPU can come out in any order, and a resumed run would not repeat its draws bit for bit.
export XLA_FLAGS="${XLA_FLAGS:-} --xla_gpu_deterministic_ops=true"

srun cdajax run "${1:?name a job file}"
status=$?
if [ "$status" -eq 75 ]; then
  scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
