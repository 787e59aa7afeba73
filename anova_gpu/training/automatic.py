"""The automatic procedure: choose the model on a sample, then fit it on all rows."""

import math

import numpy as np

from anova_gpu.features.sample import TargetScale, first_rows, target_scale
from anova_gpu.features.survey import Survey
from anova_gpu.partitions.memory import MemoryRows
from anova_gpu.selection.core import columns_in
from anova_gpu.selection.growth import OTHER_STYLES, STYLES_FOR_MANY_ROWS, Search
from anova_gpu.selection.limits import Limits
from anova_gpu.solvers.problem import Rows
from anova_gpu.training.all_rows import all_rows
from anova_gpu.training.completion import Completion
from anova_gpu.training.job import Job, Outcome
from anova_gpu.training.uncertainty import Uncertainty, noise_level

_ONE_STAGE_ROWS = 20_000  # more rows than this: the early rounds use only `_EARLY_ROWS`
_EARLY_ROWS = 12_000
_TEMPERED_ROWS = 5_000
_CORE_BUDGET = 1_500
_BUDGET = 12_000
_BUDGET_SHARES = (0.3, 0.4, 0.6, 0.8, 1, 1, 1)  # of the core's, by round
_LATE_ROUNDS = 2
_BOUND_SLACK = 0.25  # how far a prediction may lie beyond the targets, as a share of their range
# With more noise than this, float32 passes, which are twice as fast, lose nothing that matters.
_SINGLE_PRECISION_NOISE = 2 * math.log(3e-3)
_SINGLE_PRECISION_ROWS = 2_000_000


def fit_automatically(job: Job) -> Outcome:
    scan, limits, scale = job.scan, job.limits, target_scale(job.scan)
    search = _choose(job, limits, scale)
    fit, sample = search.fit, search.sample
    n_rows = fit.core.n_rows if scan.is_whole else scan.total_weight * sample.weight_unit
    budget = limits.max_coefficients or _BUDGET
    completion = Completion(fit, search.encoder.variables, n_rows, budget, job.seed)
    operator = completion.operator
    rows: Rows = MemoryRows(operator, fit.core.y[None], fit.core.weights)
    if not scan.is_whole:
        # A model with fixed terms is expected to repeat closely, however the rows are split.
        is_rough = fit.posterior.log_noise > _SINGLE_PRECISION_NOISE and limits.fixed is None
        precision = np.float32 if is_rough and job.source.n_rows > _SINGLE_PRECISION_ROWS else float
        rows = all_rows(job, search.encoder, operator, scale, sample.weight_unit, precision)
    coefficients = completion.solve(rows, job.monitor(operator))

    if search.is_tempered:  # Huber's weights must not move the mean
        fitted = operator.forward(job.backend.asarray(coefficients[None, operator.columns]))[0]
        coefficients[0] += np.average(
            sample.y - job.backend.to_host(fitted), weights=sample.weights
        )
    coefficients *= scale.spread
    coefficients[0] += scale.centre
    noise = scale.spread * noise_level(fit.core, fit.posterior, sample.weights)
    # The posterior is the sample's; more rows narrow it.
    spread = scale.spread * math.sqrt(math.exp(fit.posterior.log_noise) * fit.core.n_rows / n_rows)
    factor = job.backend.to_host(fit.posterior.factor)
    columns = columns_in(operator.terms, fit.core.indices)
    uncertainty = Uncertainty.of(noise, columns, spread * fit.posterior.scale, factor)
    return Outcome(
        search.encoder,
        operator.terms,
        coefficients,
        uncertainty,
        search.nodes,
        sample.weights,
        _bounds(job, scale),
    )


def _bounds(job: Job, scale: TargetScale) -> tuple[float, float]:
    seen = np.append(job.scan.y, job.scan.ranges[-1])
    tame = seen[(scale.low <= seen) & (seen <= scale.high)]
    slack = _BOUND_SLACK * np.ptp(tame)
    return float(tame.min() - slack), float(tame.max() + slack)


def _choose(job: Job, limits: Limits, scale: TargetScale) -> Search:
    scan = job.scan
    has_two_stages = len(scan.y) > _ONE_STAGE_ROWS
    whole = first_rows(scan, len(scan.y), scale)
    sample = first_rows(scan, _EARLY_ROWS, scale) if has_two_stages else whole
    survey = Survey(whole.table, whole.weights, scan.ranges, job.periods)
    search = Search(sample, survey, limits, job.backend)
    if scale.spread == 0:
        return search
    budget = min(limits.max_coefficients or _BUDGET, _CORE_BUDGET, max(300, 3 * len(sample.y)))
    least_budget = min(limits.max_coefficients or _BUDGET, max(50, 4 * len(limits.fixed or ())))
    job.progress.stage(
        "choosing terms", len(_BUDGET_SHARES) + has_two_stages * _LATE_ROUNDS, "round"
    )

    def grow(share: float, round_number: int) -> bool:
        """Whether the round changed the evidence enough to try another."""
        before = search.fit.posterior.evidence
        search.grow(max(int(share * budget), least_budget), round_number)
        job.progress.advance(note=f"{len(search.fit.priors)} terms")
        return abs(search.fit.posterior.evidence - before) >= max(3, 1e-3 * len(search.sample.y))

    for round_number, share in enumerate(_BUDGET_SHARES):
        has_moved = grow(share, round_number)
        if round_number == 1:
            has_many_rows = job.source.n_rows > 4 * len(scan.y)
            search.choose_style(STYLES_FOR_MANY_ROWS if has_many_rows else OTHER_STYLES)
            if scan.is_whole and len(sample.y) <= _TEMPERED_ROWS:
                search.temper_outliers()
        elif round_number > 1 and not has_moved:
            break
    if has_two_stages:
        # With few rows, many faint terms help together; with many, they only cost time.
        search.prune(least_gain=0)
        search.use(whole)
        for late_round in range(_LATE_ROUNDS):
            grow(1, len(_BUDGET_SHARES) + late_round)
        search.prune(least_gain=1)
    return search
