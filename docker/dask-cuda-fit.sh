#!/bin/bash
# A fit on all cards of this machine, or on those in CUDA_VISIBLE_DEVICES:
#   docker/dask-cuda-fit.sh ROWS --target y --out model.anova [more options of fit]
# Dask runs whatever its clients send, so the cluster listens on loopback only.
set -euo pipefail

folder=$(mktemp -d)
cluster="$folder/cluster.json"
started=()
trap 'kill "${started[@]}" 2>/dev/null || true; wait; rm -r "$folder"' EXIT

dask scheduler --host 127.0.0.1 --port 0 --no-dashboard --dashboard-address 127.0.0.1:0 \
    --scheduler-file "$cluster" &
started+=($!)
until [ -s "$cluster" ]; do
    kill -0 "${started[0]}" # ends the script if the scheduler has failed
    sleep 0.2
done

# It starts one worker for each card.
dask cuda worker --host 127.0.0.1 --no-dashboard --dashboard-address 127.0.0.1:0 \
    --scheduler-file "$cluster" --local-directory "$folder" &
started+=($!)

anova-gpu fit --device cuda --scheduler "$cluster" "$@" &
started+=($!)
wait $!
