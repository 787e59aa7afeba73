#!/bin/sh
# Runs anova-gpu with its compile caches in a folder that this user may write, whatever the user
# id is and also with a read-only root. Point ANOVA_GPU_CACHE at a volume to keep them.
set -eu

cache=${ANOVA_GPU_CACHE:-}
if [ -z "$cache" ]; then
    for parent in "${TMPDIR:-/tmp}" /dev/shm; do
        folder="$parent/anova-gpu-$(id -u)"
        mkdir -m 700 "$folder" 2>/dev/null || true
        # Cached code gets run, so the folder must be this user's own.
        if [ ! -L "$folder" ] && [ -w "$folder" ] && [ "$(stat -c %u "$folder")" = "$(id -u)" ]; then
            cache=$folder
            break
        fi
    done
fi
if [ -n "$cache" ]; then
    export NUMBA_CACHE_DIR="$cache/numba" CUPY_CACHE_DIR="$cache/cupy" CUDA_CACHE_PATH="$cache/cuda"
    export MPLCONFIGDIR="$cache/matplotlib" XDG_CACHE_HOME="$cache"
    [ -w "${TMPDIR:-/tmp}" ] || export TMPDIR="$cache"
fi

# -I keeps out the packages of a host whose home and environment Apptainer passes in.
exec "$(dirname "$0")/../venv/bin/python" -I -m anova_gpu "$@"
