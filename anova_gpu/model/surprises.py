"""Warnings on a batch unlike the training rows, as after a change of units or a bad join."""

import math
from collections.abc import Iterator

from anova_gpu.backends import Array, home_of
from anova_gpu.boundary.warning import warn
from anova_gpu.features.columns import CATEGORY, DATE, Ranges
from anova_gpu.features.encoder import VALUE, Feature
from anova_gpu.model.fitted import NEGATIVE_CURE, Model

# A few such rows are to be expected, and their intervals say so.
_MANY_ROWS, _MANY_SHARE = 5, 1 / 3
_FAR = 0.5  # of a column's range, beyond its end


def warn_of_surprises(model: Model, codes: list[Array], ranges: Ranges, warned: set[str]) -> None:
    """Look at the columns in use. `warned` has the messages of the batch's earlier blocks."""
    if len(codes[0]) < _MANY_ROWS:
        return
    for message in _surprises(model, codes, ranges):
        _warn_once(message, warned)


def warn_of_negatives(model: Model, predictions: Array, warned: set[str]) -> None:
    if model.negative_share is not None and bool((predictions < model.least_plausible).any()):
        _warn_once(f"some predictions are negative, {NEGATIVE_CURE}", warned)


def _warn_once(message: str, warned: set[str]) -> None:
    if message not in warned:
        warned.add(message)
        warn(message)


def _surprises(model: Model, codes: list[Array], ranges: Ranges) -> Iterator[str]:
    variables = [model.encoder.variables[index] for index in model.variables_in_use]
    with_curves = {variable.column for variable in variables if variable.part == VALUE}
    for column in sorted({variable.column for variable in variables}):
        feature, values = model.encoder.features[column], codes[column]
        has_new_gaps = ranges.have_gaps[column] and not feature.knows_missing
        low, high = _near_range(feature) if column in with_curves else (-math.inf, math.inf)
        has_far_rows = ranges.lows[column] < low or ranges.highs[column] > high
        home = home_of(values)
        with home.activate():
            is_empty = has_new_gaps and _are_many(home.xp.isnan(values))
            plain = feature.without_codes(values, home.xp) if has_far_rows else values
            is_far = has_far_rows and _are_many((plain < low) | (plain > high))
        if is_empty:
            yield (
                f"column {feature.name!r} is empty in many rows, which training never met, or "
                "only a few times; its effect is averaged there. Check the column's source"
            )
        if is_far:
            known = "" if feature.kind == DATE else f" of {feature.low:.4g} to {feature.high:.4g}"
            course = "go on straight" if column in model.predictors[0].tails else "stay flat"
            yield (
                f"column {feature.name!r} lies far outside its training range{known} in many "
                f"rows; its effect is taken to {course} there. Check its unit and its source"
            )


def _near_range(feature: Feature) -> tuple[float, float]:
    """Later dates are no surprise, and ordered labels have no range to leave."""
    if feature.kind == CATEGORY:
        return -math.inf, math.inf
    margin = _FAR * (feature.high - feature.low)
    return feature.low - margin, math.inf if feature.kind == DATE else feature.high + margin


def _are_many(is_odd: Array) -> bool:
    return int(is_odd.sum()) >= max(_MANY_ROWS, _MANY_SHARE * len(is_odd))
