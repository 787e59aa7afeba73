"""A fitted model as plain host data: what is saved, pickled and sent to workers."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from anova_gpu.families.family import Family
from anova_gpu.features.encoder import Encoder
from anova_gpu.features.exposure import Exposure
from anova_gpu.features.offsets import (
    Offset,
    offsets_of_rows,
)
from anova_gpu.features.origin import Origin
from anova_gpu.model.evaluation import Evaluator
from anova_gpu.model.importances import column_shares
from anova_gpu.model.occupancy import Occupancy
from anova_gpu.model.predictor import Predictor
from anova_gpu.model.training import Training
from anova_gpu.series.shares import normalised
from anova_gpu.series.terms import Term
from anova_gpu.uncertainty.noise_model import NoiseModel
from anova_gpu.validation.history import CUT_SHORT, History
from anova_gpu.validation.quality import Doubt

_LEAST_SIZE_CHANGE = 0.5  # rows; less is lost in rounding
_NEARLY_ZERO = 0.01  # of the predictions' spread
_MOST_LISTED = 30  # columns with codes
NEGATIVE_CURE = "though the target never was; a log link, as with family='poisson', has none"


class Size(NamedTuple):
    """The size of the training table."""

    n_rows: int  # that have any weight
    n_effective: float  # the independent rows that they were taken to be worth
    weight_type: str | None = None  # "counts" or "relative", as any weights were read


@dataclass
class Model:
    """A fitted model: its predictors, their noise, and what is known of their quality."""

    predictors: tuple[Predictor, ...]
    strengths: dict[Term, float]  # the roots of the variances that count, the largest first
    groups: tuple[Term, ...]  # of columns that stand in for one another
    family: Family
    classes: np.ndarray | None
    noise_model: NoiseModel
    r_squared: float | None  # the share of the deviance explained on unseen rows; NaN if it is 0
    is_faint: bool
    origin: Origin | None = None
    exposure: Exposure | None = None
    size: Size | None = None
    stand_ins: np.ndarray | None = None  # (columns, draws): codes that represent the training rows
    history: History = ()
    link_error: float | None = None  # see `Outcome`
    suggests_log_link: bool = False
    offset: Offset | None = None
    doubt: Doubt | None = None  # of `r_squared`
    negative_share: float | None = None  # of the fitted values, if no target was negative
    training: Training | None = None  # older files and the paper's procedure have none
    occupancy: Occupancy | None = None  # older files have none
    signs: dict[int, int] | None = None  # of the monotone columns; older files do not tell
    group_column: tuple[int, str] | None = None  # its place among the fit's named columns, and name

    @property
    def encoder(self) -> Encoder:
        return self.predictors[0].encoder

    @property
    def adds_up(self) -> bool:
        """Whether the terms add up to the prediction itself, and not to its logarithm or odds."""
        return self.family.link.adds_up

    @property
    def multiplies(self) -> bool:
        """Whether each term is a factor of the prediction."""
        return self.family.link.multiplies

    @property
    def error_on_link(self) -> float:
        """The error on unseen rows, on the scale of the terms; 0 if an older file lacks it."""
        return self.link_error or self.predictors[0].uncertainty.noise

    @cached_property
    def least_plausible(self) -> float:
        """For a target that is never negative; a prediction above this is as good as 0."""
        return -_NEARLY_ZERO * float(np.hypot.reduce([0, *self.strengths.values()]))

    @cached_property
    def spreads(self) -> dict[Term, float]:
        """The standard deviations of the centred terms, over all predictors."""
        terms = self.predictors[0].spreads
        return {u: float(np.hypot.reduce([p.spreads[u] for p in self.predictors])) for u in terms}

    @cached_property
    def shares(self) -> dict[Term, float]:
        strengths = np.array(list(self.strengths.values()))
        shares = normalised((strengths / (strengths.max(initial=0) or 1)) ** 2)
        return dict(zip(self.strengths, shares.tolist(), strict=True))

    @cached_property
    def importances(self) -> np.ndarray:
        return column_shares(self.shares, self.groups, len(self.encoder.features))

    def ranking(self) -> dict[Term, float]:
        """Sum the importance of each group, and of each other column alone; largest first."""
        members: dict[Term, list[int]] = {}
        for column in np.argsort(-self.importances, kind="stable").tolist():
            members.setdefault(self.group_of(column), []).append(column)
        sums = {
            tuple(columns): float(self.importances[columns].sum()) for columns in members.values()
        }
        return dict(sorted(sums.items(), key=lambda item: -item[1]))

    def group_of(self, column: int) -> Term:
        return next((group for group in self.groups if column in group), (column,))

    @cached_property
    def variables_in_use(self) -> tuple[int, ...]:
        return self.predictors[0].function.terms.variables

    @property
    def columns_in_use(self) -> list[int]:
        return self.predictors[0].columns_in_use

    @cached_property
    def log_noise_factors(self) -> Evaluator:
        """The noise model's curve, which it must have."""
        curve = self.noise_model.curve
        assert curve is not None
        bases = (*self.encoder.bases, *["cos"] * bool(curve.variable))
        return Evaluator(curve.terms, curve.coefficients, bases, {})

    def offsets(self, given: Any, n_rows: int, first_row: int) -> np.ndarray | None:
        count = len(self.predictors)
        return offsets_of_rows(given, n_rows, first_row, count, is_logarithm=not self.adds_up)

    def verdict(self) -> list[str]:
        """Say how good the model is, and warn if that is too little to explain anything."""
        if self.r_squared is None:
            return []
        if np.isnan(self.r_squared):
            return ["the target is constant, so no column has any importance"]
        measure = "R²" if self.adds_up else "share of the deviance explained"
        measure += " beyond the offset" if self.offset else ""
        lines = [f"{measure} on unseen rows, estimated: {round(self.r_squared, 3) + 0:.3f}"]
        if self.doubt:
            lines[0] += f"; {self.doubt}"
        if self.size and self.size.weight_type:
            lines.append(f"the weights were read as {self.size.weight_type} (see weight_type)")
        if self.size and abs(self.size.n_effective - self.size.n_rows) >= _LEAST_SIZE_CHANGE:
            lines.append(
                f"the {self.size.n_rows:,} rows were taken to be worth "
                f"{self.size.n_effective:,.0f} independent rows"
            )
        lines += [f"the search was {s.step}" for s in self.history if s.step.startswith(CUT_SHORT)]
        if self.is_faint:
            lines.append("the model explains next to nothing, so its importances mean little")
        return lines

    def advice(self) -> list[str]:
        line = "a log link looks clearly better, as effects seem to multiply; try family='auto'"
        lines = [line] * self.suggests_log_link
        if self.negative_share:
            share = f"{100 * self.negative_share:.2g}%"
            lines.append(f"{share} of the predictions in training are negative, {NEGATIVE_CURE}")
        return lines

    def special_values(self) -> list[str]:
        """List the codes that have effects of their own."""
        columns = sorted({v.column for v in self.encoder.variables if v.has_codes})
        lines = [
            f"  {feature.name}: {', '.join(map(feature.code_text, feature.codes))}"
            for feature in (self.encoder.features[column] for column in columns[:_MOST_LISTED])
        ]
        if len(columns) > _MOST_LISTED:
            lines.append(f"  and more in {len(columns) - _MOST_LISTED} other columns")
        return ["special values, with effects of their own off the curve:", *lines] * bool(lines)

    def link(self) -> str:
        """Say what the terms add up to."""
        if self.classes is None:
            return "the logarithm of the prediction" if self.multiplies else "the prediction"
        if len(self.classes) == 2:
            return f"the log odds of {self.classes.tolist()[1]!r}"
        return "the log probability of each class less the mean of those, which is its score"
