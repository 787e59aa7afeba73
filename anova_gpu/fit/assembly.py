"""From the outcome of a fit to a model: centred terms, their sizes, and groups of columns."""

from contextlib import nullcontext
from functools import partial

import numpy as np

from anova_gpu.boundary.warning import warn
from anova_gpu.features.columns import CATEGORY, Table
from anova_gpu.features.dependence import find_groups
from anova_gpu.features.encoder import columns_of
from anova_gpu.features.offsets import Offset
from anova_gpu.fit.automatic import fit_automatically
from anova_gpu.fit.beyond_data import widen_bounds, with_tails
from anova_gpu.fit.job import FitJob, FitRequest, Outcome, start_job
from anova_gpu.fit.plain import fit_plainly
from anova_gpu.model.averaging import stand_ins
from anova_gpu.model.centring import Series
from anova_gpu.model.effects import Effects
from anova_gpu.model.fitted import Model, Size
from anova_gpu.model.importances import basis_means, column_shares, term_variances
from anova_gpu.model.occupancy import Occupancy
from anova_gpu.model.predictor import Predictor
from anova_gpu.sampling.rare_values import RareValues
from anova_gpu.series.bases import LEVELS
from anova_gpu.series.terms import Term
from anova_gpu.validation.history import CUT_SHORT

_NEARLY_ALL = 1 - 1e-9
_LOOKED_UP_SIZE = 48  # coefficients; fewer are summed faster than a cell is fetched
_REVIEWED_ROWS = 4000


def fit_model(request: FitRequest) -> Model:
    """Run a whole fit, from the first pass over the rows to the model."""
    job = start_job(request)
    with job.checkpoint or nullcontext():
        return assemble(job, fit_plainly(job) if job.plain else fit_automatically(job))


def assemble(job: FitJob, outcome: Outcome) -> Model:
    """Centre the terms of an outcome, measure them, and make the model."""
    job.progress.stage("measuring the terms")
    encoder, nodes, backend = outcome.encoder, outcome.nodes, outcome.nodes.backend
    shares = backend.asarray(outcome.weights / outcome.weights.sum())
    means = basis_means(outcome.terms, encoder.variables, nodes, shares)
    n_rows = job.plan.surrogate_rows if job.is_surrogate else job.plan.variance_rows
    if len(nodes) > n_rows:
        rows, factors = _measured_rows(job, outcome.sample.table, n_rows)
        nodes, shares = nodes.take(rows), backend.asarray(outcome.weights[rows] * factors)
    batch = np.array([part.coefficients for part in outcome.parts]).T
    unit = np.abs(batch[1:]).max(initial=0) or 1.0
    batch = np.concatenate([0 * batch[:1], batch[1:] / unit])
    find = partial(_find_column_groups, job, outcome, Series(outcome.terms, batch))
    groups = () if job.is_surrogate else job.progress.within(1.0, find) or ()
    variances, counted = term_variances(
        Series(outcome.terms, batch), means, encoder.variables, nodes, shares / shares.sum(), groups
    )
    # A penalty pushes a little of a constant target into the terms.
    if np.isnan(outcome.quality.r_squared):
        unit = 0.0
    strengths = {term: unit * float(np.sqrt(counted[term].sum())) for term in counted}
    strengths = dict(sorted(strengths.items(), key=lambda item: -item[1]))
    levels = {} if job.is_surrogate else _find_levels(outcome)
    predictors = tuple(
        Predictor(
            encoder,
            Series(outcome.terms, part.coefficients),
            means,
            {term: unit * float(np.sqrt(variances[term][number])) for term in strengths},
            part.uncertainty,
            part.bounds,
            part.limits,
            levels=levels,
        )
        for number, part in enumerate(outcome.parts)
    )
    if job.extrapolates:
        codes = encoder.codes(outcome.sample.table)
        predictors = tuple(with_tails(predictor, codes) for predictor in predictors)
    classes = job.target.classes and job.target.classes.labels
    model = Model(
        predictors,
        strengths,
        groups,
        outcome.family,
        classes,
        outcome.noise_model,
        outcome.quality.r_squared,
        outcome.quality.is_faint,
        doubt=outcome.quality.doubt if strengths else None,
    )
    if not strengths and outcome.quality.r_squared > 0:  # by the luck of the held-out rows
        model.r_squared, model.is_faint = 0.0, True
    if model.doubt and model.doubt.is_large and not job.is_surrogate:
        warn(f"the stated quality of {model.r_squared:.2f} is unsure; {model.doubt}")
    model.size = Size(job.scan.n_weighted, outcome.sample.total_size, outcome.sample.weight_type)
    model.history, model.training = outcome.history, outcome.training
    if model.history and (cause := job.progress.cut_by):
        model.history += (model.history[-1]._replace(step=f"{CUT_SHORT} by {cause}", gain=None),)
    model.link_error = outcome.link_error
    model.suggests_log_link = outcome.suggests_log_link
    if job.target.has_offset:
        model.offset = Offset(None, job.scale.offset_centre)
    if not model.adds_up:
        model.stand_ins = stand_ins(encoder, outcome.sample.table, outcome.weights)
    if not job.is_surrogate:
        model.occupancy = _find_occupancy(model, outcome)
    if not (job.plain or job.is_surrogate or job.target.classes):
        _review_range(job, outcome, model)
    return model


def _find_occupancy(model: Model, outcome: Outcome) -> Occupancy:
    effects = Effects.of(model)
    codes = effects.parts.codes(model.encoder.codes(outcome.sample.table))
    return Occupancy.of(effects.model.encoder, codes, outcome.weights, effects.model.strengths)


def _find_levels(outcome: Outcome) -> dict[int, np.ndarray]:
    """Find the few angles of the variables whose terms are large enough to be looked up."""
    terms, nodes = outcome.terms, outcome.nodes
    large = (u for u in terms if terms.slice(u).stop - terms.slice(u).start >= _LOOKED_UP_SIZE)
    variables = sorted({v for u in large for v in u if nodes.bases[v] != LEVELS})
    found = {variable: nodes.few_values(variable) for variable in variables}
    return {variable: np.array(few.values) for variable, few in found.items() if few}


def _review_range(job: FitJob, outcome: Outcome, model: Model) -> None:
    """Set the bounds of a regression, and see whether it goes negative where no target does."""
    (predictor,), rows = model.predictors, np.arange(min(len(outcome.nodes), _REVIEWED_ROWS))
    nodes = outcome.nodes.take(rows)
    fitted = nodes.backend.to_host(predictor.values(None, nodes))
    codes = model.encoder.codes(outcome.sample.table)
    model.predictors = (widen_bounds(predictor, codes, fitted),)
    may_go_negative = model.adds_up and predictor.limits[0] < 0 and not job.target.has_offset
    if may_go_negative and job.scan.ranges[-1, 0] >= 0:
        is_negative = fitted < model.least_plausible
        model.negative_share = float(np.average(is_negative, weights=outcome.weights[rows]))


def _measured_rows(job: FitJob, table: Table, n_rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Choose the first rows of the sample and its rare ones, and say how many each stands for."""
    first = np.arange(n_rows)
    rare = RareValues.of(table.take(first), job.scan, job.plan.rare_rows).first_rows(table)
    rows = np.union1d(first, rare)
    n_ordinary = len(rows) - len(rare)
    return rows, np.where(np.isin(rows, rare), 1, (len(table) - len(rare)) / n_ordinary)


def _find_column_groups(job: FitJob, outcome: Outcome, batch: Series) -> tuple[Term, ...]:
    """Find the columns that stand in for one another. The coefficients' sizes tell which lead."""
    encoder, sizes = outcome.encoder, dict[Term, np.ndarray | float]()
    for term in batch.terms:
        columns = columns_of(term, encoder.variables)
        sizes[columns] = sizes.get(columns, 0.0) + float(np.sum(batch.tensor(term) ** 2))
    credit = column_shares(sizes, (), len(encoder.features))
    leading = [
        column
        for column in np.argsort(-credit.round(9), kind="stable").tolist()
        if credit[column] > 0
    ]
    table = outcome.sample.table
    codes = encoder.codes(table.take(np.arange(min(len(table), job.plan.grouping_rows))))
    # Columns that share a special code need not be alike in any other row.
    pairs = zip(encoder.features, codes, strict=True)
    codes = [np.where(np.isin(column, feature.codes), np.nan, column) for feature, column in pairs]
    explained = float(np.clip(np.nan_to_num(outcome.quality.r_squared), 0, _NEARLY_ALL))
    signal = outcome.sample.total_size * explained / (1 - explained)
    are_labels = [feature.kind == CATEGORY for feature in encoder.features]
    return find_groups(codes, are_labels, leading, signal)
