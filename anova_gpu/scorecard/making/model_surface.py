"""A fitted model as the sum of terms that a scorecard is made from.

A date's cycles become inputs of their own, since bands of the date itself could not repeat.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from anova_gpu.backends import CPU
from anova_gpu.features.columns import CATEGORY, DATE, Column
from anova_gpu.features.cycles import CYCLES, TITLES, Cycle, cycle_name
from anova_gpu.features.encoder import CYCLE, STEP, VALUE, WEEKDAY, Encoder, Feature, Variable
from anova_gpu.features.labels import UNSEEN
from anova_gpu.model.fitted import Model
from anova_gpu.model.importances import centre_on
from anova_gpu.model.predictor import Predictor
from anova_gpu.model.quantities import evaluate_codes
from anova_gpu.model.sampling import SampledRows
from anova_gpu.scorecard.card_axes import Input
from anova_gpu.scorecard.contents import read_input, read_inputs
from anova_gpu.scorecard.making.surface import Curve, Surface, Unknown
from anova_gpu.series.shares import weighted_quantiles
from anova_gpu.series.terms import Term

_SURE_SHARE = 0.5  # of the weight of a classifier's rows, which all get alike
_UNKNOWN_ROWS = 32  # that show the model's average for a gap or a new label
_BATCH_VALUES = 2**22


def surface_of(model: Model, rows: SampledRows) -> Surface:
    """Describe the model as a sum of terms."""
    scores, signs = _scores(model, rows.codes), model.signs or {}
    information = information_at(model, rows, scores)
    if model.classes is not None:  # a row that the model is sure of costs much if that is wrong
        information += _SURE_SHARE * (rows.weights / rows.weights.mean() - information)
    inputs, encoder = _split_cycles(model.encoder)
    columns = [model.encoder.names.index(card_input.column) for card_input in inputs]
    codes = [rows.codes[column] for column in columns]
    nodes = encoder.nodes(codes, CPU, model.variables_in_use)
    predictors = [replace(predictor, encoder=encoder) for predictor in model.predictors]
    predictors = centre_on(predictors, nodes, information / information.sum())

    ranks = {term: rank for rank, term in enumerate(model.shares)}
    terms = sorted(predictors[0].parts, key=lambda u: ranks[tuple(sorted({columns[i] for i in u}))])
    curves = [
        _curve(card_input, encoder, index, codes[index], signs.get(columns[index], 0))
        for index, card_input in enumerate(inputs)
    ]
    inputs = [curve.input for curve in curves]
    unknown = list(_unknown_rows(model, inputs, terms, rows.codes, information))
    return Surface(
        curves, terms, partial(_effect, predictors, inputs), scores, information, unknown
    )


def information_at(model: Model, rows: SampledRows, scores: np.ndarray) -> np.ndarray:
    """Compute the loss's second derivative in each row's score, over its mean."""
    typical = model.offset.typical if model.offset else 0.0
    scores = scores + (typical if rows.offsets is None else rows.offsets[:, None])
    information = rows.weights * rows.exposure * model.family.relative_information(scores)
    information = information + np.finfo(float).tiny
    return information / information.mean()


def _scores(model: Model, codes: list[np.ndarray]) -> np.ndarray:
    return evaluate_codes(model, "decisions", CPU, codes).reshape(len(codes[0]), -1)


def _split_cycles(encoder: Encoder) -> tuple[list[Input], Encoder]:
    """List the inputs, and make an encoder with a column for each."""
    inputs, features, variables, names = list[Input](), [], [], set(encoder.names)
    for column, feature in enumerate(encoder.features):
        of_column = [variable for variable in encoder.variables if variable.column == column]
        has_trend = any(variable.part == VALUE for variable in of_column)
        needs_bands = has_trend or _has_free_codes(feature, of_column)
        name, first = feature.name, len(inputs)
        inputs.append(
            Input(
                name,
                name,
                feature.kind,
                feature.zone or "",
                rare_share=feature.rare_share,
                unit=feature.unit,
                ignores_padding=feature.kind == CATEGORY,
            )
        )
        for variable in of_column:
            index = first
            if variable.part in (CYCLE, WEEKDAY) and needs_bands:
                title, cycle = _named_cycle(variable, feature.kind)
                while (name := f"{feature.name} ({title})") in names:
                    title += "'"
                index = len(inputs)
                inputs.append(replace(inputs[first], name=name, cycle=cycle))
            elif variable.part == CYCLE:
                inputs[first] = replace(inputs[first], cycle=Cycle(variable.knots[0]))
            variables.append(replace(variable, column=index))
        features += [feature] * (len(inputs) - first)
    return inputs, Encoder(tuple(features), tuple(variables), encoder.is_named)


def _has_free_codes(feature: Feature, variables: Sequence[Variable]) -> bool:
    return bool(feature.unmet_codes) or any(variable.has_codes for variable in variables)


def _named_cycle(variable: Variable, kind: str) -> tuple[str, Cycle]:
    if name := cycle_name(variable, kind):
        return TITLES[name], CYCLES[name]
    return "cycle", Cycle(variable.knots[0])


def _curve(card_input: Input, encoder: Encoder, index: int, codes: np.ndarray, sign: int) -> Curve:
    feature = encoder.features[index]
    variables = [variable for variable in encoder.variables if variable.column == index]
    if card_input.kind == CATEGORY:
        return Curve(
            card_input, Column(CATEGORY, codes, feature.labels), sign=sign, order=feature.order
        )
    is_flag = card_input.kind != DATE and bool(np.isin(codes[~np.isnan(codes)], (0, 1)).all())
    rows = read_input(card_input, Column(card_input.kind, codes))
    jumps = [knot for variable in variables if variable.part == STEP for knot in variable.knots]
    if any(variable.part == WEEKDAY for variable in variables):
        jumps = list(map(float, range(1, 7)))
    special = () if card_input.cycle else tuple(sorted(feature.codes + feature.unmet_codes))
    points = set(encoder.point_values.get(index, ()))
    return Curve(
        replace(card_input, is_flag=is_flag),
        rows,
        jumps=tuple(jumps),
        codes=special,
        points=tuple(sorted(points - set(special))),
        sign=sign,
        are_codes_free=_has_free_codes(feature, variables),
    )


def _effect(
    predictors: Sequence[Predictor],
    inputs: Sequence[Input],
    term: Term,
    points: Sequence[np.ndarray],
) -> np.ndarray:
    """Evaluate a term. It is 0, its mean, at a value that training never met."""
    encoder, batches = predictors[0].encoder, []
    step = max(1, _BATCH_VALUES // len(encoder.variables))
    for start in range(0, len(points[0]), step):
        codes = [np.zeros(len(points[0][start : start + step]))] * len(inputs)
        for index, values in zip(term, points, strict=True):
            cycle = inputs[index].cycle or Cycle(np.inf)
            codes[index] = values[start : start + step] * cycle.unit + cycle.origin
        nodes = encoder.nodes(codes, CPU, predictors[0].parts[term].terms.variables)
        batches.append(np.column_stack([predictor.values(term, nodes) for predictor in predictors]))
        for is_unknown in encoder.unknown(codes).values():
            batches[-1][is_unknown] = 0
    return np.concatenate(batches)


def _unknown_rows(
    model: Model,
    inputs: list[Input],
    terms: Sequence[Term],
    codes: list[np.ndarray],
    information: np.ndarray,
) -> Iterator[Unknown]:
    encoder, rows = model.encoder, weighted_quantiles(information, _UNKNOWN_ROWS)
    mains = {inputs[term[0]].column: term[0] for term in terms if len(term) == 1}
    for name, index in mains.items():
        feature = encoder.features[column := encoder.names.index(name)]
        strange = [np.nan] * (not feature.knows_missing)
        strange += [UNSEEN] * (feature.kind == CATEGORY and not feature.knows_unseen)
        for code in strange:
            changed = [column_codes[rows] for column_codes in codes]
            changed[column] = np.full(len(rows), code)
            columns = read_inputs(inputs, encoder, changed)
            yield Unknown(index, columns, _scores(model, changed), rows)
