"""The sensitivity indices of fitted models, under given laws or under that of some rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.stats import qmc

from anova_gpu.backends import CPU
from anova_gpu.boundary.arguments import listed
from anova_gpu.boundary.text import printable
from anova_gpu.boundary.warning import warn
from anova_gpu.estimator.centring import Series
from anova_gpu.estimator.draws import Draws, changes_at, draws_of, omitted_by
from anova_gpu.estimator.importances import basis_means, term_variances
from anova_gpu.estimator.model import Model
from anova_gpu.estimator.predictor import Predictor
from anova_gpu.estimator.rows import terms_at_rows
from anova_gpu.estimator.sampling import sampled_rows
from anova_gpu.features.columns import CATEGORY, NUMBER, Column, Table
from anova_gpu.features.dependence import ColumnWaves, column_waves, look_independent
from anova_gpu.features.encoder import Encoder
from anova_gpu.partitions.sources import Source
from anova_gpu.sensitivity.dependent import project
from anova_gpu.sensitivity.independent import shares, variance_sums
from anova_gpu.sensitivity.inputs import Inputs, quantiles
from anova_gpu.sensitivity.result import Indices, interval_of
from anova_gpu.transform.nodes import Nodes

_ROWS, _LEAST_ROWS = 20_000, 10  # a sample of so many stands for all
_POINTS, _POINT_VALUES, _DRAW_POINTS = 2**15, 2**23, 2**11  # of Sobol's sequence
_MOST_UNEXPLAINED = 0.3
_MOST_OUTSIDE = 0.2  # of a law's mass, beyond the training range; a few runs leave that much
_MOST_IDLE = 40  # columns outside the model that are followed, as they may stand in for others
_LOOKS_INDEPENDENT = "the rows show no dependence, so the inputs are taken as independent"
_IS_DEPENDENT = "the inputs depend on one another, so a first-order index may exceed the total"

Codes = list[np.ndarray]


def sampled_codes(encoder: Encoder, source: Source) -> Codes:
    """Of a random sample of the rows; those with the weight 0 are left out."""
    return sampled_rows(encoder, source, _ROWS).codes


def analyse(
    models: Sequence[Model],
    codes: Sequence[Codes | None],
    laws: list[Any] | None,
    inputs: Inputs,
    level: float,
    outputs: Sequence[str] | None,
) -> Indices:
    """Each model comes with its own codes of the same rows."""
    figures, unexplained, notes = [], [], dict[str, None]()
    for model, own_codes in zip(models, codes, strict=True):
        law = _Law(model, own_codes, laws)
        figures += [_figures(own, law, inputs, level) for own in model.predictors]
        if not model.spreads and model.is_faint:  # nothing was found, so nothing is known
            for own in figures[-len(model.predictors) :]:
                own[2] = 1
        missed = np.nan if model.r_squared is None else float(np.clip(1 - model.r_squared, 0, 1))
        unexplained += [missed] * len(model.predictors)
        notes[law.note] = None
        if not model.adds_up:
            notes[printable(f"the indices are those of {model.link()}")] = None
        if model.is_faint or (model.adds_up and missed > _MOST_UNEXPLAINED):
            which = f" of {outputs[len(figures) - 1]!r}" if outputs and len(models) > 1 else ""
            law.doubts.append(
                f"the surrogate{which} leaves {missed:.0%} unexplained, too much to trust the "
                "indices: they describe only the rest. Unless that is noise, add more runs"
            )
        for doubt in law.doubts:
            if (note := f"warning: {doubt}") not in notes:
                notes[note] = None
                warn(doubt)
    return Indices(
        inputs.names, np.array(figures), np.array(unexplained), level, outputs, list(notes)
    )


class _Law:
    """Of the inputs: `points` if they are independent, and `rows` unless it is given."""

    def __init__(self, model: Model, codes: Codes | None, laws: list[Any] | None) -> None:
        self._encoder, self.doubts = model.encoder, list[str]()
        in_terms = {column for term in model.spreads for column in term}
        self._used = sorted(in_terms, key=lambda column: -round(model.importances[column], 9))
        if codes is None and any(law is None for law in laws or [None]):
            raise ValueError("X is needed unless distributions has a law for every column; pass it")
        if codes is not None and laws is None and len(codes[0]) < _LEAST_ROWS:
            raise ValueError(
                f"X has {len(codes[0])} rows, too few for a law; pass {_LEAST_ROWS} or more"
            )
        self.rows = codes if laws is None else None
        self.waves = self._waves(model, self.rows) if self.rows else {}
        is_independent = not self.waves or look_independent(list(self.waves.values()))
        self.points: Nodes | None = None
        if is_independent:
            points = self._points(codes, laws or [None] * len(model.encoder.features))
            self.points = model.encoder.nodes(points, CPU, model.variables_in_use)
        self.note = _LOOKS_INDEPENDENT if is_independent else _IS_DEPENDENT
        if laws:
            self.note = "the inputs are independent, with the given distributions"

    def _waves(self, model: Model, codes: Codes) -> dict[int, ColumnWaves]:
        if not self._used:
            return {}
        features = self._encoder.features
        waves = [
            column_waves(own, f.kind == CATEGORY) for own, f in zip(codes, features, strict=True)
        ]
        idle = [column for column in range(len(codes)) if column not in self._used]
        if len(idle) > _MOST_IDLE:
            firsts = np.concatenate([waves[column].basis[:1] for column in self._used])
            idle.sort(key=lambda column: -np.abs(waves[column].basis[:2] @ firsts.T).max(initial=0))
        return {column: waves[column] for column in (*self._used, *idle[:_MOST_IDLE])}

    def _points(self, codes: Codes | None, laws: list[Any]) -> Codes:
        features, count = self._encoder.features, _POINTS
        while count > _DRAW_POINTS and count * len(features) > _POINT_VALUES:
            count //= 2
        chances = qmc.Sobol(max(1, len(self._used)), seed=0).random(count).T.clip(1e-12, 1 - 1e-12)
        columns, drawn = [Column(NUMBER, np.full(count, np.nan))] * len(features), {}
        for column, own in zip(self._used, chances, strict=False):
            if laws[column] is not None:
                columns[column] = Column(NUMBER, quantiles(laws[column], own))
            elif codes is not None:
                drawn[column] = np.sort(codes[column])[(own * len(codes[column])).astype(int)]
        points = self._encoder.codes(Table(None, columns))
        strays = [
            features[c].name
            for c in self._used
            if laws[c] is not None and np.mean(features[c].is_outside(points[c])) > _MOST_OUTSIDE
        ]
        if strays:
            self.doubts.append(
                f"the distributions of {listed(strays)} reach far beyond the training rows, where "
                "the surrogate knows nothing; check them, or add runs there"
            )
        return [drawn.get(column, own) for column, own in enumerate(points)]


def _figures(predictor: Predictor, law: _Law, inputs: Inputs, level: float) -> np.ndarray:
    """(estimate and two ends, kinds, inputs)."""
    rng = np.random.default_rng(0)
    draws = draws_of(predictor, rng)
    by_rows = np.zeros(1)
    if law.rows and any(predictor.spreads.values()):
        sums, by_rows, nodes = _over_rows(predictor, draws, law, inputs, rng)
        estimate = sums[..., :1]
    if law.points:
        estimate, sums, nodes = _over_points(predictor, draws, law.points, inputs)
    estimate = shares(estimate.clip(0) * any(predictor.spreads.values()))[..., 0].clip(0, 1)
    sums[..., 1:] += omitted_by(draws, nodes, estimate[1], rng)
    drawn = shares(sums)
    return np.array(
        [estimate, *interval_of(estimate, drawn[..., 0], drawn[..., 1:] + by_rows, level)]
    )


def _over_points(
    predictor: Predictor, draws: Draws, points: Nodes, inputs: Inputs
) -> tuple[np.ndarray, np.ndarray, Nodes]:
    """The predictor's sums on all points; and those of the whole batch on the first few."""
    terms, batch = draws.batch.terms, draws.batch.coefficients
    variables = predictor.encoder.variables
    means = basis_means(terms, variables, points, np.full(len(points), 1 / len(points)))

    def sums(some: np.ndarray, nodes: Nodes) -> np.ndarray:
        even = np.full(len(nodes), 1 / len(nodes))
        variances, _ = term_variances(Series(terms, some), means, variables, nodes, even)
        return variance_sums(variances, inputs, some.shape[1])

    return sums(batch[:, :1], points), sums(batch, points.take(np.arange(_DRAW_POINTS))), points


def _over_rows(
    predictor: Predictor, draws: Draws, law: _Law, inputs: Inputs, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, Nodes]:
    """The batch's sums, to first order; and how other samples of rows would move the indices."""
    assert law.rows is not None
    encoder, n_rows = predictor.encoder, len(law.rows[0])
    nodes = encoder.nodes(law.rows, CPU, predictor.function.terms.variables)
    terms = {u: own / draws.unit for u, own in terms_at_rows(predictor, law.rows).items()}
    contributions, functions, order_errors = project(terms, law.waves, inputs, rng)
    changes, sums = changes_at(draws, nodes), contributions.mean(axis=2, keepdims=True)
    whole = sums[2].sum() or 1.0
    influences = (contributions - sums / whole * contributions[2].sum(axis=0)) / whole
    if law.points:  # only each column's own law is then taken from the rows
        basis = np.concatenate([own.basis for own in law.waves.values()])
        influences = influences @ basis.T / np.sqrt(n_rows)
    by_rows = influences @ rng.standard_normal((influences.shape[2], len(changes))) / n_rows
    if not law.points:
        by_rows[2] += order_errors[:, None] / whole * rng.standard_normal(by_rows[2].shape)
    moved = sums + 2 * functions @ changes.T / n_rows
    return np.concatenate([sums, moved], axis=2), by_rows, nodes
