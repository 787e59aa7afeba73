"""The order of the search's moves."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from anova_gpu.backends import Backend
from anova_gpu.boundary.progress import Progress
from anova_gpu.features.sample import Sample
from anova_gpu.features.survey import Survey
from anova_gpu.features.warps import Style
from anova_gpu.losses.families import Loss
from anova_gpu.selection.late_terms import LEAST_GAIN
from anova_gpu.selection.limits import Limits
from anova_gpu.selection.search import Search
from anova_gpu.selection.team import Team, TeamSnapshot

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
_FAINT_FREEDOM = 30
_WEIGHING_ROUND = 2  # by then the residuals are mostly noise
_SCREENING_ROUND = 2  # by then the plain effects no longer hide the others
_LEAST_GAIN, _LEAST_GAIN_PER_ROW = 3, 1e-3  # of a round, in log evidence, to try another


class Stage(NamedTuple):
    """How far the rounds have come."""

    number: int = 0  # of the next one
    paces: tuple[int, ...] = ()  # by search
    is_done: bool = False


_GROWING, _STALLED, _FINISHED = range(3)


def choose(
    early: Sample, whole: Sample, survey: Survey, limits: Limits, loss: Loss, sampled_share: float,
    backend: Backend, progress: Progress, saved: tuple[Stage, TeamSnapshot] | None = None,
    record: Callable[[Stage, Team], None] = lambda *_: None,
) -> Team:  # fmt: skip
    """The rounds use only the `early` rows. They go on from a `saved` state that `record` got."""
    most = min(_CORE_BUDGET, max(_FEW_ROWS_BUDGET, _BUDGET_PER_ROW * len(early.y)))
    least = max(_LEAST_BUDGET, _BUDGET_PER_FIXED_TERM * len(limits.fixed or ()))
    budgets = [max(int(share * most), least) for share in _BUDGET_SHARES]
    (number, paces, is_done), snapshot = saved or (Stage(0, (_GROWING,) * loss.n_predictors), None)
    progress.stage("choosing terms", len(budgets), "round")
    progress.advance(number)
    team = Team(whole if is_done else early, survey, limits, loss, backend, snapshot)
    if is_done or np.ptp(whole.y) == 0:
        return team

    while number < len(budgets):
        paces = tuple(
            _grow(search, pace, number, budgets[number])
            for search, pace in zip(team.searches, paces, strict=True)
        )
        team.settle()
        if number == 0:
            team = _with_marks(team, limits, budgets[0])
        elif number == 1:
            team.choose_style(_STYLES_FOR_MANY_ROWS if sampled_share < _SMALL_SHARE else _STYLES)
            if len(whole.y) <= _TEMPERED_ROWS and loss.is_quadratic and not whole.dispersion:
                team.searches[0].temper_outliers()
        elif set(paces) == {_FINISHED}:
            break
        elif number == _WEIGHING_ROUND and sampled_share == 1 and loss.is_quadratic:
            team.searches[0].weigh_by_noise()
        number += 1
        progress.advance(note=f"{len({u for s in team.searches for u in s.fit.priors})} terms")
        record(Stage(number, paces), team)
    for search in team.searches:
        search.review_pool(budgets[-1])
    if early is not whole:
        for search in team.searches:
            search.prune(least_gain=0)
        team.use(whole, budgets[-1])
        for search in team.searches:
            # Where few rows have shown little, more may show effects that belong in the core.
            if sum(search.fit.freedom.values()) < _FAINT_FREEDOM:
                search.grow(_FEW_ROWS_BUDGET, order=1, screens=False, least_promise=_LEAST_GAIN)
            search.prune(LEAST_GAIN)  # the sums over all rows bring back any that were real
    team.find_mode()
    record(Stage(number, paces, is_done=True), team)
    return team


def _grow(search: Search, pace: int, number: int, budget: int) -> int:
    """One round of one search; returns its new pace."""
    if pace == _FINISHED:
        return pace
    n_rows = len(search.sample.y)
    least_gain = max(_LEAST_GAIN, _LEAST_GAIN_PER_ROW * n_rows)
    screens = pace == _STALLED or number == _SCREENING_ROUND
    gain = search.grow(budget, number + 1, screens, least_gain * (pace == _STALLED))
    has_stalled = number > 0 and gain < least_gain
    is_slow = number >= _USUAL_ROUNDS and gain < _FAST_GAIN_PER_ROW * n_rows
    return (
        _FINISHED if (has_stalled and screens) or is_slow else _STALLED if has_stalled else _GROWING
    )


def _with_marks(team: Team, limits: Limits, budget: int) -> Team:
    """The first round's end. Jumps and spots bring new variables, so they start it anew."""
    for search in team.searches:
        search.prune(None)
    if survey := team.marked_survey():
        team = Team(team.ground.sample, survey, limits, team.loss, team.ground.nodes.backend)
        for search in team.searches:
            search.grow(budget, order=1, screens=False)
        team.settle()
    for search in team.searches:
        search.review_pool(budget)
    return team
