"""Finds numbers whose single values have effects of their own, as codes and tariffs do.

Such a column gets a second variable, which treats its repeated values as labels. The sign is that
a value's mean residual differs from that of its two neighbours by more than the noise explains.
"""

import numpy as np

_LEAST_VALUES = 32  # fewer have a frequency each from the start
_LEAST_ROWS, _MOST_VALUES = 3, 1024
_RATIOS = 4.0 ** np.arange(-1, 6)  # of the effects' variance to that of the typical value's mean
_LEAST_GAIN = 8.0  # in log evidence; with so many columns to try, less is often luck


def find_point_values(
    values: np.ndarray, residuals: np.ndarray, weights: np.ndarray, noises: np.ndarray
) -> tuple[float, ...]:
    """Give the repeated values, commonest first, if they have effects of their own.

    `noises` are the variances of the weighted residuals.
    """
    levels, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
    common = np.argsort(-counts, kind="stable")[:_MOST_VALUES]
    common = common[counts[common] >= _LEAST_ROWS]
    if len(levels) < _LEAST_VALUES or not len(common):
        return ()
    by_value = np.array(
        [np.bincount(codes, part) for part in (weights, weights * residuals, noises)]
    )
    padded = np.pad(by_value, ((0, 0), (1, 1)))
    by_value, near = by_value[:, common], (padded[:, :-2] + padded[:, 2:])[:, common]
    gaps = by_value[1] / by_value[0] - near[1] / near[0]
    variances = by_value[2] / by_value[0] ** 2 + near[2] / near[0] ** 2 + 1e-300
    ratios = _RATIOS[:, None] * np.quantile(variances, 0.1) / variances
    gains = np.sum(gaps**2 / variances * ratios / (1 + ratios) - np.log1p(ratios), axis=1) / 2
    return tuple(levels[common].tolist()) if gains.max() > _LEAST_GAIN else ()
