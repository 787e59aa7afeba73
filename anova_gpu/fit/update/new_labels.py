"""Gives labels that a model has not met a level in their column's main effect."""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from anova_gpu.backends import CPU
from anova_gpu.features.columns import CATEGORY
from anova_gpu.features.counting import count_labels
from anova_gpu.features.encoder import LABEL, LABEL_OFFSET, Encoder, Feature, Variable
from anova_gpu.features.labels import MAX_LABELS, UNSEEN
from anova_gpu.features.scan import Scan
from anova_gpu.model.centring import Series, factor_terms
from anova_gpu.model.fitted import Model
from anova_gpu.model.predictor import Predictor
from anova_gpu.model.quantities import evaluate_codes
from anova_gpu.series.terms import Term, Terms, unchecked_terms

_LEAST_SPREAD = 0.1  # of the model's error: a new label may differ, though the known ones do not


def with_new_labels(model: Model, scan: Scan) -> Model:
    """A new level starts from what the model predicts for its rows now, as unsure as any label."""
    for column in sorted({term[0] for term in model.strengths if len(term) == 1}):
        feature = model.encoder.features[column]
        if feature.kind == CATEGORY and (labels := _new_labels(feature, scan, column)):
            model = _start_levels(model, _extended(model, column, labels), scan, column)
    return model


def _new_labels(feature: Feature, scan: Scan, column: int) -> tuple[str, ...]:
    """Where rare labels share a level, a label must repeat to get its own, as in a fit."""
    given = scan.table.columns[column].as_kind(CATEGORY, feature.name)
    counts = Counter(scan.label_counts.get(feature.name) or count_labels(given, None))
    common = [label for label, count in counts.most_common() if count > feature.knows_unseen]
    pairs = zip(common, feature.codes_of(tuple(common)), strict=True)
    new = tuple(label for label, code in pairs if code == UNSEEN)
    return new[: max(MAX_LABELS - len(feature.labels), 0)]


def _extended(model: Model, column: int, labels: tuple[str, ...]) -> Model:
    """Make room for the levels. Their coefficients are 0, and have the prior's spread."""
    old, first = model.encoder, model.predictors[0]
    features, feature = list(old.features), old.features[column]
    features[column] = replace(feature, labels=feature.labels + labels)
    variables, place = _with_levels(old.variables, column, len(feature.labels), len(labels))
    encoder = replace(old, features=tuple(features), variables=variables)
    is_inserted = len(variables) > len(old.variables)

    def renumber(term: Term) -> Term:
        return tuple(v + (is_inserted and v >= place) for v in term)

    widths = {renumber(term): own for term, own in first.function.terms.items()}
    n_levels = variables[place].frequencies
    terms = unchecked_terms(widths | {(place,): (n_levels + 1,)})
    places = _places(first.function.terms, terms, renumber)
    mean_terms = factor_terms(terms, variables)
    mean_places = _places(first.means.terms, mean_terms, renumber)
    means = Series(mean_terms, _spread_out(first.means.coefficients, mean_places, mean_terms))
    new = np.arange(terms.size)[terms.slice((place,))][-len(labels) :]

    def extend(predictor: Predictor) -> Predictor:
        uncertainty = predictor.uncertainty
        fringe = uncertainty.fringe if len(uncertainty.fringe) else np.zeros(len(places))
        fringe = _spread_out(fringe, places, terms)
        spread = math.hypot(*(own for term, own in predictor.spreads.items() if column in term))
        fringe[new] = max(spread, _LEAST_SPREAD * model.error_on_link) / uncertainty.scale[0]
        return replace(
            predictor,
            encoder=encoder,
            function=Series(terms, _spread_out(predictor.function.coefficients, places, terms)),
            means=means,
            uncertainty=replace(uncertainty, columns=places[uncertainty.columns], fringe=fringe),
            levels={renumber((v,))[0]: angles for v, angles in predictor.levels.items()},
        )

    noise_model = model.noise_model
    if curve := noise_model.curve:
        of_noise = unchecked_terms({renumber(term): own for term, own in curve.terms.items()})
        moved = _spread_out(curve.coefficients, _places(curve.terms, of_noise, renumber), of_noise)
        noise_model = replace(noise_model, curve=replace(curve, terms=of_noise, coefficients=moved))
    return replace(model, predictors=tuple(map(extend, model.predictors)), noise_model=noise_model)


def _with_levels(
    variables: tuple[Variable, ...], column: int, n_known: int, n_new: int
) -> tuple[tuple[Variable, ...], int]:
    """Give the variables, and the place of the one whose last levels are the new labels'.

    A column of contrasts has no room. There a new label lies where a rare one would, and differs
    from that by an indicator.
    """
    own = [v for v, variable in enumerate(variables) if variable.column == column]
    changed, codes = list(variables), tuple(map(float, range(n_known, n_known + n_new)))
    first = variables[own[0]]
    if first.part == LABEL:
        changed[own[0]] = replace(first, frequencies=n_known + n_new + LABEL_OFFSET)
        return tuple(changed), own[0]
    if not first.is_ordered:  # else it is a rank, and stays at its last
        positions = first.positions + first.positions[:1] * n_new
        changed[own[0]] = replace(first, knots=first.knots + codes, positions=positions)
    place = own[-1]
    if variables[place].has_point_values:
        codes = changed.pop(place).knots + codes
    else:
        place += 1
    changed.insert(place, Variable(column, LABEL, codes, (), len(codes), len(codes), False))
    return tuple(changed), place


def _places(old: Terms, new: Terms, renumber: Callable[[Term], Term]) -> np.ndarray:
    """Find where each old coefficient goes. Only terms of one variable have grown."""
    places = np.zeros(old.size, np.int64)
    for term in old:
        span = old.slice(term)
        places[span] = new.slice(renumber(term)).start + np.arange(span.stop - span.start)
    return places


def _spread_out(values: np.ndarray, places: np.ndarray, terms: Terms) -> np.ndarray:
    wider = np.zeros(terms.size)
    wider[places] = values
    return wider


def _start_levels(old: Model, new: Model, scan: Scan, column: int) -> Model:
    before, after = (
        evaluate_codes(own, "decisions", CPU, own.encoder.codes(scan.table)) for own in (old, new)
    )
    n_known, n_all = (len(own.encoder.features[column].labels) for own in (old, new))
    numbers = np.nan_to_num(new.encoder.codes(scan.table)[column]).astype(int) - n_known
    rows, variables = np.flatnonzero(numbers >= 0), new.encoder.variables
    place = max(v for v, own in enumerate(variables) if (own.column, own.part) == (column, LABEL))
    weights = np.bincount(numbers[rows], scan.weights[rows], n_all - n_known)
    differences = (before - after).reshape(len(scan), -1)[rows].T * scan.weights[rows]
    predictors = []
    for predictor, own in zip(new.predictors, differences, strict=True):
        terms, coefficients = predictor.function.terms, predictor.function.coefficients.copy()
        sums = np.bincount(numbers[rows], own, len(weights))
        coefficients[terms.slice((place,))][-len(weights) :] = sums / np.where(weights, weights, 1)
        predictors.append(replace(predictor, function=Series(terms, coefficients)))
    return replace(new, predictors=tuple(predictors))


def label_spreads(encoder: Encoder, terms: Terms, fringe: np.ndarray) -> Mapping[int, np.ndarray]:
    """Give `Uncertainty.label_spreads`, from the spreads of all coefficients outside the core."""
    found = {}
    for first, *others in terms:
        variable = encoder.variables[first]
        feature = encoder.features[variable.column]
        if others or variable.part != LABEL or feature.kind != CATEGORY:
            continue
        if (spreads := fringe[terms.slice((first,))]).any():
            found[variable.column] = spreads
            if variable.knots:
                found[variable.column] = np.zeros(len(feature.labels) + LABEL_OFFSET)
                levels = np.array(variable.knots[: len(spreads)], int) + LABEL_OFFSET
                found[variable.column][levels] = spreads
    return found
