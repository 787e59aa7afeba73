"""Whether effects add up or multiply, judged by the held-out errors of the predicted mean.

The log link is Poisson's. Among the families it weighs rows the most like the squared error, it
takes any target that is not negative, and it learns if the variance grows faster than the mean.

Each link has a search of its own. The log link wins if it leads by 2 % in the root mean square
error, and at all in the mean absolute one. With under half the degrees of freedom it gets 3 % of
credit, and so wins a tie.

For the hint in `summary`, a Gaussian fit with skewed predictions and interactions tries 300 of its
coefficients under the log link.
"""

from dataclasses import replace

import numpy as np

from anova_gpu.families.target import Target
from anova_gpu.families.tweedie import Tweedie
from anova_gpu.features.sample import Sample
from anova_gpu.fit.search_path import Path, PreparedFit, held_values
from anova_gpu.search.core_model import CoreModel, constant_model
from anova_gpu.validation.splitting import Fold, Split

_LEAD = 0.98  # a smaller gain in the error is not worth leaving the plainer link
_SIMPLER, _TIE = 0.5, 1.01  # with that share of the degrees of freedom, this error will do
_SKETCH_SIZE = 300  # coefficients
_LEAST_SKEW = 0.5  # that of a product whose logarithm has the spread 1 / 6


def with_log_link(prepared: PreparedFit) -> PreparedFit | None:
    """Prepare the same rows and folds for the log link; None if nothing could judge it.

    That is so for a negative or constant target, and where no row is held out.
    """
    job, survey, validation = prepared
    mean, spread = job.scale.centre, job.scale.spread
    if job.scan.ranges[-1][0] < 0 or not (spread and validation.folds):
        return None
    zero = -mean / spread

    def as_rates(sample: Sample) -> Sample:
        return replace(sample, y=np.maximum(sample.y - zero, 0) * (spread / mean))

    job = replace(
        job, target=Target(Tweedie(1.0)), scale=replace(job.scale, centre=0.0, spread=mean)
    )
    folds = [
        Fold(as_rates(train), as_rates(held), clusters)
        for train, held, clusters in validation.folds
    ]
    survey = replace(survey, sample=as_rates(survey.sample))
    return PreparedFit(job, survey, job.validation(Split(folds, validation.searches_whole)))


def log_link_wins(plain: PreparedFit, ours: Path, logged: PreparedFit, theirs: Path) -> bool:
    ratios = _errors(logged, theirs.current.held_values) / _errors(plain, ours.current.held_values)
    if theirs.current.models[-1].effective_df < _SIMPLER * ours.current.models[-1].effective_df:
        ratios *= _LEAD / _TIE
    return _leads(ratios)


def _leads(ratios: np.ndarray) -> bool:
    """Whether both errors are lower; one wild row can decide the squared error alone."""
    return bool(ratios[0] < _LEAD and ratios[1] < 1)


def _errors(prepared: PreparedFit, values: np.ndarray | None) -> np.ndarray:
    """Measure the root mean square and the mean absolute error, in units of the target's mean."""
    assert values is not None
    job, validation = prepared.job, prepared.validation
    mean = job.scale.centre or job.scale.spread  # rates have no centre, and the mean as their unit
    misses = (job.target.family.link.mean(values[0], np) - validation.y) * (job.scale.spread / mean)
    square, size = np.average([misses**2, np.abs(misses)], axis=1, weights=validation.weights)
    return np.array([np.sqrt(square), size]) + 1e-300


def log_link_looks_better(plain: PreparedFit, path: Path) -> bool:
    """Whether even a quick, small fit of the same terms with it beats the whole search."""
    values = path.current.held_values
    if values is None or not _may_imitate_a_product(path, values[0]):
        return False
    if (logged := with_log_link(plain)) is None:
        return False
    pairs = zip(path.current.models, logged.validation.folds, strict=False)
    sketches = [_fit_sketch(model, logged, fold.train) for model, fold in pairs]
    sketched = held_values(logged.validation, sketches)
    return _leads(_errors(logged, sketched) / _errors(plain, values))


def _may_imitate_a_product(path: Path, values: np.ndarray) -> bool:
    """Whether the predictions lean to the right and need interactions, as a product's would."""
    losses = [step.held_out_loss or 0 for step in path.history[1:] if step.kept]
    if not (losses and np.ptp(values) and losses[-1] < _LEAD**2 * losses[0]):
        return False
    return bool(np.mean(((values - values.mean()) / values.std()) ** 3) > _LEAST_SKEW)


def _fit_sketch(model: CoreModel, logged: PreparedFit, sample: Sample) -> CoreModel:
    survey = replace(model.survey, sample=logged.survey.sample)
    sample = sample.take(np.arange(min(len(sample.y), logged.job.plan.sketch_rows)))
    start = constant_model(model.context, survey, model.style, sample, logged.job.target.family)
    priors = model.regressions[0].most_useful_priors(_SKETCH_SIZE)
    return start.each(lambda regression: regression.refit(priors)).settle().find_mode()
