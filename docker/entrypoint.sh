#!/bin/sh
# Runs anova-gpu with its compile caches in a folder that this user may write, whatever the user
# id is and also with a read-only root. Point ANOVA_GPU_CACHE at a volume to keep them.
# Under the name `python`, it runs Python in the same way.
set -eu
root="$(dirname "$0")/.."

has_features() {
    for feature; do
        grep -qw -m 1 "$feature" /proc/cpuinfo || return 1
    done
}

# Numba keys its cache by the processor, so name one of those that warm_cache.py has compiled for.
if [ -z "${NUMBA_CPU_NAME:-}" ]; then
    if [ "$(uname -m)" != x86_64 ]; then
        export NUMBA_CPU_NAME=generic NUMBA_CPU_FEATURES=
    elif has_features avx512f avx512bw avx512cd avx512dq avx512vl; then
        export NUMBA_CPU_NAME=x86-64-v4 NUMBA_CPU_FEATURES=+avx2,+avx512f
    elif has_features avx2 bmi1 bmi2 f16c fma abm movbe; then
        export NUMBA_CPU_NAME=x86-64-v3 NUMBA_CPU_FEATURES=+avx2
    fi
fi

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
    # Numba reads only a cache that it could write. Other jobs must never see half a copy.
    if [ -d "$root/compiled" ] && [ ! -e "$NUMBA_CACHE_DIR" ] && mkdir -p "$cache" &&
        copy=$(mktemp -d "$cache/numba.XXXXXX"); then
        { cp -R "$root/compiled/." "$copy" && mv -T "$copy" "$NUMBA_CACHE_DIR"; } || rm -r "$copy"
    fi
fi

[ "$(basename "$0")" != python ] || exec "$root/venv/bin/python" "$@"
# -I keeps out the packages of a host whose home and environment Apptainer passes in.
exec "$root/venv/bin/python" -I -m anova_gpu "$@"
