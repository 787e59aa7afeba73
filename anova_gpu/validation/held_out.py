"""The losses of models on rows that they have not seen, and when two of those clearly differ."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from anova_gpu.backends import CPU, Array
from anova_gpu.bayes.design import Design
from anova_gpu.bayes.random_intercepts import GroupSums, Intercepts, Scatter, sum_by_group
from anova_gpu.families.family import Family, Range
from anova_gpu.features.encoder import VALUE, Encoder
from anova_gpu.features.extrapolation import fit_tails
from anova_gpu.features.groups import Membership
from anova_gpu.transform.nodes import Nodes
from anova_gpu.validation.split_plan import SplitPlan
from anova_gpu.validation.splitting import Fold
from anova_gpu.weighting.distinct import ranks

Predict = Callable[[Nodes], Array]
_TREND_ROWS = 128  # over which a trend is averaged


@dataclass(frozen=True)
class Validation:
    """The held-out rows of all folds, end to end. Values are (predictors, rows) on the host."""

    folds: Sequence[Fold]
    searches_whole: bool  # otherwise the model of the one fold is the one to keep
    family: Family
    plan: SplitPlan
    bounds: Callable[[Callable[[], np.ndarray]], Range]  # as `Family.predictor_bounds` gives them
    time_column: int | None = None
    extrapolates: bool = False  # a trend in time
    _nodes: dict[int, tuple[Encoder, Nodes]] = field(default_factory=dict, init=False)  # by fold

    def _joined(self, name: str) -> np.ndarray:
        return np.concatenate([getattr(fold.held, name) for fold in self.folds])

    @cached_property
    def y(self) -> np.ndarray:
        return self._joined("y")

    @cached_property
    def numbers(self) -> np.ndarray:
        return self._joined("numbers")

    @cached_property
    def weights(self) -> np.ndarray:
        return self.family.adapt_to_sample(self.y, self._joined("even_weights"))[1]

    @cached_property
    def clusters(self) -> np.ndarray | None:
        found = [fold.clusters for fold in self.folds if fold.clusters is not None]
        return ranks(np.concatenate(found)) if found else None

    def values(self, designs: Sequence[Design], predicts: Sequence[Predict]) -> np.ndarray:
        """Predict each fold's held-out rows by its model, within the bounds of predictions."""
        parts = []
        for number in range(len(self.folds)):
            design, predict = designs[number], predicts[number]
            values = _on_host(predict, self._nodes_of(number, design))
            values = values.clip(*self.bounds(partial(_on_host, predict, design.nodes)))
            parts.append(values + self._later_trend(self.folds[number], design, predict))
        return np.concatenate(parts, axis=1)

    def losses(self, values: np.ndarray) -> np.ndarray:
        return self.family.deviances(self.y, self._with_offsets(values))

    def mean_loss(self, values: np.ndarray) -> float:
        return float(np.average(self.losses(values), weights=self.weights))

    def relative_loss(self, values: np.ndarray | None) -> float | None:
        """Divide the mean loss by that of the constant."""
        if values is None:
            return None
        return self.mean_loss(values) / (self.mean_loss(np.zeros_like(values)) or math.inf)

    def is_worse(
        self, values: np.ndarray, rival: np.ndarray, scatter: Scatter, *, clearly: bool
    ) -> bool:
        """Give the verdict on a round: of a search, or of a fringe."""
        ours, theirs = (self._mixed_losses(both, scatter) for both in (values, rival))
        return self.excess_score(ours, theirs) > (self.plan.clear_score if clearly else 0)

    def standard_error(self, by_row: np.ndarray) -> float:
        """Estimate the standard error of the weighted mean of a number for each row."""
        shares = self.weights / self.weights.sum()
        deviations = shares * (by_row - shares @ by_row)
        if self.clusters is None:
            return math.sqrt(np.sum(deviations**2 / self._joined("repeats")))
        sums = np.bincount(self.clusters, deviations)
        return math.sqrt(np.sum(sums**2) * len(sums) / max(len(sums) - 1, 1))

    def excess_score(self, losses: np.ndarray, rival: np.ndarray) -> float:
        """Count by how many standard errors the losses exceed the rival's, in a paired test.

        An excess that lies mostly in one row scores about 1, however large. So where there is an
        excess, the losses' roots are tested too.
        """
        ours, theirs = np.maximum(losses, 0), np.maximum(rival, 0)
        score = self._score(ours - theirs)
        return max(score, self._score(np.sqrt(ours) - np.sqrt(theirs))) if score > 0 else score

    def _score(self, differences: np.ndarray) -> float:
        mean = np.average(differences, weights=self.weights)
        return float(mean / (self.standard_error(differences) + 1e-300))

    def _mixed_losses(self, values: np.ndarray, scatter: Scatter) -> np.ndarray:
        """Give the losses of the mixed model, in which each cluster gets an intercept at its price.

        So the level of a group or a later stretch is but one observation, and hides no other error.
        """
        if self.clusters is None:
            return self.losses(values)
        groups = Membership(self.clusters, int(self.clusters.max()) + 1)
        factor, shifts = self.family.marginal(scatter.group_variance)
        values = (values - shifts) / factor  # they were averaged over the intercept

        def sums_at(intercepts: Intercepts) -> GroupSums:
            shifted = self._with_offsets(values) + groups.spread(intercepts.means)
            return sum_by_group(self.family.derivatives(self.y, shifted, np), self.weights, groups)

        start = Intercepts.unknown(scatter.ratio, len(values), groups.n_groups)
        means = start.settle(self.family, 1.0, sums_at).means
        prices = np.sum(means**2, axis=0) / (2 * scatter.ratio) / groups.sums(self.weights[None])
        return self.losses(values + groups.spread(means)) + groups.spread(prices)[0]

    def _with_offsets(self, values: np.ndarray) -> np.ndarray:
        return values if self.folds[0].held.offsets is None else values + self._joined("offsets")

    def _later_trend(self, fold: Fold, design: Design, predict: Predict) -> np.ndarray | float:
        """Give what a trend in time adds to the held-out rows, if it goes on as it will in use."""
        column, (_, encoder, nodes) = self.time_column, design
        trends = [
            i for i, v in enumerate(encoder.variables) if (v.column, v.part) == (column, VALUE)
        ]
        if column is None or not (self.extrapolates and trends):
            return 0.0
        trend, feature = encoder.variables[trends[0]], encoder.features[column]
        earlier, later = (
            feature.without_codes(rows.table.columns[column].values, np)
            for rows in (fold.train, fold.held)
        )
        first, last = float(np.nanmin(earlier)), float(np.nanmax(earlier))
        if not first < last:
            return 0.0

        def mean_along(times: np.ndarray) -> np.ndarray:
            rows = np.arange(min(len(nodes), _TREND_ROWS))
            moved = nodes.take(np.tile(rows, len(times)))
            angles = math.pi * trend.position(times.repeat(len(rows)), CPU)
            moved.angles[trends[0]] = nodes.backend.asarray(angles)
            return _on_host(predict, moved).reshape(-1, len(times), len(rows)).mean(axis=2)

        by_predictor = fit_tails(earlier, first, last, mean_along)
        return np.array([tails.values(later, np) for tails in by_predictor])

    def _nodes_of(self, number: int, design: Design) -> Nodes:
        """Map a fold's held-out rows. A trend in time stays at its last value, as in use."""
        encoder, backend = design.encoder, design.nodes.backend
        if number in self._nodes and self._nodes[number][0] == encoder:
            self._nodes[number] = encoder, self._nodes[number][1].on(backend)
            return self._nodes[number][1]
        train, held, _ = self.folds[number]
        column = self.time_column
        codes = encoder.codes(held.table)
        nodes = encoder.nodes(codes, backend)
        if column is not None:
            codes[column] = np.minimum(codes[column], np.nanmax(train.table.columns[column].values))
            for index, variable in enumerate(encoder.variables):
                if variable.column == column and variable.part == VALUE:
                    nodes.angles[index] = encoder.nodes(codes, backend, [index]).angles[index]
        self._nodes[number] = encoder, nodes
        return nodes


def _on_host(predict: Predict, nodes: Nodes) -> np.ndarray:
    return nodes.backend.to_host(predict(nodes))
