"""Finds where the effect of a number jumps, since cosines can only ring there.

The effect is modelled as a smooth series plus steps. Steps are added one at a time, while the
evidence gains more than the choice among so many places could by chance.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy import ndimage

_WAVES = 32
_DECAY = 2  # of their standard deviations with the frequency: that of a kink
_LEVELS = np.exp(np.arange(-12, 22, 1.0))  # variances of the first wave, over that of the noise
_PLACES = 512  # that are scored; the best is then refined to a single row
_LEAST_ROWS = 6  # between two steps, so that they do not fence in an outlier
_NOISE_ROWS = 41  # neighbours, whose differences show the noise
_USUAL_NOISE = 4  # times the mean variance
_CLEAR_EXCESS = 2  # times; so few rows show less than that by chance
_MEDIAN_SIZE = 0.6745  # of a standard normal number
_MOST_JUMPS = 24
_ODDS = 2.0  # against a jump, in log evidence, besides those against its place
_CLEAR_SCORE = 4  # standard errors of the few rows' means that show whether a jump is sharp


class _Curve(NamedTuple):
    evidence: float
    values: np.ndarray
    heights: np.ndarray  # of the steps
    covariance: np.ndarray  # of the steps, the constant first, and the waves


def find_jumps(
    values: np.ndarray,
    angles: np.ndarray,
    effect: np.ndarray,
    weights: np.ndarray,
    noise: float | None = None,
) -> tuple[float, ...]:
    """Find the values at which the `effect` jumps: the target less all other terms.

    `angles` are the variable's, and `noise` is the variance at the weight 1, if that is known.
    """
    order = np.argsort(values, kind="stable")
    values, effect = values[order], effect[order]
    line = _Line(angles[order], effect, weights[order] * _calming_weights(effect), noise)
    places = np.flatnonzero(np.diff(values) > 0) + 1
    places = places[(places >= _LEAST_ROWS) & (places <= len(values) - _LEAST_ROWS)]
    cuts: list[int] = []
    curve = line.fit(cuts)
    while len(cuts) < _MOST_JUMPS and len(places):
        cut = line.most_promising(curve, cuts, places[:: -(-len(places) // _PLACES)])
        for _ in range(2):  # the place and the smooth part depend on each other
            cut = line.refine(line.fit([*cuts, cut]), cut, places)
        trial = line.fit([*cuts, cut])
        gain = (trial.evidence - curve.evidence) / line.excess_noise(trial, cut)
        is_worthwhile = gain > math.log(len(places)) + _ODDS
        if not (is_worthwhile and line.is_sharp(curve, trial, cut)):
            break
        cuts = [*cuts, cut]
        curve = trial
        places = places[abs(places - cut) >= _LEAST_ROWS]
    return tuple(_between(values[cut - 1], values[cut]) for cut in sorted(cuts))


def _calming_weights(effect: np.ndarray) -> np.ndarray:
    """Weigh rows less where the noise is above its usual size, which would pass for jumps."""
    moves = np.abs(np.diff(effect, append=effect[-2:][0]))
    local = ndimage.median_filter(moves, _NOISE_ROWS, mode="mirror") / _MEDIAN_SIZE
    return 1 / np.maximum(1, local**2 / (_USUAL_NOISE * np.mean(moves**2) + 1e-300))


def _between(low: float, high: float) -> float:
    middle = low + (high - low) / 2
    return float(middle if middle > low else high)


class _Line:
    """Rows in the order of one variable. A *cut* is the first row after a step."""

    def __init__(
        self, angles: np.ndarray, effect: np.ndarray, weights: np.ndarray, noise: float | None
    ) -> None:
        self._y, self._weights = effect - np.average(effect, weights=weights), weights
        self._n_rows, self._noise = weights.sum(), noise
        decay = np.arange(1.0, _WAVES + 1)[:, None] ** -_DECAY
        self._waves = chebvander(np.cos(angles), _WAVES).T[1:] * decay
        weighted = self._waves * weights
        self._gram, self._right_side = weighted @ self._waves.T, weighted @ self._y
        self._wave_tails, self._row_tails = _tails(weighted), _tails(weights)
        self._y_tails, self._squares = _tails(weights * self._y), weights @ self._y**2
        self._last: tuple[list[int], _Curve] | None = None

    def fit(self, cuts: list[int]) -> _Curve:
        """Fit unpenalised steps at the cuts, and waves at the level that has the best evidence."""
        if self._last is None or self._last[0] != cuts:  # a refined cut mostly stays where it was
            self._last = cuts, self._fit(cuts)
        return self._last[1]

    def _fit(self, cuts: list[int]) -> _Curve:
        steps = np.array([0, *cuts])
        step_gram, cross = (
            self._row_tails[np.maximum.outer(steps, steps)],
            self._wave_tails[:, steps],
        )
        sums, inverse = self._y_tails[steps], np.linalg.inv(step_gram)
        sizes, axes = np.linalg.eigh(self._gram - cross @ inverse @ cross.T)
        scores = axes.T @ (self._right_side - cross @ inverse @ sums)
        ratios = _LEVELS[:, None] * np.maximum(sizes, 0)
        by_axis = scores**2 * _LEVELS[:, None] / (1 + ratios)
        explained = by_axis.sum(axis=1) + sums @ inverse @ sums
        misfits = np.maximum(self._squares - explained, 1e-9 * self._squares + 1e-300)
        surprises = misfits / self._noise if self._noise else self._n_rows * np.log(misfits)
        evidences = -(surprises + np.log1p(ratios).sum(axis=1)) / 2
        penalised = self._gram + np.eye(_WAVES) / _LEVELS[evidences.argmax()]
        covariance = np.linalg.inv(np.block([[step_gram, cross.T], [cross, penalised]]))
        heights, series = np.split(covariance @ np.append(sums, self._right_side), [len(steps)])
        values = np.cumsum(np.bincount(steps, heights, len(self._y))) + series @ self._waves
        return _Curve(
            evidences.max() - np.linalg.slogdet(step_gram)[1] / 2, values, heights, covariance
        )

    def most_promising(self, curve: _Curve, cuts: list[int], places: np.ndarray) -> int:
        scores = _tails(self._weights * (self._y - curve.values))[places]
        with_steps = self._row_tails[np.maximum.outer([0, *cuts], places)]
        overlaps = np.concatenate([with_steps, self._wave_tails[:, places]])
        novelty = self._row_tails[places] - (overlaps * (curve.covariance @ overlaps)).sum(axis=0)
        return int(places[np.argmax(scores**2 / (np.maximum(novelty, 0) + 1))])

    def refine(self, curve: _Curve, cut: int, places: np.ndarray) -> int:
        """Find the best place for the last step, with all else as it is."""
        height = curve.heights[-1]
        without = self._y - curve.values + height * (np.arange(len(self._y)) >= cut)
        return int(places[_tails(self._weights * height * (without - height / 2))[places].argmax()])

    def excess_noise(self, curve: _Curve, cut: int) -> float:
        """Estimate by how much the evidence overstates a step where the noise is above average."""
        squares = self._weights * (self._y - curve.values) ** 2
        near = np.sort(squares[max(0, cut - 2 * _NOISE_ROWS) : cut + 2 * _NOISE_ROWS])
        excess = near[:-1].mean() / (squares.mean() + 1e-300)  # one row may be misplaced
        return excess if excess > _CLEAR_EXCESS else 1.0

    def is_sharp(self, before: _Curve, after: _Curve, cut: int) -> bool:
        """Whether the nearest rows show most of the jump, as they would not for a steep slope."""
        residuals, height = self._y - after.values, after.heights[-1]
        reach = _LEAST_ROWS
        for _ in range(2):  # enough rows to see it against the noise around here
            noise = np.mean(residuals[max(0, cut - 4 * reach) : cut + 4 * reach] ** 2)
            reach = int(np.clip(2 * _CLEAR_SCORE**2 * noise / height**2, 1, len(residuals)))
        missed = self._y - before.values
        left, right = missed[max(0, cut - reach) : cut], missed[cut : cut + reach]
        return bool(
            len(left) + len(right) > reach and (np.median(right) - np.median(left)) / height > 0.5
        )


def _tails(values: np.ndarray) -> np.ndarray:
    """Sum from each row to the last."""
    return np.cumsum(values[..., ::-1], axis=-1)[..., ::-1]
