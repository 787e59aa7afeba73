"""Each row's error as if the fit had not seen it.

Held-out rows give that honestly, but they are few. The others give it by the leave-one-out formula,
residual / (1 - leverage), which flatters a model whose terms were chosen on them. So those count
only as far as the held-out rows bear them out.
"""

import math
from typing import NamedTuple

import numpy as np

from anova_gpu.features.sample import Sample
from anova_gpu.losses.dispersion import spare_share
from anova_gpu.selection.core import Core
from anova_gpu.selection.evidence import Posterior
from anova_gpu.transform.nodes import Nodes

_EXACT_ROWS = 2_000  # each costs a solve with the core's factor; the others get their average
_MOST_LEVERAGE = {np.float64: 0.999, np.float32: 0.95}  # that the factor resolves
_DOUBTED_SHARE = 0.5  # of the degrees of freedom for each row: the formula's expected bias
_PRIOR_ROWS = 20  # held-out ones, that the formula is worth in a small table


class Inflation(NamedTuple):
    """Factors on each row's residual."""

    errors: np.ndarray
    noises: np.ndarray  # the same, without the part that is due to the core's uncertainty
    spare_rows: float  # beyond the degrees of freedom


class Validation(NamedTuple):
    """On the sample's scale, by row."""

    sample: Sample  # its weights say how far each row's error counts
    values: np.ndarray  # (predictors, rows), without the row
    optimism: np.ndarray  # a factor that each row's loss still needs
    noise_shares: np.ndarray  # of the errors' standard deviations
    spare_rows: float

    @property
    def errors(self) -> np.ndarray:
        """Of a Gaussian fit."""
        return (self.sample.y - self.values[0]) * np.sqrt(self.optimism)


def leverages(core: Core, posterior: Posterior, nodes: Nodes, weights: np.ndarray) -> np.ndarray:
    """Of the first rows: w x' C x, for the posterior covariance C in units of the noise."""
    backend, count = core.backend, min(_EXACT_ROWS, len(nodes))
    block = core.engine_at(nodes.take(np.arange(count)).astype(core.precision)).block(0, count)
    block *= backend.asarray(posterior.scale[:, None], core.precision)
    variances = (backend.solve_triangular(posterior.factor, block) ** 2).sum(axis=0)
    return backend.to_host(variances) * weights[:count]


def inflation(
    leverage: np.ndarray, sample: Sample, squares: np.ndarray, n_rows: float, other_df: float
) -> Inflation:
    """`squares` are the weighted ones of residuals from a fit to `n_rows` effective rows, which
    has `other_df` degrees of freedom beside those that the leverages show."""
    rows = slice(len(leverage))
    spare_rows = n_rows * (1 - leverage.sum() / sample.weights[rows].sum())
    most = _MOST_LEVERAGE[np.float64]
    kept = 1 - np.minimum(leverage / sample.repeats[rows], most)
    room = spare_share(other_df, max(spare_rows, n_rows / 2, 1))

    def extended(factors: np.ndarray) -> np.ndarray:
        mean_square = np.average(factors**2, weights=squares[rows] + 1e-300)
        return np.append(factors, np.full(len(squares) - len(factors), mean_square**0.5)) / room

    return Inflation(extended(1 / kept), extended(kept**-0.5), max(spare_rows * room, 1))


def paired_optimism(held_loss: float, formula_loss: float, n_held: float) -> float:
    """For a table that was searched whole: both losses are of the same rows."""
    return ((held_loss + 1e-300) / (formula_loss + 1e-300)) ** (n_held / (n_held + _PRIOR_ROWS))


def formula_weight(
    losses: np.ndarray, weights: np.ndarray, is_held: np.ndarray, df_per_row: float
) -> float:
    """For the rows that the search has seen: 1 / (1 + n b^2 / v), which minimises the squared
    error of the mean loss if their n losses have the variance v and the bias b."""
    held, seen = (np.average(losses[own], weights=weights[own]) for own in (is_held, ~is_held))
    variance = np.average((losses[is_held] - held) ** 2, weights=weights[is_held]) + 1e-300
    chance = variance * (1 / weights[is_held].sum() + 1 / weights[~is_held].sum())
    bias = math.hypot(
        _DOUBTED_SHARE * df_per_row * held, math.sqrt(max((held - seen) ** 2 - chance, 0))
    )
    return float(1 / (1 + weights[~is_held].sum() * bias**2 / variance))


def more_rows_factor(held_loss: float, training_loss: float, held_share: float) -> float:
    """On the held-out loss, once those rows are fitted too. Half of its excess over the training
    loss is the model's variance, which falls as 1 / rows."""
    return 1 - held_share * max(1 - training_loss / (held_loss + 1e-300), 0) / 2
