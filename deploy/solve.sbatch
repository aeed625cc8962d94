#!/bin/bash
# sbatch deploy/solve.sbatch PROBLEM [OPTIONS], with Scenarist's environment active and visible to all nodes.
# It starts Ray on the allocation, and solves. Out of time or pre-empted, it saves and is queued again.
#SBATCH --job-name=scenarist
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=16
#SBATCH --exclusive
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@180
#SBATCH --requeue
#SBATCH --no-kill
#SBATCH --open-mode=append
set -euo pipefail

port=${SCENARIST_PORT:-6379}
cpus=$SLURM_CPUS_PER_TASK
others=$((SLURM_JOB_NUM_NODES - 1))
run=scenarist-$SLURM_JOB_ID # a job that is queued again keeps its number

RAY_AUTH_TOKEN=$(od -An -N32 -tx1 /dev/urandom | tr -d ' \n')
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0 SCENARIST_START_SECONDS=300

# Only the processes started here are ended, by their ids.
started=()
trap 'kill "${started[@]}" 2>/dev/null || true; wait' EXIT

ray start --head --block --port="$port" --num-cpus="$cpus" --num-gpus=0 --include-dashboard=false &
started+=($!)
until ray health-check --address="$SLURMD_NODENAME:$port" >/dev/null 2>&1; do
    if ((SECONDS > 120)) || ! kill -0 "${started[0]}" 2>/dev/null; then
        echo "error: Ray's head did not start" >&2
        exit 2
    fi
    sleep 1
done
if ((others > 0)); then
    srun --nodes="$others" --ntasks="$others" --exclude="$SLURMD_NODENAME" --no-kill --kill-on-bad-exit=0 --wait=0 \
        ray start --block --address="$SLURMD_NODENAME:$port" --num-cpus="$cpus" --num-gpus=0 &
    started+=($!)
fi

scenarist solve --address "$SLURMD_NODENAME:$port" --workers $((cpus * SLURM_JOB_NUM_NODES)) \
    --checkpoint "$run.checkpoint" --output "$run.json" "$@" &
solver=$!
out_of_time=false
trap 'out_of_time=true; kill -TERM "$solver"' USR1
trap 'kill -TERM "$solver"' TERM

# A signal ends a wait early.
while status=0 && { wait "$solver" || status=$?; } && kill -0 "$solver" 2>/dev/null; do :; done
if $out_of_time && ((status != 0)); then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
