#!/usr/bin/env bash
# Usage: sbatch jobs/offline.sbatch PROBLEM -o MODEL [FLAGS of pbt-mpi offline]
# Stops at a checkpoint PBT_MARGIN seconds before the job's end, and requeues itself.
#SBATCH --job-name=pbt-offline
#SBATCH --ntasks=16
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=B:USR1@90
set -euo pipefail
read -ra launch <<<"${PBT_LAUNCHER:-mpirun}"

requeue() {
  trap '' USR1
  if ((${SLURM_RESTART_COUNT:-0} >= ${PBT_MAX_REQUEUES:-20})); then
    echo "not requeued: PBT_MAX_REQUEUES is reached. Submit the job again to go on" >&2
  else
    echo "requeueing job $SLURM_JOB_ID" >&2
    scontrol requeue "$SLURM_JOB_ID"
  fi
  exit 75
}

# For a step that outlasts the margin. The ranks must be gone before the next run starts.
last_call() {
  trap '' USR1
  kill -TERM $(jobs -p) 2>/dev/null || true
  wait
  requeue
}
trap last_call USR1

limit=()
end=$(SLURM_TIME_FORMAT=%s squeue --noheader --jobs="$SLURM_JOB_ID" --format=%e | head -n 1)
if [[ $end =~ ^[0-9]+$ ]]; then
  left=$((end - $(date +%s)))
  seconds=$((left - ${PBT_MARGIN:-left / 10 + 120}))
  limit=(--time-limit $((seconds > 1 ? seconds : 1)))
fi

# In the background, because bash holds traps back while a command runs.
"${launch[@]}" -n "$SLURM_NTASKS" "${PBT_PROGRAM:-pbt-mpi}" offline --resume "${limit[@]}" "$@" &
status=0
wait $! || status=$?
((status != 75)) || requeue
exit $status
