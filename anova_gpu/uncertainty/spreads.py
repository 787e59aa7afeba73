"""How far a new observation may lie from its prediction."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from anova_gpu.backends import CPU, Array, Backend
from anova_gpu.features.columns import CATEGORY
from anova_gpu.features.encoder import LABEL_OFFSET, Encoder
from anova_gpu.features.labels import UNSEEN
from anova_gpu.validation.leave_one_out import UnseenErrors

INTERVAL_90 = 1.645  # standard deviations on each side
_DRIFT = math.sqrt(12)  # a straight line rises by so many of its spreads over its range
_LEAST_SPARE_ROWS = 3  # Student's quantile for fewer would make any interval useless
_CLEAR_EXCESS = 3  # standard errors by which vague rows must be noisier than the rest
_LEAST_PLAIN_ROWS = 10


@dataclass(frozen=True)
class Uncertainty:
    """How unsure a predictor is.

    The coefficients at `columns` have the covariance scale (L L^T)^-1 scale.
    """

    noise: float  # standard deviation
    columns: np.ndarray
    scale: np.ndarray
    lower_triangle: np.ndarray  # of L, row by row
    caution: float  # widens intervals for the uncertainty of the noise itself
    vagueness: np.ndarray  # by column: further noise where it has a gap or a rare label
    drift: float  # beyond a column's range: the spreads of its terms that one more range adds
    # By column, then by level: the spread of the effect of a label that lies outside the core.
    label_spreads: dict[int, np.ndarray] = field(default_factory=dict)
    # By coefficient, in the unit of the first `scale`: the spreads of those outside the core, taken
    # to be independent. It may be empty.
    fringe: np.ndarray = field(default_factory=lambda: np.zeros(0, np.float32))
    luck: float = 0.0  # the spread that a term may have by chance; it tells of no drift
    accuracy: float = 0.0  # the standard error that a row's whole spread may have, as a share of it

    def label_spread(self, column: int, codes: np.ndarray) -> np.ndarray:
        return _at_levels(self.label_spreads.get(column, np.zeros(0)), codes)

    def factor(self, backend: Backend) -> Array:
        factor = np.zeros((len(self.columns),) * 2)
        factor[np.tri(len(factor), dtype=bool)] = self.lower_triangle
        return backend.asarray(np.asfortranarray(factor))

    def spread(self, block: Array, factor: Array, backend: Backend) -> Array:
        """Compute the standard deviation of the coefficients' inner product with each column."""
        whitened = backend.solve_triangular(
            factor, block * backend.asarray(self.scale[:, None] / self.unit)
        )
        return backend.xp.sqrt((whitened**2).sum(axis=0)) * self.unit

    def draw_changes(self, size: int, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw (all coefficients, count): how far the true ones may lie from the fitted ones."""
        changes, normals = np.zeros((size, count)), rng.standard_normal((len(self.columns), count))
        solved = CPU.solve_triangular(self.factor(CPU), normals, adjoint=True)
        changes[self.columns] = self.scale[:, None] * solved
        outside = np.flatnonzero(self.fringe)
        spreads = self.fringe[outside, None].astype(float) * self.scale[0]
        changes[outside] += spreads * rng.standard_normal((len(outside), count))
        return changes

    @property
    def unit(self) -> float:
        """A size that keeps squares within range, whatever the target's scale."""
        return self.noise or 1.0


def add_noise(
    bare: Uncertainty, unseen: UnseenErrors, encoder: Encoder, unit: float, assumed: float
) -> tuple[Uncertainty, np.ndarray]:
    """Add the noise that a Gaussian fit's errors show, and tell which rows have no vague value.

    `unit` is that of the sample's targets, and `assumed` the noise variance behind `bare`.
    """
    from scipy import special

    weights, codes = unseen.sample.weights, encoder.codes(unseen.sample.table)
    vague = _vague_rows(encoder, codes, unseen.errors**2, weights)
    is_plain = ~np.any([weights < 0, *(rows for rows, _ in vague.values())], axis=0)
    if weights[is_plain].sum() < _LEAST_PLAIN_ROWS:
        vague, is_plain = {}, np.ones(len(weights), bool)
    squares = (unseen.errors * unseen.noise_shares) ** 2
    noise = np.average(squares[is_plain], weights=weights[is_plain])
    by_labels = sum(
        np.average((bare.label_spread(column, codes[column]) / (unit or 1)) ** 2, weights=weights)
        for column in bare.label_spreads
    )
    noise = max(noise - by_labels, noise / 2)  # each row gets its own share of that back
    vagueness = np.zeros(len(encoder.features))
    for column, (_, variance) in vague.items():
        vagueness[column] = unit * math.sqrt(max(variance - noise, 0))
    quantile = special.stdtrit(max(unseen.spare_rows, _LEAST_SPARE_ROWS), 0.95)
    widening = math.sqrt(np.average(squares, weights=weights) / assumed)
    uncertainty = replace(
        bare,
        noise=unit * math.sqrt(noise),
        scale=bare.scale * widening,
        fringe=bare.fringe / np.float32(widening or 1),
        caution=float(quantile / special.ndtri(0.95)),
        vagueness=vagueness,
    )
    return uncertainty, is_plain


def _vague_rows(
    encoder: Encoder, codes: list[np.ndarray], squares: np.ndarray, weights: np.ndarray
) -> dict[int, tuple[np.ndarray, float]]:
    """Find each column's gaps and rare labels if their errors are clearly larger, and how large."""
    overall, vague = np.average(squares, weights=weights), {}
    for column, column_codes in enumerate(codes):
        rows = is_vague(column_codes, encoder.features[column].kind)
        if (count := weights[rows].sum()) > 0 and not rows.all():
            of_vague, others = (np.average(squares[r], weights=weights[r]) for r in (rows, ~rows))
            if of_vague - others > _CLEAR_EXCESS * overall * math.sqrt(2 / count):
                vague[column] = rows, of_vague * (1 + 1 / max(count, 1))
    return vague


def link_uncertainty(
    encoder: Encoder,
    unit: float,
    columns: np.ndarray,
    scale: np.ndarray,
    factor: np.ndarray,
    label_variances: Mapping[int, np.ndarray],
) -> Uncertainty:
    """Describe the uncertainty of a predictor alone, with no noise."""
    # Single precision halves a model's size, and an error bar needs no more.
    triangle = factor[np.tri(len(factor), dtype=bool)].astype(np.float32)
    spreads = {column: unit * np.sqrt(variances) for column, variances in label_variances.items()}
    vagueness = np.zeros(len(encoder.features))
    return Uncertainty(0.0, columns, unit * scale, triangle, 1.0, vagueness, _DRIFT, spreads)


def _at_levels(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Look up each code's value; it is 0 beyond the last."""
    return np.append(values, 0)[
        np.nan_to_num(codes + LABEL_OFFSET).clip(0, len(values)).astype(int)
    ]


def is_vague(codes: np.ndarray, kind: str) -> np.ndarray:
    """Whether each code is a gap or a rare label, which may stand for many values."""
    return np.isnan(codes) | ((codes == UNSEEN) & (kind == CATEGORY))
