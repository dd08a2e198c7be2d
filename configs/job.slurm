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

# srun reports the highest status of any task, and JAX can abort a task whose peer has stopped. So each notes its own.
restarts=${SLURM_RESTART_COUNT:-0}
statuses=$PWD/.cdajax-$SLURM_JOB_ID-$restarts
srun --kill-on-bad-exit=0 cdajax run "${1:?name a job file}" --status-folder "$statuses"
status=$?
if [ -e "$statuses/2" ]; then
  status=2
elif [ -e "$statuses/1" ]; then
  status=1
elif [ -e "$statuses/75" ]; then
  status=75
fi
rm -rf "$statuses"

if [ "$status" -eq 75 ]; then
  if [ "$restarts" -lt "${CDAJAX_MOST_RESTARTS:-20}" ]; then
    scontrol requeue "$SLURM_JOB_ID"
  else
    echo "cdajax: not requeued after $restarts restarts. Submit the job again to go on." >&2
  fi
fi
exit "$status"
