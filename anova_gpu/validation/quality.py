"""The errors of a completed model on unseen rows, and the quality that follows from them.

Held-out rows give those honestly, but they are few. The others give them by the leave-one-out
formula, which flatters a model whose terms were chosen on them, and so needs to be borne out.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from anova_gpu.families.family import Family
from anova_gpu.features.groups import Stretches
from anova_gpu.features.sample import Sample
from anova_gpu.validation.held_out import Validation
from anova_gpu.validation.leave_one_out import UnseenErrors

LITTLE_R_SQUARED = 0.05
# Rare events leave nearly all of the deviance unexplained, however clear their causes. So other
# losses are judged by their gain in log-likelihood.
_LITTLE_GAIN = 5
_DOUBTED_SHARE = 0.5  # of the degrees of freedom for each row: the formula's expected bias
_PRIOR_ROWS = 20  # held-out ones, that the formula is worth
_SHARE_CONFIDENCE = 0.9  # as that of the usual interval
_LARGE_ERROR = 0.15  # of the share explained
_FEW_GROUPS = 30
_TOO_FEW_GROUPS = 10  # they may be alike by luck, so even a small standard error proves little
_FEW_ROWS, _MANY_ROWS = 5, 100  # among so many normal errors, so few hold about a quarter
_NO_WEIGHT = 1e-9  # keeps averages over any set of rows defined


class Doubt(NamedTuple):
    """Why a stated quality is less sure than the number of rows suggests."""

    standard_error: float
    cause: str
    is_large: bool

    def __str__(self) -> str:
        return f"its standard error is about {self.standard_error:.2g}, since {self.cause}"


class Quality(NamedTuple):
    r_squared: float  # the share of the deviance explained on unseen rows; NaN if there is none
    is_faint: bool  # too little to trust the importances
    doubt: Doubt | None = None  # if it rests on few groups or rows

    @classmethod
    def of_squares(cls, r_squared: float) -> "Quality":
        return cls(r_squared, r_squared < LITTLE_R_SQUARED)


def use_held_out_alone(
    formula: UnseenErrors, validation: Validation, held_values: np.ndarray
) -> UnseenErrors:
    """Count only the held-out rows, since in groups or time a row left out leaves its like in."""
    assert validation.clusters is not None
    values, clusters = formula.values.copy(), np.full(len(formula.sample.y), -1)
    values[:, validation.numbers], clusters[validation.numbers] = held_values, validation.clusters
    weights = formula.sample.weights * np.where(clusters >= 0, 1, _NO_WEIGHT)
    sample = replace(formula.sample, weights=weights, groups=clusters)
    spare_rows = _spare_rows(validation.y - held_values[0], validation.weights, validation.clusters)
    return formula._replace(sample=sample, values=values, spare_rows=spare_rows)


def _spare_rows(errors: np.ndarray, weights: np.ndarray, clusters: np.ndarray) -> float:
    """Give the degrees of freedom of the mean squared error, by Satterthwaite's rule.

    The part that the clusters' own levels make is known from those few alone, and the rest from
    all rows. Few clusters may show too little of that part, so its upper bound is taken.
    """
    totals, n_clusters = np.bincount(clusters, weights), int(clusters.max()) + 1
    levels = np.bincount(clusters, weights * errors) / totals
    share = totals @ levels**2 / (weights @ errors**2 + 1e-300)
    share = min(share * n_clusters / special.chdtri(n_clusters, _SHARE_CONFIDENCE), 1)
    between, within = max(n_clusters - 1, 1), max(len(errors) - n_clusters, 1)
    return float(1 / (share**2 / between + (1 - share) ** 2 / within))


def scale_to_folds(
    formula: UnseenErrors, validation: Validation, held_values: np.ndarray, fitted: np.ndarray
) -> UnseenErrors:
    """Scale the formula's losses to those of the folds, for a table that was searched whole."""
    held_loss = validation.mean_loss(held_values) * _more_rows_factor(
        validation, held_values, fitted
    )
    ratio = (held_loss + 1e-300) / (
        validation.mean_loss(formula.values[:, validation.numbers]) + 1e-300
    )
    n_held = validation.weights.sum()
    return formula._replace(optimism=formula.optimism * ratio ** (n_held / (n_held + _PRIOR_ROWS)))


def combine_with_held_out(
    formula: UnseenErrors,
    validation: Validation,
    held_values: np.ndarray,
    fitted: np.ndarray,
    df_per_row: float,
) -> UnseenErrors:
    """Give held-out rows their own errors, and count the others as far as those bear them out."""
    sample = formula.sample
    family = validation.family
    numbers = validation.numbers
    # A row that stands for many observations was only thinned, and the formula suits it.
    is_single = np.round(sample.repeats) < 2
    is_held = np.isin(sample.numbers, numbers) & is_single
    if is_held.sum() < _PRIOR_ROWS or not (is_single & ~is_held).any():
        return formula
    values = formula.values.copy()
    values[:, numbers[is_held[numbers]]] = held_values[:, is_held[numbers]]
    optimism = np.where(is_held, _more_rows_factor(validation, held_values, fitted), 1)

    losses = family.deviances(sample.y, sample.with_offsets(values)) * optimism
    weights = family.adapt_to_sample(sample.y, sample.even_weights)[1]
    trust = _formula_weight(
        losses[is_single],
        weights[is_single],
        is_held[is_single],
        df_per_row,
        is_exact=family.is_quadratic,
    )
    says = np.where(is_held, 1, max(trust, _NO_WEIGHT))
    says[~is_single] = np.average(says[is_single], weights=sample.weights[is_single])
    weighted = replace(sample, weights=sample.weights * says)
    return formula._replace(sample=weighted, values=values, optimism=optimism)


def _formula_weight(
    losses: np.ndarray,
    weights: np.ndarray,
    is_held: np.ndarray,
    df_per_row: float,
    *,
    is_exact: bool,
) -> float:
    """Weigh the rows that the search has seen by 1 / (1 + n b^2 / v).

    That minimises the squared error of the mean loss, if their n losses have the variance v and the
    bias b. For least squares the formula `is_exact` but for the search, and so can only flatter.
    """
    n_held, n_seen = weights[is_held].sum(), weights[~is_held].sum()
    held, seen = (np.average(losses[rows], weights=weights[rows]) for rows in (is_held, ~is_held))
    counted, gap = is_held, held - seen
    if is_exact:  # then its large losses are real, though the held-out rows may have none
        counted, gap = np.ones_like(is_held), max(gap, 0)
    variance = np.average((losses[counted] - held) ** 2, weights=weights[counted]) + 1e-300
    shown = max(gap**2 - variance * (1 / n_held + 1 / n_seen), 0)
    expected = (_DOUBTED_SHARE * df_per_row * held) ** 2
    return float(1 / (1 + n_seen * (shown + expected) / variance))


def _more_rows_factor(validation: Validation, held_values: np.ndarray, fitted: np.ndarray) -> float:
    """Estimate the factor on the held-out loss once those rows are fitted too.

    Half of its excess over the training loss is the model's variance, which falls as 1 / rows.
    """
    share = validation.folds[0].held.share
    training_loss = validation.mean_loss(fitted[:, validation.numbers])
    return float(
        1 - share * max(1 - training_loss / (validation.mean_loss(held_values) + 1e-300), 0) / 2
    )


def measure_quality(
    family: Family, unseen: UnseenErrors, weights: np.ndarray, dispersion: float
) -> Quality:
    """Measure the share of the deviance explained. The constant's is taken with the `weights`."""
    y, values = unseen.sample.y, unseen.sample.with_offsets(unseen.values)
    constant = unseen.sample.with_offsets(np.zeros_like(values))
    n_rows = unseen.sample.total_size
    own_weights = (family.adapt_to_sample(y, w)[1] for w in (unseen.sample.even_weights, weights))
    losses = family.deviances(y, values) * unseen.optimism, family.deviances(y, constant)
    parts = [own * w / w.sum() for own, w in zip(losses, own_weights, strict=True)]
    ours, plain = (own.sum() for own in parts)
    if np.ptp(y) == 0 or plain <= 0:
        return Quality(np.nan, False)
    doubt = _doubt(parts[0], parts[1], unseen.sample)
    if family.is_quadratic:  # the mean has to be learned too
        r_squared = float(1 - ours / plain * (max(n_rows - 1, 1) / n_rows) ** 2)
        return Quality.of_squares(r_squared)._replace(doubt=doubt)
    plain += family.n_predictors * dispersion / (2 * n_rows)
    is_faint = bool((plain - ours) * n_rows < _LITTLE_GAIN * dispersion)
    return Quality(float(1 - ours / plain), is_faint, doubt)


def _doubt(ours: np.ndarray, plain: np.ndarray, sample: Sample) -> Doubt | None:
    """From each row's part in the model's mean loss, and in the constant's."""
    are_too_few = False
    if sample.groups is not None:
        is_held = sample.groups >= 0
        ours, plain = (np.bincount(sample.groups[is_held], own[is_held]) for own in (ours, plain))
        if len(ours) >= _FEW_GROUPS:
            return None
        is_by_time = isinstance(sample.grouping, Stretches)
        are_too_few = not is_by_time and len(ours) < _TOO_FEW_GROUPS
        kind = "stretches of time" if is_by_time else "groups"
        cause = f"it rests on only {len(ours)} held-out {kind}"
    else:
        is_single = sample.repeats < 2  # a row that stands for many is no stray one
        largest = np.sort(ours[is_single])[-_FEW_ROWS:]
        if is_single.sum() < _MANY_ROWS or not 2 * largest.sum() > ours.sum():
            return None
        cause = f"{_FEW_ROWS} rows or fewer carry most of the error"
    # By the jackknife, which sees what one group or row does to both losses.
    ratios = (ours.sum() - ours) / np.maximum(plain.sum() - plain, _NO_WEIGHT * plain.sum())
    error = float(np.sqrt((len(ratios) - 1) * np.var(ratios)))
    return Doubt(error, cause, are_too_few or error > _LARGE_ERROR)
