"""Each kernel's share of the roofline: the time that the card's measured rates of arithmetic and of
memory would allow for its useful work, over the time that it takes."""

from collections.abc import Callable
from functools import partial

import numpy as np

from bench.card.measuring import card, report, row_of, run_warm, sized
from bench.card.workloads import launches_of, workloads

_CHAINS, _THREADS = 8, 256
# cuBLAS would not do: it has the tensor cores, which the kernels do not use.
_PEAK_KERNEL = """
extern "C" __global__ void multiply_add(int n_steps, T* values) {
    T* own = values + (long long)blockIdx.x * blockDim.x + threadIdx.x;
    T factor = *own, total = 0, chains[CHAINS];
    for (int c = 0; c < CHAINS; ++c) chains[c] = factor + c;
#pragma unroll 16
    for (int step = 0; step < n_steps; ++step) {
#pragma unroll
        for (int c = 0; c < CHAINS; ++c) chains[c] = fma(chains[c], factor, factor);
    }
    for (int c = 0; c < CHAINS; ++c) total += chains[c];
    *own = total / (1 + total);
}
"""


def run() -> None:
    byte_rate = _copy_rate()
    flop_rates = {"float": _flop_rate("float", np.float32), "double": _flop_rate("double", float)}
    peaks = {f"GFLOP/s in {name}": rate / 1e9 for name, rate in flop_rates.items()}
    report("roofline", {"GB/s": byte_rate / 1e9, **peaks})
    timed = set[str]()
    n_rows = sized(min(2**21, card().spare_bytes() // 512), 1000)
    for workload in workloads(card(), n_rows):
        for instance, launches in launches_of(workload.job).items():
            if instance in timed:
                continue
            timed.add(instance)
            name, _, parameters = instance.partition("<")
            flop, moved_bytes = workload.work[name]
            # `piecewise` computes in float64, and `waves` in float32, whatever they read or write.
            c_type = {"piecewise": "double", "waves": "float"}.get(name, parameters.strip(">"))
            arithmetic, memory = flop / flop_rates[c_type.split(",")[0]], moved_bytes / byte_rate
            with row_of("kernels", kernel=f"`{instance}`", rows=n_rows) as row:
                _, seconds = run_warm(partial(_repeat, launches))
                row["ms"] = 1e3 * seconds
                row["GFLOP/s"], row["GB/s"] = flop / seconds / 1e9, moved_bytes / seconds / 1e9
                row["bound by"] = "arithmetic" if arithmetic > memory else "memory"
                row["% of the roofline"] = 100 * max(arithmetic, memory) / seconds


def _repeat(launches: list[Callable[[], None]]) -> None:
    for launch in launches:
        launch()


def _copy_rate() -> float:
    """Bytes read and written a second, by an array far larger than the cache."""
    xp = card().xp
    source = xp.arange(sized(min(2**30, card().spare_bytes()), 2**20) // 8, dtype=float)
    target = xp.empty_like(source)
    return 2 * source.nbytes / run_warm(lambda: xp.copyto(target, source))[1]


def _flop_rate(c_type: str, dtype: type) -> float:
    xp, n_blocks, n_steps = card().xp, sized(2**13, 4), sized(2**12, 64)
    values = xp.linspace(0.1, 0.9, n_blocks * _THREADS, dtype=dtype)
    source = f"using T = {c_type};\nconstexpr int CHAINS = {_CHAINS};\n{_PEAK_KERNEL}"
    kernel = xp.RawKernel(source, "multiply_add")
    _, seconds = run_warm(lambda: kernel((n_blocks,), (_THREADS,), (np.int32(n_steps), values)))
    return 2 * _CHAINS * n_steps * len(values) / seconds
