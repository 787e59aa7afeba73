"""Whole fits of Friedman 1 with their predictions, from host arrays and back.

Each is timed on its second run. Plain CuPy has no search, so it joins only for given terms.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import anova_gpu as ag
from anova_gpu.cli.comparison import AGREEMENT, JOBS
from bench.card import plain
from bench.card.measuring import agreement, card, row_of, run_once, sized

_CG_TOLERANCE = 1e-6
_SOLVED_ALIKE = 1e-4  # what that tolerance leaves of a difference


def run() -> None:
    X, y = ag.datasets.friedman1(sized(500_000, 1500), seed=0)
    narrow, wide = ag.Terms.up_to(10, (16, 6)), ag.Terms.up_to(10, (sized(32, 3),) * 2)

    def approximate(terms: ag.Terms, device: str, **options: Any) -> np.ndarray:
        return ag.approximate(X, y, terms, device=device, **options)(X)

    def in_plain_cupy(solve: Callable[..., Any], *arguments: Any) -> np.ndarray:
        return solve(card().xp, card().asarray(X), card().asarray(y), *arguments).get()

    _compare(
        f"{narrow.size:,} coefficients",
        len(y),
        partial(approximate, narrow),
        _SOLVED_ALIKE,
        partial(in_plain_cupy, plain.ridge_by_cholesky, narrow),
    )
    _compare(
        f"{wide.size:,} coefficients by CG",
        len(y),
        partial(approximate, wide, solver="cgls", tol=_CG_TOLERANCE),
        _SOLVED_ALIKE,
        partial(in_plain_cupy, plain.ridge_by_cg, wide, _CG_TOLERANCE),
    )
    for n_rows in (sized(100_000, 1500), sized(2_000_000, 3000)):
        table = ag.datasets.friedman1(n_rows, seed=0)
        for name in ("regressor", "classifier"):
            _compare(f"default {name}", n_rows, partial(JOBS[name], *table), AGREEMENT)


def _compare(
    name: str,
    n_rows: int,
    job: Callable[[str], np.ndarray],
    tolerance: float,
    peer: Callable[[], np.ndarray] | None = None,
) -> None:
    with row_of("fits", fit=name, rows=n_rows) as row:
        _, row["card's first run, s"] = run_once(partial(job, "cuda"))
        found, on_card = run_once(partial(job, "cuda"))
        row["card, s"] = on_card
        expected, on_cpu = _run_twice(partial(job, "cpu"))
        row["CPU, s"], row["times the CPU"] = on_cpu, on_cpu / on_card
        mean = expected.mean()  # it would hide a difference
        if peer:
            by_peer, in_plain = _run_twice(peer)
            row["plain CuPy, s"], row["times plain"] = in_plain, in_plain / on_card
            found, expected = np.stack([found, by_peer]), np.stack([expected] * 2)
        row |= agreement(found - mean, expected - mean, tolerance)


def _run_twice(job: Callable[[], np.ndarray]) -> tuple[np.ndarray, float]:
    job()
    return run_once(job)
