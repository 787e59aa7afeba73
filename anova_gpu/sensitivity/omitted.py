"""An allowance for the terms that a search has left out.

A term is left out if the rows cannot tell it from the noise, so it may be about as large as the
error of the terms that were kept. Each replicate gets such terms at random.
"""

import numpy as np

from anova_gpu.sensitivity.figures import FIRST, KINDS, SHAPLEY, TOTAL, Figures

_MAIN_COEFFICIENTS = 2.0  # an unseen main effect may have the error variance of so many
_ERROR_SHARE = 1.0  # and unseen interactions together this multiple of the whole fit's
_INTERACTIONS = 8  # that share it in one replicate
_LEAST_CHANCE = 0.3  # of taking part in one, shared among all inputs


def omitted_sums(
    figures: Figures,
    totals: np.ndarray,
    error: float,
    freedom: float,
    width: int,
    rng: np.random.Generator,
    spread_ratios: np.ndarray | float = 1.0,
) -> np.ndarray:
    """Draw the `variance_sums` of terms that a fit may have missed.

    `error` is the fit's mean squared one, over `freedom` coefficients.

    Strong inputs, by their `totals`, are the likelier to take part in an interaction. An input's
    law may have `spread_ratios` times the variance of its runs.
    """
    n_inputs, sums = figures.n_inputs, np.zeros((len(figures), width))
    unseen = _MAIN_COEFFICIENTS * error / max(freedom, 1)
    mains = unseen * rng.exponential(size=(n_inputs, width)) * np.reshape(spread_ratios, (-1, 1))
    mains *= min(1, max(freedom, 1) / n_inputs)  # among very many inputs, most are plainly idle
    for kind in range(len(KINDS)):
        sums[figures.of_kind(kind)] = mains
    chances = np.sqrt(totals.clip(0, 1)) + _LEAST_CHANCE / n_inputs
    sizes = _ERROR_SHARE * error * rng.exponential(size=width) / _INTERACTIONS
    firsts, seconds = np.reshape(list(figures.pairs), (-1, 2)).astype(int).T
    for _ in range(_INTERACTIONS):
        takes_part = rng.random((n_inputs, width)) < chances[:, None]
        counts, parts = takes_part.sum(axis=0), takes_part * sizes
        sums[figures.of_kind(FIRST)] += parts * (counts == 1)
        sums[figures.of_kind(TOTAL)] += parts
        sums[figures.of_kind(SHAPLEY)] += parts / np.maximum(counts, 1)
        sums[figures.of_pairs] += parts[firsts] * takes_part[seconds] * (counts == 2)
    sums[figures.of_pairs] += unseen * rng.exponential(size=(len(firsts), width))
    return sums
