#!/bin/bash
# A fit on one GPU, which requeues itself before its time is over, and then resumes:
#   sbatch docker/slurm-fit.sh IMAGE.sif ROWS RESULTS --target y [more options of fit]
# ROWS is a file or a folder. The model and the checkpoint go into the folder RESULTS.
#SBATCH --gres=gpu:1
#SBATCH --cpus-per-task=8
#SBATCH --mem=16G
#SBATCH --time=01:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=B:USR1@120
set -euo pipefail

usage="usage: sbatch slurm-fit.sh IMAGE.sif ROWS RESULTS --target COLUMN"
image=${1:?$usage}
rows=$(realpath -e "${2:?$usage}")
mkdir -p "${3:?$usage}"
results=$(realpath "$3")
shift 3

# In the background, or the shell would take no signal until the fit has ended.
apptainer run --nv --bind "$rows:$rows:ro" --bind "$results" "$image" \
    fit "$rows" --device cuda --checkpoint "$results/fit.state" --out "$results/model.anova" "$@" &
fit=$!

# Only the warning requeues, so that scancel still ends the job. Slurm requeues a preempted one.
is_warned=false
trap 'is_warned=true; kill -TERM "$fit"' USR1
trap 'kill -TERM "$fit"' TERM

status=0
wait "$fit" || status=$?
if [ "$status" -gt 128 ]; then # a signal may have ended only the waiting
    status=0
    wait "$fit" || status=$?
fi
if $is_warned && [ "$status" -eq 143 ]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
