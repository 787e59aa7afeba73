"""The law of the inputs under which a model is analysed, and what the runs can say under it."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import qmc

from anova_gpu.backends import CPU
from anova_gpu.boundary.arguments import listed
from anova_gpu.estimator.model import Model
from anova_gpu.estimator.sampling import sampled_rows
from anova_gpu.features.columns import CATEGORY, NUMBER, Column, Table
from anova_gpu.features.dependence import ColumnWaves, column_waves, look_independent
from anova_gpu.features.encoder import Encoder, Feature
from anova_gpu.features.labels import number_of
from anova_gpu.partitions.sources import Source
from anova_gpu.sensitivity import design
from anova_gpu.sensitivity.beyond import spread_ratio
from anova_gpu.sensitivity.inputs import quantiles
from anova_gpu.series.shares import weighted_quantiles
from anova_gpu.transform.nodes import Nodes

_ROWS, _LEAST_ROWS = 20_000, 10  # a sample of so many stands for all
_COPIES = 8  # of a weighted row, on average
_POINTS, _POINT_VALUES, LEAST_POINTS = 2**15, 2**23, 2**11  # of Sobol's sequence
_MOST_IDLE = 40  # columns outside the model that are followed, as they may stand in for others
_LOOKS_INDEPENDENT = "the rows show no dependence, so the inputs are taken as independent"
_IS_DEPENDENT = "the inputs depend on one another, so a first-order index may exceed the total"

Codes = list[np.ndarray]


class Runs(NamedTuple):
    """A random sample of rows of equal weight."""

    codes: Codes
    n_effective: float
    distinct: Codes  # each row once, whatever its weight


def sampled_runs(encoder: Encoder, source: Source) -> Runs:
    """Weighted rows are repeated in proportion, and are worth what Kish's formula says."""
    rows = sampled_rows(encoder, source, _ROWS)
    if not len(rows.weights):
        raise ValueError("sample_weight is zero for all rows; give some a weight")
    if not np.ptp(rows.weights):
        return Runs(rows.codes, len(rows.weights), rows.codes)
    weights = rows.weights / rows.weights.max()
    copies = weighted_quantiles(weights, min(_COPIES * len(weights), 2 * _ROWS))
    shuffled = rows.take(np.random.default_rng(0).permutation(copies))
    return Runs(shuffled.codes, float(weights.sum() ** 2 / np.sum(weights**2)), rows.codes)


class InputLaw:
    """Of the inputs: `points` if they are independent, and `rows` unless it is given."""

    def __init__(self, model: Model, runs: Runs | None, laws: list[Any] | None) -> None:
        self._model, self._encoder, self._runs = model, model.encoder, runs
        self.laws = laws or [None] * len(model.encoder.features)
        in_terms = {column for term in model.spreads for column in term}
        self.used = sorted(in_terms, key=lambda column: -round(model.importances[column], 9))
        if runs is None and any(law is None for law in self.laws):
            raise ValueError("X is needed unless distributions has a law for every column; pass it")
        if runs is not None and laws is None and len(runs.codes[0]) < _LEAST_ROWS:
            raise ValueError(
                f"X has {len(runs.codes[0])} rows, too few for a law; pass {_LEAST_ROWS} or more"
            )
        self.rows = runs if laws is None else None
        self.points: Nodes | None = None
        if laws is not None or self._looks_independent:
            self.codes = self._drawn_codes()
            self.points = model.encoder.nodes(self.codes, CPU, model.variables_in_use)

    @property
    def notes(self) -> list[str]:
        if self.rows:
            return [_LOOKS_INDEPENDENT if self.points else _IS_DEPENDENT]
        notes = ["the inputs are independent, with the given distributions"]
        if unlike := self._names(
            c for c, own in self._singly.items() if own.grade == design.UNLIKE
        ):
            notes.append(f"the runs of {unlike} do not follow their distributions, but span them")
        if not (self._jointly or self._looks_independent):
            notes.append("the runs depend on one another, but not so much as to hide an effect")
        return notes

    @property
    def doubts(self) -> list[str]:
        doubts = []
        if empty := {c: own for c, own in self._singly.items() if own.grade >= design.DOUBTFUL}:
            doubts.append(
                f"the distributions of {self._names(empty)} reach far beyond the training rows, or "
                f"between them: up to {max(own.share for own in empty.values()):.0%} lies where "
                "the surrogate knows nothing; check them, or add runs there"
            )
        if self._jointly:
            doubts.append(
                f"the runs do not vary {self._names(self._jointly)} independently, as the "
                "distributions do, so their effects and interactions cannot be told apart; add "
                "runs that are drawn from the distributions"
            )
        return doubts

    @property
    def blind(self) -> list[int]:
        """The columns of whose effects nothing can be said."""
        grades = [*((c, own.grade) for c, own in self._singly.items()), *self._jointly.items()]
        return sorted({column for column, grade in grades if grade == design.BLIND})

    @property
    def n_runs(self) -> float:
        if self._model.size:
            return min(
                self._model.size.n_effective, self._runs.n_effective if self._runs else np.inf
            )
        return self._runs.n_effective if self._runs else _ROWS

    def spread_ratio(self, column: int) -> float:
        feature, law = self._encoder.features[column], self.laws[column]
        if law is None or feature.kind == CATEGORY or not feature.low < feature.high:
            return 1.0
        evenly = (feature.high - feature.low) ** 2 / 12
        variance = np.nanvar(self._runs.codes[column]) if self._runs else evenly
        return max(spread_ratio(law, float(variance), feature.low, feature.high), 1.0)

    @cached_property
    def waves(self) -> dict[int, ColumnWaves]:
        """By column, the most important first."""
        if self._runs is None or not self.used:
            return {}
        features, codes = self._encoder.features, self._runs.codes
        waves = [
            column_waves(own, f.kind == CATEGORY) for own, f in zip(codes, features, strict=True)
        ]
        idle = [column for column in range(len(codes)) if column not in self.used]
        if len(idle) > _MOST_IDLE:
            firsts = np.concatenate([waves[column].basis[:1] for column in self.used])
            idle.sort(key=lambda column: -np.abs(waves[column].basis[:2] @ firsts.T).max(initial=0))
        return {column: waves[column] for column in (*self.used, *idle[:_MOST_IDLE])}

    @cached_property
    def _looks_independent(self) -> bool:
        if self._runs is None or not self.waves:
            return True
        model, codes = self._model, self._runs.codes
        unit = max(model.strengths.values()) or 1.0
        nodes = model.encoder.nodes(codes, CPU, model.variables_in_use)
        effects = [model.predictors[-1].values((column,), nodes) / unit for column in self.used]
        return look_independent(list(self.waves.values()), effects, self._runs.n_effective)

    @cached_property
    def _singly(self) -> dict[int, design.Finding]:
        """For every column with a law, whether the model uses it or not."""
        return {
            column: design.judge_singly(law, self._values(column), self.n_runs, len(self.laws))
            for column, law in enumerate(self.laws)
            if law is not None
        }

    @cached_property
    def _jointly(self) -> dict[int, int]:
        if self.rows:
            return {}
        if self._runs is None:  # the fit's own finding is all there is
            return {column: design.DOUBTFUL for group in self._model.groups for column in group}
        rng, order = np.random.default_rng(0), dict.fromkeys([*self.used, *range(len(self.laws))])
        runs = {column: self._runs.distinct[column] for column in order}
        draws = {
            column: own
            if self.laws[column] is None
            else quantiles(self.laws[column], rng.random(len(own)))
            for column, own in runs.items()
        }
        return design.judge_jointly(runs, draws)

    def _values(self, column: int) -> np.ndarray:
        """Of the runs, as numbers."""
        feature = self._encoder.features[column]
        if feature.kind == CATEGORY:
            return _label_numbers(feature, self._runs.codes[column] if self._runs else None)
        return self._runs.codes[column] if self._runs else np.array([feature.low, feature.high])

    def _drawn_codes(self) -> Codes:
        features, count = self._encoder.features, _POINTS
        while count > LEAST_POINTS and count * len(features) > _POINT_VALUES:
            count //= 2
        chances = qmc.Sobol(max(1, len(self.used)), seed=0).random(count).T.clip(1e-12, 1 - 1e-12)
        columns, drawn = [Column(NUMBER, np.full(count, np.nan))] * len(features), {}
        for column, own in zip(self.used, chances, strict=False):
            if self.laws[column] is not None:
                columns[column] = Column(NUMBER, quantiles(self.laws[column], own))
            elif self._runs is not None:
                codes = self._runs.codes[column]
                drawn[column] = np.sort(codes)[(own * len(codes)).astype(int)]
        points = self._encoder.codes(Table(None, columns))
        return [drawn.get(column, own) for column, own in enumerate(points)]

    def _names(self, columns: Iterable[int]) -> str:
        return listed([self._encoder.names[column] for column in sorted(columns)])


def _label_numbers(feature: Feature, codes: np.ndarray | None) -> np.ndarray:
    """NaN for a label that is no number, or is rare."""
    numbers = np.array([*map(number_of, feature.labels), None], float)
    return numbers if codes is None else numbers[np.nan_to_num(codes, nan=-1).astype(int)]
