"""The law of the inputs under which a model is analysed."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from anova_gpu.backends import CPU
from anova_gpu.boundary.user_types import Distribution
from anova_gpu.features.columns import CATEGORY, NUMBER, Column, Table
from anova_gpu.features.dependence import ColumnWaves, column_waves, look_independent
from anova_gpu.features.encoder import Encoder
from anova_gpu.model.fitted import Model
from anova_gpu.model.sampling import sample_rows
from anova_gpu.partitions.sources import Source
from anova_gpu.sensitivity.beyond import spread_ratio
from anova_gpu.sensitivity.inputs import INTEGRATION_ERROR, has_density, quantiles
from anova_gpu.sensitivity.integrals import LEAST_POINTS
from anova_gpu.series.shares import weighted_quantiles
from anova_gpu.transform.nodes import Nodes

_ROWS, _LEAST_ROWS = 20_000, 10  # a sample of so many stands for all
_COPIES = 8  # of a weighted row, on average
_POINTS, _POINT_VALUES = 2**14, 2**23  # of Sobol's sequence
_MOST_IDLE = 40  # columns outside the model that are followed, as they may stand in for others
_LOOKS_INDEPENDENT = "the rows show no dependence, so the inputs are taken as independent"
_IS_DEPENDENT = "the inputs depend on one another, so a first-order index may exceed the total"

Codes = list[np.ndarray]


class Runs(NamedTuple):
    """A random sample of rows of equal weight."""

    codes: Codes
    n_effective: float
    distinct: Codes  # each row once, whatever its weight


def sample_runs(encoder: Encoder, source: Source) -> Runs:
    """Draw rows of equal weight. Weighted ones are repeated, and are worth what Kish says."""
    rows = sample_rows(encoder, source, _ROWS)
    if not len(rows.weights):
        raise ValueError("sample_weight is zero for all rows; give some a weight")
    if not np.ptp(rows.weights):
        return Runs(rows.codes, len(rows.weights), rows.codes)
    weights = rows.weights / rows.weights.max()
    copies = weighted_quantiles(weights, min(_COPIES * len(weights), 2 * _ROWS))
    shuffled = rows.take(np.random.default_rng(0).permutation(copies))
    return Runs(shuffled.codes, float(weights.sum() ** 2 / np.sum(weights**2)), rows.codes)


class InputLaw:
    """The inputs' law: as `points` if they are independent, and as `rows` unless it is given."""

    def __init__(
        self, model: Model, runs: Runs | None, laws: list[Distribution | None] | None
    ) -> None:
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
            self.codes = self._draw_codes()
            self.points = model.encoder.nodes(self.codes, CPU, model.variables_in_use)

    @property
    def note(self) -> str:
        if self.rows is None:
            return "the inputs are independent, with the given distributions"
        return _LOOKS_INDEPENDENT if self.points else _IS_DEPENDENT

    @property
    def integration_error(self) -> float:
        """The error of a share. The points miss a value's chance by up to one in their number."""
        if self.points is None:
            return 0.0
        are_smooth = all(has_density(self.laws[column]) for column in self.used)
        return INTEGRATION_ERROR if are_smooth else 1 / len(self.points)

    def spread_ratio(self, column: int) -> float:
        feature, law = self._encoder.features[column], self.laws[column]
        if law is None or feature.kind == CATEGORY or not feature.low < feature.high:
            return 1.0
        evenly = (feature.high - feature.low) ** 2 / 12
        variance = np.nanvar(self._runs.codes[column]) if self._runs else evenly
        return max(spread_ratio(law, float(variance), feature.low, feature.high), 1.0)

    @cached_property
    def waves(self) -> dict[int, ColumnWaves]:
        """The runs' waves by column, the most important first."""
        if self._runs is None or not self.used:
            return {}
        features, codes = self._encoder.features, self._runs.codes
        waves = [
            column_waves(column, is_label=f.kind == CATEGORY)
            for column, f in zip(codes, features, strict=True)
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

    def _draw_codes(self) -> Codes:
        features, count = self._encoder.features, _POINTS
        while count > LEAST_POINTS and count * len(features) > _POINT_VALUES:
            count //= 2
        chances = qmc.Sobol(max(1, len(self.used)), seed=0).random(count).T
        chances = (np.floor(chances * count) + 0.5) / count  # so each column has the midpoint rule
        columns, drawn = [Column(NUMBER, np.full(count, np.nan))] * len(features), {}
        for column, column_chances in zip(self.used, chances, strict=False):
            if (law := self.laws[column]) is not None:
                columns[column] = Column(NUMBER, quantiles(law, column_chances))
            elif self._runs is not None:
                codes = self._runs.codes[column]
                drawn[column] = np.sort(codes)[(column_chances * len(codes)).astype(int)]
        points = self._encoder.codes(Table(None, columns))
        return [drawn.get(column, given) for column, given in enumerate(points)]
