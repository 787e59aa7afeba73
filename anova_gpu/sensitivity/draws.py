"""A predictor with draws from its posterior, for the uncertainty of whatever follows from it."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from anova_gpu.backends import CPU
from anova_gpu.model.centring import Series
from anova_gpu.model.evaluation import evaluate_once
from anova_gpu.model.fitted import Model
from anova_gpu.model.importances import column_shares, term_variances
from anova_gpu.model.predictor import Predictor
from anova_gpu.sensitivity.figures import SHAPLEY, Figures
from anova_gpu.sensitivity.omitted import omitted_sums
from anova_gpu.sensitivity.result import interval_of
from anova_gpu.series.shares import normalised
from anova_gpu.transform.nodes import Nodes

_ERROR_ROWS = 512  # enough for the mean size of the draws
_DRAWS, _DRAWN_VALUES = (40, 200), 2e7  # fewer for a model with very many coefficients


class Draws(NamedTuple):
    batch: Series  # the predictor itself and then the draws, over `unit`
    unit: float  # keeps squares within range, whatever the target's scale
    freedom: float


def draw_predictor(predictor: Predictor, rng: np.random.Generator, n_predictors: int = 1) -> Draws:
    function, uncertainty = predictor.function, predictor.uncertainty
    count = int(np.clip(_DRAWN_VALUES / (n_predictors * function.terms.size), *_DRAWS))
    inverse = linalg.lapack.dtrtri(uncertainty.factor(CPU), lower=True)[0]
    changes = uncertainty.draw_changes(function.terms.size, count, rng)
    unit = max(np.abs(function.coefficients[1:]).max(initial=0), np.abs(changes).max()) or 1.0
    batch = np.repeat(function.coefficients[:, None] / unit, 1 + count, axis=1)
    batch[:, 1:] += changes / unit
    batch[0] -= batch[0, 0]
    return Draws(Series(function.terms, batch), unit, len(inverse) - float(np.sum(inverse**2)))


def changes_at(draws: Draws, nodes: Nodes) -> np.ndarray:
    """Compute (draws, nodes): by how much each draw differs from the predictor."""
    batch = draws.batch.coefficients
    return evaluate_once(draws.batch.terms, (batch[:, 1:] - batch[:, :1]).T, nodes)


def omitted_by(
    draws: Draws,
    nodes: Nodes,
    figures: Figures,
    totals: np.ndarray,
    rng: np.random.Generator,
    spread_ratios: np.ndarray | float = 1.0,
) -> np.ndarray:
    """Draw the sums of the terms that the search may have missed."""
    changes = changes_at(draws, nodes.take(np.arange(min(len(nodes), _ERROR_ROWS))))
    error = float(changes.var(axis=1).mean())
    return omitted_sums(figures, totals, error, draws.freedom, len(changes), rng, spread_ratios)


def importance_intervals(
    model: Model, codes: list[np.ndarray], count: int, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """Give the ends for the first `count` of the ranking. `codes` are of some training rows."""
    encoder, rng = model.encoder, np.random.default_rng(0)
    ranked = dict(list(model.ranking().items())[:count])
    estimates = np.array(list(ranked.values()))
    largest = max(model.strengths.values(), default=0)
    if not largest:
        return estimates, estimates
    nodes, by_predictor = encoder.nodes(codes, CPU, model.variables_in_use), []
    for predictor in model.predictors:
        draws = draw_predictor(predictor, rng, len(model.predictors))
        even = np.full(len(nodes), 1 / len(nodes))
        _, counted = term_variances(
            draws.batch, predictor.means, encoder.variables, nodes, even, model.groups
        )
        sums = column_shares(counted, model.groups, len(encoder.features))
        figures = Figures(len(encoder.features), {})
        omitted = omitted_by(draws, nodes, figures, model.importances, rng)
        sums[:, 1:] += omitted[figures.of_kind(SHAPLEY)]
        by_predictor.append(sums * (draws.unit / largest) ** 2)
    by_column = normalised(np.sum(by_predictor, axis=0))
    drawn = np.array([by_column[list(columns)].sum(axis=0) for columns in ranked])
    return interval_of(estimates, drawn[:, 0], drawn[:, 1:], level)
