"""Whether the runs could have come from independent laws, and whether they fill them.

Runs need not follow the laws: a grid or a wider range does as well. But where the laws have mass
and the runs have none, a surrogate only guesses.
"""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import stats

from anova_gpu.boundary.user_types import Distribution
from anova_gpu.features.dependence import PAIRED_WAVES, column_waves

_FALSE_ALARMS = 0.002  # for each test, over all inputs
# Of a law's mass, in one hole or beyond the ends. Four levels leave a third, and three a half.
_DOUBTFUL_MASS, _BLIND_MASS = 0.3, 0.6
_DOUBTFUL_TAIL = 0.01  # beyond one end; runs within three standard deviations leave far less
# Of a simple function's variance under independence, that the runs show.
_DOUBTFUL_VARIANCE, _BLIND_VARIANCE = 0.05, 0.003
_SHUFFLED_PAIRS, _SHUFFLED_MARGIN = 300, 0.5
_ROUNDING = 1e-9
PAIRED_COLUMNS, PAIRED_ROWS = 40, 2_000  # enough for `judge_jointly`

SOUND, UNLIKE, DOUBTFUL, BLIND = range(4)  # UNLIKE the laws, but they fill them


class Finding(NamedTuple):
    grade: int
    share: float  # of the law's mass, where there are no runs


def judge_singly(
    law: Distribution, values: np.ndarray, n_runs: float, n_inputs: int, *, has_runs: bool = True
) -> Finding:
    """Grade one input's `values` in the runs; without those, they only tell the range."""
    levels, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    if not len(levels):
        return Finding(BLIND, 1.0)
    below, up_to = (np.asarray(law.cdf(ends)) for ends in (np.nextafter(levels, -np.inf), levels))
    level = _FALSE_ALARMS / n_inputs
    holes = below[1:] - up_to[:-1] if has_runs else np.zeros(0)
    empty = float(max(below[0] + 1 - up_to[-1], holes.max(initial=0)))
    # The chance of a stretch so long among the spacings of a uniform sample, at most.
    if (n_runs + 1) * (1 - empty) ** max(n_runs - 1, 0) < level and empty > _DOUBTFUL_MASS:
        return Finding(BLIND if empty > _BLIND_MASS else DOUBTFUL, empty)
    # A grid leaves as much between its levels as beyond them. Runs that were cut off leave more.
    tail = float(max(below[0], 1 - up_to[-1]))
    is_cut_off = has_runs and tail > max(_DOUBTFUL_TAIL, holes.max(initial=0) + _ROUNDING)
    if is_cut_off and 2 * (1 - tail) ** n_runs < level:
        return Finding(DOUBTFUL, empty)
    shares = np.cumsum([0, *counts]) / counts.sum()
    distance = max(np.max(shares[1:] - up_to), np.max(below - shares[:-1]))
    is_unlike = has_runs and stats.kstwobign.sf(distance * np.sqrt(n_runs)) < level
    return Finding(UNLIKE if is_unlike else SOUND, empty)


def judge_jointly(
    runs: Mapping[int, np.ndarray], draws: Mapping[int, np.ndarray]
) -> dict[int, int]:
    """Grade the columns that the runs do not tell apart, or never move together.

    Under independence, two columns' first waves and their product are orthonormal. So the least
    eigenvalue of their Gram matrix is the share of its variance that the runs show of some simple
    function. As many `draws` from the laws tell how low it gets by chance. Both are by column.
    """
    waves, by_law = _first_waves(runs), _first_waves(draws)
    if not (pairs := list(itertools.combinations([c for c in waves if c in by_law], 2))):
        return {}
    rng = np.random.default_rng(0)
    by_chance = min(
        _least_variance(by_law[a], rng.permutation(by_law[b], axis=1))
        for a, b in itertools.islice(itertools.cycle(pairs), max(len(pairs), _SHUFFLED_PAIRS))
    )
    grades = dict.fromkeys(_tied_columns(runs), BLIND)
    for a, b in pairs:
        variance = _least_variance(waves[a], waves[b])
        if variance < min(_DOUBTFUL_VARIANCE, _SHUFFLED_MARGIN * by_chance) - _ROUNDING:
            grade = BLIND if variance < _BLIND_VARIANCE else DOUBTFUL
            grades |= {column: max(grades.get(column, SOUND), grade) for column in (a, b)}
    return grades


def _first_waves(columns: Mapping[int, np.ndarray]) -> dict[int, np.ndarray]:
    """Give the first waves of the columns that vary."""
    waves = {
        c: column_waves(values, is_label=False).basis[:PAIRED_WAVES]
        for c, values in columns.items()
    }
    return {column: waves_of for column, waves_of in waves.items() if len(waves_of)}


def _least_variance(first: np.ndarray, second: np.ndarray) -> float:
    functions = np.vstack([np.ones(first.shape[1]), first, second, first[0] * second[0]])
    return float(np.linalg.eigvalsh(functions @ functions.T / functions.shape[1])[0])


def _tied_columns(columns: Mapping[int, np.ndarray]) -> list[int]:
    """Find the columns that a constraint, such as a fixed sum, leaves next to no variance."""
    live = {column: values for column, values in columns.items() if np.ptp(values) > 0}
    if len(live) < 2 or len(next(iter(live.values()))) < 2 * len(live):
        return []
    correlations = np.corrcoef([values / np.abs(values).max() for values in live.values()])
    unexplained = 1 / np.linalg.inv(correlations + _ROUNDING * np.eye(len(live))).diagonal()
    return [
        column for column, share in zip(live, unexplained, strict=True) if share < _BLIND_VARIANCE
    ]
