"""Launches every kernel on a few rows, for compute-sanitizer to watch."""

from anova_gpu.backends.cuda.kernels import MODULES
from bench.card.measuring import card
from bench.card.workloads import launches_of, workloads

_ROWS = 333  # more than one block's, and no multiple of a warp


def run() -> None:
    cupy = card().xp
    cupy.cuda.set_allocator(None)  # in a pool, the bytes past an array's end are valid memory
    launched = {name for own in workloads(card(), _ROWS) for name in launches_of(own.job)}
    cupy.cuda.Device().synchronize()
    if missed := {name for _, names in MODULES for name in names} - launched:
        raise SystemExit(f"never launched: {sorted(missed)}")
