"""A forward and an adjoint product by each engine, beside the CPU and plain CuPy.

All pairs of 10 variables. The CPU takes the engine that its planner picks.
"""

import itertools
from typing import Any

import numpy as np

import anova_gpu as ag
from bench.card.measuring import agreement, card, row_of, run_warm, sized
from bench.card.plain import PlainTransform
from bench.card.report import SKIPPED

_BANDWIDTHS = (8, 32, 128)
_WIDEST_DIRECT = 32  # beyond, direct sums would take most of the time, and lose
_TOLERANCES = {"float64": 1e-8, "float32": 3e-4}


def run() -> None:
    for bandwidth, dtype in itertools.product(_BANDWIDTHS, _TOLERANCES):
        _compare(bandwidth, dtype, sized(min(10**6, card().spare_bytes() // 4096), 200))


def _compare(bandwidth: int, dtype: str, n_rows: int) -> None:
    rng, terms = np.random.default_rng(0), ag.Terms.up_to(10, (bandwidth, bandwidth))
    X, y = rng.random((n_rows, 10)).astype(dtype), rng.normal(size=n_rows).astype(dtype)
    X_on_card, y_on_card = map(card().asarray, (X, y))
    expected, on_cpu = _time(ag.GroupedTransform(X, terms, device="cpu"), y)
    plain = PlainTransform(card().xp, X_on_card, terms)
    plain_values, in_plain = run_warm(lambda: plain.forward(plain.adjoint(y_on_card)))
    for engine in ("CPU", "plain CuPy", "auto", "direct", "grid", "nufft"):
        if engine == "direct" and bandwidth > _WIDEST_DIRECT:
            continue
        with row_of("products", N=bandwidth, dtype=dtype, rows=n_rows, engine=engine) as row:
            if engine == "nufft" and card().nufft_problem:
                row |= {"verdict": SKIPPED, "reason": "no cuFINUFFT"}
                continue
            if engine == "CPU":
                values, seconds = expected, on_cpu
            elif engine == "plain CuPy":
                values, seconds = plain_values, in_plain
            else:
                F = ag.GroupedTransform(X_on_card, terms, method=engine, device="cuda")
                values, seconds = _time(F, y_on_card)
                if engine == "auto":
                    row["engine"] = f"auto: {', '.join(sorted(set(F.methods.values())))}"
            row["ms"] = 1e3 * seconds
            row["times the CPU"], row["times plain"] = on_cpu / seconds, in_plain / seconds
            row |= agreement(values, expected, _TOLERANCES[dtype])


def _time(F: ag.GroupedTransform, y: Any) -> tuple[Any, float]:
    return run_warm(lambda: F @ (F.H @ y))
