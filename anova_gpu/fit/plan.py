"""The sizes at which a fit takes another way, and switches for the steps that it could do without.

The plan is not a parameter of the estimators. Tests and benchmarks give one by `with_plan`, to
reach the ways of large tables with few rows; `python -m bench ablation` prices each switch.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any

from anova_gpu.search.search_plan import SearchPlan
from anova_gpu.validation.split_plan import SplitPlan


@dataclass(frozen=True, kw_only=True)
class FitPlan(SplitPlan, SearchPlan):
    """Every threshold of size in a fit. The split and the search each see only their own part."""

    # The sample's Gram matrix preconditions the solve, and does so less well the smaller its share.
    sample_rows: tuple[int, int] = (50_000, 125_000)  # at least, and at most
    rows_per_sampled: int = 16  # between those
    sample_values: int = 2**23  # a wide table's sample must fit in memory too
    wide_sample_rows: int = 2_000  # but it has so many rows at any width
    rare_rows: int = 32  # of each rare value; they give its effect to a fifth of the noise

    fringe_size: int = 12_000  # in all, where decays are only extended: fainter ones are guesses
    single_precision_rows: int = 1_000_000  # more take their passes in float32, if the noise allows
    costly_rows: int = 36  # times the core's rows; beyond them, passes are rationed
    costly_size: int = 50_000  # coefficients, likewise

    # Of the sample's rows, so many are enough to
    leverage_rows: int = 2_000  # get leverages of their own, at a solve each
    noise_rows: tuple[int, int] = (100, 6_000)  # show how the noise varies, at all and well
    examined_rows: int = 6_000  # show a later output any term that is worth a round
    variance_rows: int = 20_000  # give the terms' variances
    surrogate_rows: int = 2_500  # put a surrogate's terms in order
    wave_rows: int = 20_000  # centre the waves by which all rows score new terms
    sketch_rows: int = 6_000  # hint that the log link would do better
    grouping_rows: int = 2_500  # tell which columns stand in for one another

    # Under `max_seconds`, each part is given up at this share of the limit.
    search_time: float = 0.55
    review_time: float = 0.7  # of the maps, and of the cores on the whole sample
    fringe_time: float = 0.8
    solve_time: float = 0.9
    closing_time: float = 0.7  # is kept for the rest, over the time until the first round's end

    spread_accuracy: float = 0.03  # the most standard error of an interval's width; 0 is exact

    fringe: bool = True  # the model grows beyond its core

    def sample_size(self, n_rows: int, n_columns: int) -> int:
        """Choose the sample's rows. It stops growing with the table, and so does a fit's memory."""
        least, most = self.sample_rows
        wanted = min(max(n_rows // self.rows_per_sampled, least), most)
        return min(n_rows, wanted, max(self.sample_values // n_columns, self.wide_sample_rows))

    def for_simulators(self) -> "FitPlan":
        """Adapt to runs with little or no noise, where far fainter coefficients still tell."""
        return replace(self, few_rows_size=700, widest_margin=0.33)


_current: ContextVar[FitPlan] = ContextVar("plan")


def current_plan() -> FitPlan:
    return _current.get(FitPlan())


@contextmanager
def with_plan(**changes: Any) -> Iterator[None]:
    """Let the fits that start inside follow the current plan with these fields changed."""
    token = _current.set(replace(current_plan(), **changes))
    try:
        yield
    finally:
        _current.reset(token)
