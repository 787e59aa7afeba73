"""A predictor with draws from its posterior, for the uncertainty of whatever follows from it."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from anova_gpu.backends import CPU
from anova_gpu.estimator.centring import Series
from anova_gpu.estimator.importances import column_shares, term_variances
from anova_gpu.estimator.model import Model
from anova_gpu.estimator.predictor import Predictor
from anova_gpu.sensitivity.result import interval_of
from anova_gpu.series.shares import normalised
from anova_gpu.series.terms import Term

_DRAWS, _DRAWN_VALUES = (40, 200), 2e7  # fewer for a model with very many coefficients


class Draws(NamedTuple):
    batch: Series  # the predictor itself and then the draws, over `unit`
    unit: float  # keeps squares within range, whatever the target's scale
    freedom: float


def draws_of(predictor: Predictor, rng: np.random.Generator) -> Draws:
    function, uncertainty = predictor.function, predictor.uncertainty
    count = int(np.clip(_DRAWN_VALUES / function.terms.size, *_DRAWS))
    inverse = linalg.lapack.dtrtri(uncertainty.factor(CPU), lower=True)[0]
    changes = uncertainty.scale[:, None] * (inverse.T @ rng.standard_normal((len(inverse), count)))
    unit = max(np.abs(function.coefficients[1:]).max(initial=0), np.abs(changes).max()) or 1.0
    batch = np.repeat(function.coefficients[:, None] / unit, 1 + count, axis=1)
    batch[uncertainty.columns, 1:] += changes / unit
    batch[0] -= batch[0, 0]
    return Draws(Series(function.terms, batch), unit, len(inverse) - float(np.sum(inverse**2)))


def importance_intervals(
    model: Model, codes: list[np.ndarray], parties: list[Term], level: float
) -> tuple[np.ndarray, np.ndarray]:
    """For the summed importances of these sets of columns. `codes` are of some training rows."""
    encoder, rng = model.encoder, np.random.default_rng(0)
    nodes, totals = encoder.nodes(codes, CPU, model.variables_in_use), dict[Term, np.ndarray]()
    shares, largest = np.full(len(nodes), 1 / len(nodes)), max(model.strengths.values(), default=0)
    for predictor in model.predictors:
        batch, unit, _ = draws_of(predictor, rng)
        _, counted = term_variances(
            batch, predictor.means, encoder.variables, nodes, shares, model.groups
        )
        totals |= {
            u: totals.get(u, 0) + own * (unit / (largest or unit)) ** 2
            for u, own in counted.items()
        }
    estimates = np.array([model.importances[list(party)].sum() for party in parties])
    if not (totals and largest):
        return estimates, estimates
    by_column = normalised(column_shares(totals, model.groups, len(encoder.features)))
    drawn = np.array([by_column[list(party)].sum(axis=0) for party in parties])
    return interval_of(estimates, drawn[:, 0], drawn[:, 1:], level)
