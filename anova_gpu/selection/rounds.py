"""The order of the search's moves."""

from dataclasses import replace

from anova_gpu.backends import Backend
from anova_gpu.boundary.progress import Progress
from anova_gpu.features.sample import Sample
from anova_gpu.features.survey import Survey
from anova_gpu.features.warps import Style
from anova_gpu.selection.limits import MAX_ORDER, Limits
from anova_gpu.selection.search import Search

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
_SCREENING_ROUND = 2  # by then the plain effects no longer hide the others
_LATE_ROUNDS = 2
_LEAST_GAIN, _LEAST_GAIN_PER_ROW = 3, 1e-3  # of a round, in log evidence, to try another


def choose(
    early: Sample,
    whole: Sample,
    survey: Survey,
    limits: Limits,
    has_many_rows: bool,
    backend: Backend,
    progress: Progress,
) -> Search:
    """The first rounds use only the `early` rows."""
    most = min(_CORE_BUDGET, max(_FEW_ROWS_BUDGET, _BUDGET_PER_ROW * len(early.y)))
    least = max(_LEAST_BUDGET, _BUDGET_PER_FIXED_TERM * len(limits.fixed or ()))
    budgets = [max(int(share * most), least) for share in _BUDGET_SHARES]
    progress.stage("choosing terms", len(budgets) + (early is not whole) * _LATE_ROUNDS, "round")

    search = Search(early, survey, limits, backend)
    if not whole.y.any():
        return search
    search.grow(budgets[0], order=1, screens=False)
    search.prune(None)
    if jumps := search.jumps():
        search = Search(early, replace(survey, jumps=jumps), limits, backend)
        search.grow(budgets[0], order=1, screens=False)
    search.review_pool(budgets[0])

    has_stalled, least_gain = False, max(_LEAST_GAIN, _LEAST_GAIN_PER_ROW * len(early.y))
    for number, budget in enumerate(budgets[1:], 1):
        screens = has_stalled or number == _SCREENING_ROUND
        gain = search.grow(budget, number + 1, screens, least_gain * has_stalled)
        progress.advance(note=f"{len(search.fit.priors)} terms")
        has_stalled = gain < least_gain
        if number == 1:
            search.choose_style(_STYLES_FOR_MANY_ROWS if has_many_rows else _STYLES)
            if len(whole.y) <= _TEMPERED_ROWS:
                search.temper_outliers()
        elif (has_stalled and screens) or (
            number >= _USUAL_ROUNDS and gain < _FAST_GAIN_PER_ROW * len(early.y)
        ):
            break
    search.review_pool(budgets[-1])

    if early is whole:
        return search
    search.prune(least_gain=0)  # with many rows, faint terms only cost time
    search.use(whole)
    for _ in range(_LATE_ROUNDS):
        search.grow(budgets[-1], MAX_ORDER, screens=False)
        progress.advance(note=f"{len(search.fit.priors)} terms")
    search.prune(least_gain=1)
    return search
