"""An allowance for the terms that a search has left out.

A term is left out if the rows cannot tell it from the noise, so it may be about as large as the
error of the terms that were kept. Each replicate gets such terms at random.
"""

import numpy as np

_MAIN_COEFFICIENTS = 2.0  # an unseen main effect may have the error variance of so many
_ERROR_SHARE = 1.0  # and unseen interactions together this multiple of the whole fit's
_INTERACTIONS = 8  # that share it in one replicate
_LEAST_CHANCE = 0.3  # of taking part in one, shared among all inputs


def omitted_sums(
    totals: np.ndarray, error: float, freedom: float, width: int, rng: np.random.Generator
) -> np.ndarray:
    """Like `variance_sums`. `error` is the fit's mean squared one, over `freedom` coefficients.

    Strong inputs, by their `totals`, are the likelier to take part in an interaction.
    """
    n_inputs = len(totals)
    mains = _MAIN_COEFFICIENTS * error / max(freedom, 1) * rng.exponential(size=(n_inputs, width))
    mains *= min(1, max(freedom, 1) / n_inputs)  # among very many inputs, most are plainly idle
    chances = np.sqrt(totals.clip(0, 1)) + _LEAST_CHANCE / n_inputs
    sums = np.array([mains, mains, mains])
    sizes = _ERROR_SHARE * error * rng.exponential(size=width) / _INTERACTIONS
    for _ in range(_INTERACTIONS):
        takes_part = rng.random((n_inputs, width)) < chances[:, None]
        counts, parts = takes_part.sum(axis=0), takes_part * sizes
        sums += np.array([parts * (counts == 1), parts, parts / np.maximum(counts, 1)])
    return sums
