"""The sums that a pass over the rows collects. Their size does not grow with the rows."""

import zlib
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from anova_gpu.backends import CPU
from anova_gpu.features.columns import CATEGORY
from anova_gpu.features.labels import UNSEEN
from anova_gpu.model.sampling import SampledRows, read_rows
from anova_gpu.partitions.collection import Chunk
from anova_gpu.report.subjects import Subject
from anova_gpu.transform.arrays import row_weights

_BUCKETS = 2**14  # labels that the model does not know are counted by their hash
_KEPT_TEXTS = 200  # the commonest of those, by column


class ColumnTally(NamedTuple):
    weights: np.ndarray  # by bin or label; gaps come last
    rows: np.ndarray  # likewise
    low: float = np.inf  # of the plain values
    high: float = -np.inf
    outside: float = 0.0  # the weight beyond the reference's range
    texts: tuple[tuple[str, float], ...] = ()  # of unknown labels, with their weights

    def join(self, other: "ColumnTally") -> "ColumnTally":
        texts = Counter(dict(self.texts)) + Counter(dict(other.texts))
        return ColumnTally(
            self.weights + other.weights,
            self.rows + other.rows,
            min(self.low, other.low),
            max(self.high, other.high),
            self.outside + other.outside,
            tuple(texts.most_common(_KEPT_TEXTS)),
        )


class Tally(NamedTuple):
    """Weighted sums."""

    sizes: np.ndarray  # the rows, their weight, and their squared weights
    columns: dict[int, ColumnTally]
    scores: np.ndarray  # (predictors,)
    score_bins: list[np.ndarray]  # by predictor
    parts: np.ndarray  # (columns and the offset, predictors), of the Shapley values
    outcomes: np.ndarray  # (3, responses): actual, expected, and the variance of the difference

    @property
    def weight(self) -> float:
        return float(self.sizes[1])

    @property
    def n_effective(self) -> float:
        return float(self.sizes[1] ** 2 / self.sizes[2])


def join_tallies(first: Tally | None, second: Tally | None) -> Tally | None:
    if first is None or second is None:
        return first or second
    return Tally(
        first.sizes + second.sizes,
        {column: tally.join(second.columns[column]) for column, tally in first.columns.items()},
        first.scores + second.scores,
        list(map(np.add, first.score_bins, second.score_bins)),
        first.parts + second.parts,
        first.outcomes + second.outcomes,
    )


@dataclass(frozen=True)
class Tallier:
    subject: Subject
    starts: dict[int, np.ndarray]  # of the bins of each column of numbers
    score_starts: list[np.ndarray]
    ranges: dict[int, tuple[float, float]]  # of the reference, once they are known

    def __call__(self, chunk: Chunk) -> Tally | None:
        """Give None if no row has any weight."""
        subject, rows = self.subject, read_rows(self.subject.encoder, chunk)
        if not len(rows.y):
            return None
        rows, weights = subject.with_checked_offsets(rows), rows.weights
        scores = subject.scores(rows)
        parts = np.tensordot(weights, subject.shap_values(rows), 1)
        of_offset = 0.0 if rows.offsets is None else weights @ rows.offsets
        columns = {column: self._numbers(column, rows) for column in self.starts}
        return Tally(
            np.array([len(weights), weights.sum(), weights @ weights]),
            columns | self._labels(chunk, rows),
            weights @ scores,
            [_sum_bins(*pair, weights) for pair in zip(self.score_starts, scores.T, strict=True)],
            np.vstack([parts, np.full(scores.shape[1], of_offset)]),
            self._outcomes(rows, scores),
        )

    def _numbers(self, column: int, rows: SampledRows) -> ColumnTally:
        codes, starts = rows.codes[column], self.starts[column]
        plain = self.subject.encoder.features[column].without_codes(codes, np)
        low, high = self.ranges.get(column, (-np.inf, np.inf))
        return ColumnTally(
            _sum_bins(starts, codes, rows.weights),
            np.zeros(0),
            float(np.fmin.reduce(plain, initial=np.inf)),
            float(np.fmax.reduce(plain, initial=-np.inf)),
            float(rows.weights[(plain < low) | (plain > high)].sum()),
        )

    def _labels(self, chunk: Chunk, rows: SampledRows) -> dict[int, ColumnTally]:
        encoder, found, table = self.subject.encoder, {}, None
        for column, feature in enumerate(encoder.features):
            if feature.kind != CATEGORY or np.isnan(feature.low):
                continue
            size, codes = len(feature.labels) + _BUCKETS + 1, rows.codes[column]
            places, texts = np.nan_to_num(codes, nan=size - 1).astype(int), Counter[str]()
            if len(unknown := np.flatnonzero(codes == UNSEEN)):
                table = table or encoder.table(chunk.X, chunk.origin_row)
                given = table.columns[column].as_kind(CATEGORY, feature.name)
                given = given.take(_weighted_rows(chunk)[unknown])
                buckets = np.array(list(map(bucket_of, given.labels)))
                numbers = given.values.astype(int)
                places[unknown] = len(feature.labels) + buckets[numbers]
                sums = np.bincount(numbers, rows.weights[unknown]).tolist()
                texts.update(dict(zip(given.labels, sums, strict=True)))
            found[column] = ColumnTally(
                np.bincount(places, rows.weights, size),
                np.bincount(places, minlength=size),
                texts=tuple(texts.most_common(_KEPT_TEXTS)),
            )
        return found

    def _outcomes(self, rows: SampledRows, scores: np.ndarray) -> np.ndarray:
        """They are NaN without a target. Two classes count as one response, the second."""
        expected, y = self.subject.responses(scores), rows.y[:, None]
        if self.subject.classes is None:
            actual, expected = y, (expected * rows.exposure)[:, None]
        else:
            numbers = np.arange(len(self.subject.classes))[-scores.shape[1] :]
            actual, expected = np.where(np.isnan(y), np.nan, y == numbers), expected[:, numbers]
        weights = rows.weights
        return np.array(
            [weights @ actual, weights @ expected, weights**2 @ (actual - expected) ** 2]
        )


def bucket_of(label: str) -> int:
    return zlib.crc32(label.encode(errors="replace")) % _BUCKETS


def _weighted_rows(chunk: Chunk) -> np.ndarray:
    weights = row_weights(chunk.weights, len(chunk.X), CPU, chunk.origin_row)
    return np.arange(len(chunk.X)) if weights is None else np.flatnonzero(weights)


def _sum_bins(starts: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    bins = np.where(np.isnan(values), len(starts) + 1, np.searchsorted(starts, values, "right"))
    return np.bincount(bins, weights, len(starts) + 2)
