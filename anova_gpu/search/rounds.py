"""The order of the search's moves. Each round gives a larger model than the one before."""

from collections.abc import Callable
from dataclasses import replace
from enum import IntEnum
from functools import partial
from operator import call
from typing import NamedTuple

import numpy as np

from anova_gpu.bayes.grouped_core import GroupedRows
from anova_gpu.features.sample import Sample
from anova_gpu.features.warps import Style
from anova_gpu.search.core_model import CoreModel, constant_model
from anova_gpu.search.fewer_terms import limit_terms
from anova_gpu.search.irregular.irregularities import find_irregularities
from anova_gpu.search.moves import Regression
from anova_gpu.search.odds import LEAST_GAIN
from anova_gpu.search.outliers import choose_tempering

FIRST_STYLE = Style(linearity=0.5, margin=0.1)
# Wide margins suit smooth functions and few rows; narrow ones keep rough functions cheap.
_STYLES = (Style(0.2, 0.04), Style(0.5, 0.25), Style(1.0, 0.25))
# Inside wide margins high frequencies are nearly dependent, so a fringe for many rows would take
# the solver many passes. So there they must clearly beat a straight map without them.
_STYLES_FOR_MANY_ROWS = (Style(0.2, 0.04), Style(1.0, 0.1), Style(1.0, 0.25))
_BUDGET_PER_ROW = 3  # coefficients beyond these would all be too faint
_LEAST_BUDGET, _BUDGET_PER_FIXED_TERM = 50, 4
# By round. A core costs the cube of its size, and early ones need only be roughly right.
_BUDGET_SHARES = (0.3, 0.4, 0.5, 0.65, 0.8, *[1] * 7)
MOST_ROUNDS = len(_BUDGET_SHARES)
_USUAL_ROUNDS, _FAST_GAIN_PER_ROW = 5, 0.03  # more rounds only while each cuts the error by 3 %
_SCREENING_ROUND = 2  # by then the plain effects no longer hide the others
_LEAST_GAIN_PER_ROW = 2e-3  # of a round, in log evidence, to try another


class Pace(IntEnum):
    GROWING = 0
    STALLED = 1  # before the screening; the next round must promise something, or it is skipped
    FINISHED = 2


Attempt = Callable[[Callable[[], CoreModel]], CoreModel | None]


class Search(NamedTuple):
    """The state of one sample's search after some rounds."""

    model: CoreModel
    paces: tuple[int, ...]  # by predictor
    n_rounds: int = 0
    gain: float = 0.0  # of the last round, in log evidence
    least_share: float = 0.0  # of the budget, in any round

    @property
    def has_screened(self) -> bool:
        return self.n_rounds > _SCREENING_ROUND

    @property
    def is_finished(self) -> bool:
        is_idle = set(self.paces) == {Pace.FINISHED}
        return self.n_rounds == MOST_ROUNDS or is_idle


def start_search(model: CoreModel) -> Search:
    pace = Pace.GROWING if np.ptp(model.design.sample.y) else Pace.FINISHED
    return Search(model, (pace,) * len(model.regressions))


def inherit_search(model: CoreModel) -> Search:
    """Start from another target's terms and maps, in place of the rounds before the screening.

    That search has also settled whether faint effects are worth a pool.
    """
    model = model.each(
        lambda regression: replace(regression, plan=replace(regression.plan, pool=False))
    )
    return Search(_temper_outliers(model), (Pace.GROWING,), _SCREENING_ROUND, least_share=1.0)


def take_round(search: Search, sampled_share: float, in_time: Attempt = call) -> Search:
    """Grow the model once; round k may add terms of order k + 1.

    `sampled_share` is that of the sample in all rows. `in_time` may give up a step that the
    round can do without.
    """
    if search.is_finished:
        return search
    before, number = search.model, search.n_rounds
    budget = _budget(before, max(_BUDGET_SHARES[number], search.least_share))
    steps = zip(before.regressions, search.paces, strict=True)
    regressions, paces = zip(*(_grow_at_pace(*step, number, budget) for step in steps), strict=True)
    model = replace(before, regressions=regressions)
    gain = model.log_posterior - before.log_posterior
    model = model.place().settle()
    if number == 0:
        model = in_time(partial(_add_irregularities, model, budget)) or model
    if number == 1:
        model = _choose_style(model, sampled_share)
        model = _temper_outliers(model)
    return Search(model.place(), paces, number + 1, gain, search.least_share)


def finish_search(model: CoreModel) -> CoreModel:
    """Review the maps and the pool, apply `max_terms`, and find the mode."""
    budget = _budget(model, 1)
    model = (
        _try_wider_margins(model).each(lambda regression: regression.review_pool(budget)).place()
    )
    return close_search(model)


def close_search(model: CoreModel) -> CoreModel:
    """Do only what a finished model cannot lack."""
    return limit_terms(model, _budget(model, 1)).find_mode()


def refit_on(model: CoreModel, sample: Sample, *, will_learn_more: bool = False) -> CoreModel:
    """Refit on more rows than the search had. The terms stay, unless all rows will be searched."""
    if sample.has_rows_of(model.design.sample):
        return model
    if not will_learn_more:
        return model.move_to_rows(sample, _budget(model, 1)).place().find_mode()
    model = model.each(lambda regression: regression.prune(0)).move_to_rows(
        sample, _budget(model, 1)
    )
    return model.each(lambda regression: regression.prune(LEAST_GAIN)).place().find_mode()


def take_late_terms(earlier: CoreModel, sample: Sample, order: int) -> CoreModel:
    """Refit on a sample that has later rows too, with any terms that only those show.

    A term that the earlier rows would take as well has had its chance before the later ones.
    """
    model, budget = refit_on(earlier, sample), _budget(earlier, 1)

    def extend(before: Regression, after: Regression) -> Regression:
        grown = after.grow(budget, order, least_promise=LEAST_GAIN).prune(LEAST_GAIN)
        if grown.fit.priors.keys() <= after.fit.priors.keys():
            return after
        judged = before.grow(budget, order).prune(LEAST_GAIN).fit.priors
        late = {u: prior for u, prior in grown.fit.priors.items() if u not in judged}
        return after.refit(late | after.fit.priors)

    regressions = tuple(map(extend, earlier.regressions, model.regressions))
    return limit_terms(replace(model, regressions=regressions).place().settle(), budget).find_mode()


def _budget(model: CoreModel, share: float) -> int:
    constraints, plan, _ = model.context
    most = min(plan.core_size, max(plan.few_rows_size, _BUDGET_PER_ROW * len(model.design.nodes)))
    return max(
        int(share * most), _LEAST_BUDGET, _BUDGET_PER_FIXED_TERM * len(constraints.fixed or ())
    )


def _grow_at_pace(
    before: Regression, pace: int, number: int, budget: int
) -> tuple[Regression, Pace]:
    if pace == Pace.FINISHED:
        return before, Pace.FINISHED
    n_rows = len(before.problem.y)
    least_gain = max(LEAST_GAIN, _LEAST_GAIN_PER_ROW * n_rows)
    screens = number == _SCREENING_ROUND
    after = before.grow(
        budget, number + 1, screens=screens, least_promise=least_gain * (pace == Pace.STALLED)
    )
    gain = after.log_posterior - before.log_posterior
    has_stalled = number > 0 and gain < least_gain
    is_slow = number >= _USUAL_ROUNDS and gain < _FAST_GAIN_PER_ROW * n_rows
    if is_slow or (has_stalled and number >= _SCREENING_ROUND):
        return after, Pace.FINISHED
    return after, Pace.STALLED if has_stalled else Pace.GROWING


def _add_irregularities(model: CoreModel, budget: int) -> CoreModel:
    """Add any jumps and point values. They bring new variables, so the first round is repeated."""
    model = model.each(lambda regression: regression.prune(None))
    if survey := find_irregularities(model.survey, model.regressions):
        model = constant_model(
            model.context, survey, model.style, model.design.sample, model.family
        )
        model = model.each(lambda regression: regression.grow(budget, order=1)).settle()
    return model.each(lambda regression: regression.review_pool(budget))


def _choose_style(model: CoreModel, sampled_share: float) -> CoreModel:
    """Try maps from narrow margins to wide ones, unless narrow ones are clearly best."""
    best, plan = model, model.context.plan
    has_many_rows = sampled_share < plan.small_sample_share
    styles, least_gain = (_STYLES_FOR_MANY_ROWS, LEAST_GAIN) if has_many_rows else (_STYLES, 1e-3)
    for style in styles if plan.styles else ():
        trial = model.with_style(style)
        gain = trial.log_posterior - best.log_posterior
        best = trial if gain > least_gain else best
        if style.margin < FIRST_STYLE.margin and gain > 2 * LEAST_GAIN:
            break
    if FIRST_STYLE.margin < best.style.margin < (widest := plan.widest_margin):
        return max(
            best, model.with_style(Style(1.0, widest)), key=lambda trial: trial.log_posterior
        )
    return best


def _try_wider_margins(model: CoreModel) -> CoreModel:
    """Try them for a simulator's few runs, where only the full core may show how smooth it is."""
    plan = model.context.plan
    if not plan.widest_margin or model.survey.sample.weights.sum() >= plan.few_runs:
        return model
    styles = (*_STYLES, Style(1.0, plan.widest_margin))
    wide = (style for style in styles if style.margin > FIRST_STYLE.margin and style != model.style)
    trials = [model.with_style(style) for style in wide if style.margin >= model.style.margin]
    return max([model, *trials], key=lambda trial: trial.log_posterior)


def _temper_outliers(model: CoreModel) -> CoreModel:
    """Let the outliers of a Gaussian target count for less."""
    whole, sample = model.survey.sample, model.design.sample
    if not (model.context.plan.huber and model.family.is_quadratic) or whole.dispersion:
        return model
    residuals = model.backend.to_host(model.regressions[0].fit.residuals())
    if (tempering := choose_tempering(residuals, sample.weights)) is None:
        return model
    factors = tempering.factors(_residuals_on(model, whole))
    return replace(model, tempering=tempering, row_factors=factors).move_to_rows(sample)


def _residuals_on(model: CoreModel, sample: Sample) -> np.ndarray:
    """Give a Gaussian model's residuals on other rows, without the intercepts of any groups."""
    backend, nodes = model.backend, model.design_on(sample).nodes
    residuals = backend.asarray(sample.y) - model.values_at(nodes)
    if sample.membership:
        weights = backend.asarray(sample.weights)
        rows = GroupedRows(nodes, weights, sample.membership, model.scatter.ratio)
        residuals = rows.without_intercepts(residuals)
    return backend.to_host(residuals)[0]
