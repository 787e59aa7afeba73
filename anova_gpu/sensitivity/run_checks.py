"""What a model's training runs can say under given laws. All outputs share these findings."""

from collections.abc import Iterable

import numpy as np

from anova_gpu.boundary.arguments import listed
from anova_gpu.boundary.user_types import Distribution
from anova_gpu.features.columns import CATEGORY
from anova_gpu.features.dependence import column_waves, look_independent
from anova_gpu.features.labels import UNSEEN, number_of
from anova_gpu.model.fitted import Model
from anova_gpu.sensitivity import run_design
from anova_gpu.sensitivity.input_law import Runs
from anova_gpu.sensitivity.inputs import quantiles

_MANY_RUNS = 20_000  # assumed for an older model, which does not know its rows


def n_runs_of(model: Model, runs: Runs | None) -> float:
    counts = [known.n_effective for known in (model.size, runs) if known]
    return min(counts, default=_MANY_RUNS)


class RunChecks:
    """What the runs show of every column, whether the model uses it or not."""

    def __init__(
        self, model: Model, runs: Runs | None, laws: list[Distribution | None] | None
    ) -> None:
        self._model, self._runs = model, runs
        laws, n_runs = laws or [], n_runs_of(model, runs)
        self._singly = {
            column: run_design.judge_singly(
                law, self._values(column), n_runs, len(laws), has_runs=bool(runs)
            )
            for column, law in enumerate(laws)
            if law is not None
        }
        self._fixed = [
            column
            for column, codes in enumerate(runs.distinct if runs else ())
            if column not in self._singly and self._is_fixed(column, codes)
        ]
        self._jointly, self._are_independent = dict[int, int](), True
        if laws and runs:
            self._check_jointly(runs, laws)
        elif laws:  # the fit's own finding is all there is
            self._jointly = {
                column: run_design.DOUBTFUL for group in model.groups for column in group
            }

    @property
    def notes(self) -> list[str]:
        notes = []
        if unlike := self._names(
            c for c, finding in self._singly.items() if finding.grade == run_design.UNLIKE
        ):
            notes.append(f"the runs of {unlike} do not follow their distributions, but span them")
        if not (self._jointly or self._are_independent):
            notes.append("the runs depend on one another, but not so much as to hide an effect")
        return notes

    @property
    def doubts(self) -> list[str]:
        doubts = []
        if empty := {
            c: finding
            for c, finding in self._singly.items()
            if finding.grade >= run_design.DOUBTFUL
        }:
            share = max(finding.share for finding in empty.values())
            doubts.append(
                f"the distributions of {self._names(empty)} reach far beyond the training rows, or "
                f"between them: up to {share:.0%} lies where the surrogate knows nothing; check "
                "them, or add runs there"
            )
        if self._fixed:
            doubts.append(
                f"the runs do not vary {self._names(self._fixed)}, so an index of 0 says nothing "
                "of what a change would do; add runs at other values, or leave such inputs out"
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
        grades = [
            *((c, finding.grade) for c, finding in self._singly.items()),
            *self._jointly.items(),
        ]
        return sorted({column for column, grade in grades if grade == run_design.BLIND})

    def _check_jointly(self, runs: Runs, laws: list[Distribution | None]) -> None:
        rng, features = np.random.default_rng(0), self._model.encoder.features
        leading = np.argsort(-self._model.importances, kind="stable")[: run_design.PAIRED_COLUMNS]
        given = {
            column: runs.distinct[column][: run_design.PAIRED_ROWS] for column in leading.tolist()
        }
        draws = {
            column: codes
            if laws[column] is None
            else quantiles(laws[column], rng.random(len(codes)))
            for column, codes in given.items()
        }
        self._jointly = run_design.judge_jointly(given, draws)
        waves = [
            column_waves(codes, is_label=features[c].kind == CATEGORY) for c, codes in given.items()
        ]
        self._are_independent = look_independent(waves, [], waves[0].basis.shape[1])

    def _is_fixed(self, column: int, codes: np.ndarray) -> bool:
        """Whether the runs have one value. Rare labels share one code, though they differ."""
        feature = self._model.encoder.features[column]
        is_rare = feature.kind == CATEGORY and codes[0] == UNSEEN
        return bool(np.ptp(codes) == 0 and not is_rare)

    def _values(self, column: int) -> np.ndarray:
        """Give the runs' values as numbers. A label that is no number, or is rare, gives NaN."""
        feature, runs = self._model.encoder.features[column], self._runs
        if feature.kind != CATEGORY:
            return runs.codes[column] if runs else np.array([feature.low, feature.high])
        numbers = np.array([*map(number_of, feature.labels), None], float)
        return numbers[np.nan_to_num(runs.codes[column], nan=-1).astype(int)] if runs else numbers

    def _names(self, columns: Iterable[int]) -> str:
        return listed([self._model.encoder.names[column] for column in sorted(columns)])
