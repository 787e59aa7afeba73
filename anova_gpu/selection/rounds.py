"""The order of the search's moves."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from anova_gpu.backends import Backend
from anova_gpu.boundary.progress import Progress
from anova_gpu.features.sample import Sample
from anova_gpu.features.survey import Survey
from anova_gpu.features.warps import Style
from anova_gpu.selection.late_terms import LEAST_GAIN
from anova_gpu.selection.limits import Limits
from anova_gpu.selection.search import Search, Snapshot

# Wide margins suit smooth functions and few rows; narrow ones keep rough functions cheap.
_STYLES = (Style(1.0, 0.25), Style(0.5, 0.25), Style(0.2, 0.04))
# Inside wide margins high frequencies are nearly dependent, so a fringe for many rows would take
# the solver many passes.
_STYLES_FOR_MANY_ROWS = (Style(1.0, 0.1), Style(0.2, 0.04))
_TEMPERED_ROWS = 5_000  # among more rows, outliers are too few to buy terms
_CORE_BUDGET = 1_500  # its factorisations cost the cube of this
_BUDGET_PER_ROW, _FEW_ROWS_BUDGET = 3, 300  # coefficients beyond these would all be too faint
_LEAST_BUDGET, _BUDGET_PER_FIXED_TERM = 50, 4
_BUDGET_SHARES = (0.3, 0.4, 0.6, 0.8, *[1] * 8)  # by round: early ones need only be roughly right
_USUAL_ROUNDS, _FAST_GAIN_PER_ROW = 6, 0.03  # more rounds only while each cuts the error by 3 %
_SMALL_SHARE = 0.25  # of all rows, in the sample
_WEIGHING_ROUND = 2  # by then the residuals are mostly noise
_SCREENING_ROUND = 2  # by then the plain effects no longer hide the others
_LEAST_GAIN, _LEAST_GAIN_PER_ROW = 3, 1e-3  # of a round, in log evidence, to try another


class Stage(NamedTuple):
    """How far the rounds have come."""

    number: int = 0  # of the next one
    has_stalled: bool = False
    is_done: bool = False


def choose(
    early: Sample, whole: Sample, survey: Survey, limits: Limits, sampled_share: float,
    backend: Backend, progress: Progress, saved: tuple[Stage, Snapshot] | None = None,
    record: Callable[[Stage, Search], None] = lambda *_: None,
) -> Search:  # fmt: skip
    """The rounds use only the `early` rows. They go on from a `saved` state that `record` got."""
    most = min(_CORE_BUDGET, max(_FEW_ROWS_BUDGET, _BUDGET_PER_ROW * len(early.y)))
    least = max(_LEAST_BUDGET, _BUDGET_PER_FIXED_TERM * len(limits.fixed or ()))
    budgets = [max(int(share * most), least) for share in _BUDGET_SHARES]
    (number, has_stalled, is_done), snapshot = saved or (Stage(), None)
    progress.stage("choosing terms", len(budgets), "round")
    progress.advance(number)
    search = Search(whole if is_done else early, survey, limits, backend, snapshot)
    if is_done or not whole.y.any():
        return search

    least_gain = max(_LEAST_GAIN, _LEAST_GAIN_PER_ROW * len(early.y))
    while number < len(budgets):
        screens = has_stalled or number == _SCREENING_ROUND
        gain = search.grow(budgets[number], number + 1, screens, least_gain * has_stalled)
        has_stalled = number > 0 and gain < least_gain
        if number == 0:
            search.prune(None)
            if jumps := search.jumps():
                search = Search(early, replace(survey, jumps=jumps), limits, backend)
                search.grow(budgets[0], order=1, screens=False)
            search.review_pool(budgets[0])
        elif number == 1:
            search.choose_style(_STYLES_FOR_MANY_ROWS if sampled_share < _SMALL_SHARE else _STYLES)
            if len(whole.y) <= _TEMPERED_ROWS:
                search.temper_outliers()
        elif (has_stalled and screens) or (
            number >= _USUAL_ROUNDS and gain < _FAST_GAIN_PER_ROW * len(early.y)
        ):
            break
        elif number == _WEIGHING_ROUND and sampled_share == 1:
            search.weigh_by_noise()
        number += 1
        progress.advance(note=f"{len(search.fit.priors)} terms")
        record(Stage(number, has_stalled), search)
    search.review_pool(budgets[-1])
    if early is not whole:
        search.prune(least_gain=0)
        search.use(whole, budgets[-1])
        search.prune(LEAST_GAIN)  # the sums over all rows bring back any that were real
    record(Stage(number, is_done=True), search)
    return search
