"""The paper's procedure, on a table."""

import math
from dataclasses import replace

import numpy as np

from anova_gpu.bayes.core import Core, columns_in
from anova_gpu.bayes.posterior import posterior_at
from anova_gpu.families.target_scale import TargetScale, is_constant
from anova_gpu.features.encoder import Encoder
from anova_gpu.features.survey import Survey
from anova_gpu.fit.fringe.all_rows import read_all_rows
from anova_gpu.fit.job import FitJob, Outcome, Part
from anova_gpu.partitions.memory import MemoryRows
from anova_gpu.search.allocation import choose_most_useful
from anova_gpu.series.terms import Term, Terms
from anova_gpu.solvers.problem import Rows
from anova_gpu.solvers.routes import SolverOptions, solve
from anova_gpu.transform.operator import Operator
from anova_gpu.uncertainty.noise_model import NoiseModel
from anova_gpu.uncertainty.spreads import add_noise, link_uncertainty
from anova_gpu.validation.leave_one_out import UnseenErrors, inflate_residuals
from anova_gpu.validation.quality import Quality, measure_quality
from anova_gpu.weighting.effective import build_sample

_MOST_LABELS = 2048  # its contrasts are cosines, which cost as much as any
_FARTHEST = 1.25  # ranges of the target, by which a prediction is taken to miss at most
_LEAST_RIDGE = 1e-9  # per row, to keep the core's matrix definite


def fit_plainly(job: FitJob) -> Outcome:
    """Fit the given terms and bandwidths, with min-max scaling and one penalty for all."""
    assert job.plain is not None
    by_columns, alpha = job.plain
    scan = job.scan
    backend = job.backend
    sample = build_sample(scan, job.scale, job.target.family, job.weight_type, job.seed)
    encoder = Survey(sample, scan.ranges, job.periods, {}, most_labels=_MOST_LABELS).encoder(None)
    terms = _in_variables(by_columns, encoder)
    nodes = encoder.nodes(encoder.codes(sample.table), backend)
    y, weights = backend.asarray(sample.y), backend.asarray(sample.weights)
    operator = Operator(nodes, terms)
    rows: Rows = MemoryRows(operator, y[None], weights / sample.weight_unit)
    if not scan.is_whole:
        every = read_all_rows(job, encoder, nodes, TargetScale(), 1.0)
        rows = every.as_rows(every.recipe(terms, None, operator.accuracy))
    solution = solve(rows, np.array([alpha]), None, SolverOptions(), job.monitor(terms, None))

    # The uncertainty is that of a fit with only the lowest frequencies.
    indices = _lowest_frequencies(terms, job.plan.core_size)
    core = Core(nodes, y, weights, indices)
    share = sample.weights.sum() / sample.total_size
    ridge = max(alpha * sample.weight_unit * share, _LEAST_RIDGE * core.n_rows)
    while (posterior := posterior_at(core, np.full(len(core.gram), ridge**-0.5), 0.0)) is None:
        ridge *= 100
    coefficients = rows.backend.to_host(solution.coefficients[0, 0])
    residuals = sample.y - backend.to_host(operator.forward(backend.asarray(coefficients[None]))[0])
    n_rows, n_outside = sample.total_size, terms.size - len(core.gram)
    other_df = n_outside * scan.total_weight / (scan.total_weight + alpha)
    leverage = share * posterior.leverages(core, nodes, sample.weights, job.plan.leverage_rows)
    factors = inflate_residuals(leverage, sample, sample.weights * residuals**2, n_rows, other_df)
    reach = _FARTHEST * max(np.ptp(sample.y), np.abs(residuals).max())
    errors = (residuals * factors.errors).clip(-reach, reach)
    noise_shares = np.minimum(np.abs(residuals * factors.noises), reach) / (np.abs(errors) + 1e-300)
    unseen = UnseenErrors(
        sample, (sample.y - errors)[None], np.ones(len(errors)), noise_shares, factors.spare_rows
    )

    scale, factor = math.sqrt(share) * posterior.scale, backend.to_host(posterior.factor)
    bare = link_uncertainty(encoder, 1.0, columns_in(terms, indices), scale, factor, {})
    uncertainty, _ = add_noise(bare, unseen, encoder, 1.0, 1.0)
    quality = measure_quality(job.target.family, _centre(unseen), sample.weights, dispersion=1.0)
    if is_constant(scan):
        quality = Quality.of_squares(math.nan)
    parts = [Part(coefficients, uncertainty)]
    return Outcome(
        job.target.family,
        encoder,
        terms,
        parts,
        quality,
        NoiseModel(),
        sample,
        nodes,
        sample.weights,
    )


def _centre(unseen: UnseenErrors) -> UnseenErrors:
    """Subtract the target's mean, which the paper's procedure leaves as it is."""
    sample = unseen.sample
    mean = np.average(sample.y, weights=sample.weights)
    centred = replace(sample, y=sample.y - mean)
    return unseen._replace(sample=centred, values=unseen.values - mean)


def _in_variables(by_columns: Terms, encoder: Encoder) -> Terms:
    index = {variable.column: i for i, variable in enumerate(encoder.variables)}
    chosen = {}
    for columns, widths in by_columns.items():
        if all(column in index for column in columns):
            term = tuple(index[column] for column in columns)
            axes = zip((encoder.variables[v] for v in term), widths, strict=True)
            chosen[term] = tuple(n if v.is_ordered else v.frequencies + 1 for v, n in axes)
    return Terms(chosen)


def _lowest_frequencies(terms: Terms, size: int) -> dict[Term, np.ndarray]:
    boxes = {
        u: np.indices([min(n - 1, 4 * size // 4 ** len(u) + 1) for n in terms[u]]) for u in terms
    }
    indices = {term: box.reshape(len(term), -1).T for term, box in boxes.items()}
    gains = {term: -np.log(box + 1.0).sum(axis=1) - len(term) for term, box in indices.items()}
    return {u: indices[u][mask] for u, mask in choose_most_useful(gains, size, -np.inf).items()}
