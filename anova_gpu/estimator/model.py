"""A fitted model as plain host data: what is saved, pickled and sent to workers."""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from anova_gpu.backends import (
    Array,
    Backend,
    choose_backend,
    device_for,
    home_of,
    move,
    with_fallback,
)
from anova_gpu.estimator.averaging import Link, mean_responses
from anova_gpu.estimator.evaluation import Evaluator
from anova_gpu.estimator.importances import column_shares
from anova_gpu.estimator.predictor import Predictor
from anova_gpu.estimator.rows import PredictorAtRows
from anova_gpu.features.encoder import Encoder
from anova_gpu.features.exposure import checked_exposures
from anova_gpu.features.offsets import (
    Offset,
    checked_offsets,
    exposure_factors,
    require_one_predictor,
)
from anova_gpu.features.origin import Origin
from anova_gpu.losses.families import log_chances
from anova_gpu.series.bases import angle
from anova_gpu.series.shares import normalised
from anova_gpu.series.terms import Term
from anova_gpu.training.history import History
from anova_gpu.training.noise_model import NoiseModel
from anova_gpu.transform.nodes import Nodes

SMALL_TABLE = 500_000  # values; the host's own share of the work leaves a GPU nothing to gain
_LEAST_SIZE_CHANGE = 0.5  # rows; less is lost in rounding
_MOST_LOG_SPREAD = 10.0  # a mean that is so unsure is unknown, and its square must stay finite


class Exposure(NamedTuple):
    """Of a model whose predictions are rates."""

    column: str | None  # if the fit was given a name


class Size(NamedTuple):
    """Of the training table."""

    n_rows: int  # that have any weight
    n_effective: float  # the independent rows that they were taken to be worth


@dataclass
class Model:
    predictors: tuple[Predictor, ...]
    strengths: dict[Term, float]  # the roots of the variances that count, the largest first
    groups: tuple[Term, ...]  # of columns that stand in for one another
    power: float  # of the mean in the variance; unless it is 0, the link is the logarithm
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

    @property
    def encoder(self) -> Encoder:
        return self.predictors[0].encoder

    @property
    def adds_up(self) -> bool:
        """Whether the terms add up to the prediction itself, and not to its logarithm or odds."""
        return self.classes is None and not self.power

    @cached_property
    def spreads(self) -> dict[Term, float]:
        """Of the centred terms, over all predictors."""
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
        """The summed importance of each group, and of each other column alone; largest first."""
        members: dict[Term, list[int]] = {}
        for column in np.argsort(-self.importances, kind="stable").tolist():
            members.setdefault(self.group_of(column), []).append(column)
        sums = {tuple(own): float(self.importances[own].sum()) for own in members.values()}
        return dict(sorted(sums.items(), key=lambda item: -item[1]))

    def group_of(self, column: int) -> Term:
        return next((group for group in self.groups if column in group), (column,))

    @cached_property
    def variables_in_use(self) -> tuple[int, ...]:
        return self.predictors[0].function.terms.variables

    def evaluate(
        self, quantity: str, device: str, X: Any, first_row: int = 0, **given: Any
    ) -> Array:
        """A method of `_Rows` for a block of a table, as the kind of array that came in.

        An `offset` or `exposure` is as the user gave it for these rows.
        """
        if "exposure" in given:
            given["exposure"] = checked_exposures(given["exposure"], len(X), first_row)
        given["offset"] = self.offsets(given.get("offset"), len(X), first_row)

        def on(backend: Backend) -> Array:
            codes = self.encoder.read(X, first_row, True, backend)
            return move(self.evaluate_codes(quantity, backend, codes, **given), home_of(X))

        return with_fallback(device, backend_for(device, X), on)

    def evaluate_codes(
        self,
        quantity: str,
        backend: Backend,
        codes: list[Array],
        offset: np.ndarray | None = None,
        **given: Any,
    ) -> Array:
        with backend.activate():
            return getattr(_Rows(self, codes, backend, offset), quantity)(**given)

    def offsets(self, given: Any, n_rows: int, first_row: int) -> np.ndarray | None:
        if given is None:
            return None
        require_one_predictor(len(self.predictors))
        return checked_offsets(given, n_rows, first_row, is_logarithm=not self.adds_up)

    def verdict(self) -> list[str]:
        """How good the model is, and a warning if that is too little to explain anything."""
        if self.r_squared is None:
            return []
        if np.isnan(self.r_squared):
            return ["the target is constant, so no column has any importance"]
        measure = "R²" if self.adds_up else "share of the deviance explained"
        measure += " beyond the offset" if self.offset else ""
        lines = [f"{measure} on unseen rows, estimated: {round(self.r_squared, 3) + 0:.3f}"]
        if self.size and abs(self.size.n_effective - self.size.n_rows) >= _LEAST_SIZE_CHANGE:
            lines.append(
                f"the {self.size.n_rows:,} rows were taken to be worth "
                f"{self.size.n_effective:,.0f} independent rows"
            )
        if self.is_faint:
            lines.append("the model explains next to nothing, so its importances mean little")
        return lines

    def advice(self) -> list[str]:
        line = "a log link looks clearly better, as effects seem to multiply; try family='auto'"
        return [line] * self.suggests_log_link

    def link(self) -> str:
        """What the terms add up to."""
        if self.classes is None:
            return "the logarithm of the prediction" if self.power else "the prediction"
        if len(self.classes) == 2:
            return f"the log odds of {self.classes.tolist()[1]!r}"
        return "the log probability of each class less the mean of those, which is its score"


def backend_for(device: str, X: Any) -> Backend:
    """For a table in memory."""
    return choose_backend(device_for(device, X, math.prod(X.shape) < SMALL_TABLE), X)


class _Rows:
    """A model at some rows. Arrays have the rows first, and any classes last."""

    def __init__(
        self, model: Model, codes: list[Array], backend: Backend, offsets: np.ndarray | None
    ) -> None:
        self._model, self._codes, self._backend, self._xp = model, codes, backend, backend.xp
        self._offsets = None if offsets is None else backend.asarray(offsets)
        nodes = model.encoder.nodes(codes, backend, model.variables_in_use)
        unknown = model.encoder.unknown(codes)
        self._parts = [PredictorAtRows(own, codes, nodes, unknown) for own in model.predictors]
        if unknown and model.stand_ins is not None:
            link = Link(bool(model.power), model.offset.typical if model.offset else 0.0)
            averaged = mean_responses(
                model.predictors, link, model.stand_ins, codes, unknown, backend
            )
            for part, values in zip(self._parts, averaged.values, strict=True):
                part.take_values(averaged.rows, values)

    def decisions(self) -> Array:
        values = self._stacked([part.values() for part in self._parts])
        return values if self._offsets is None else values + self._offsets

    def contributions(self) -> Array:
        return self._then_offsets(self._stacked([part.contributions() for part in self._parts]))

    def shap_values(self) -> Array:
        return self._then_offsets(self._stacked([part.shap_values() for part in self._parts]))

    def log_probabilities(self) -> Array:
        values = self.decisions()
        return log_chances(values[None] if values.ndim == 1 else values.T, self._xp).T

    def probabilities(self) -> Array:
        return self._xp.exp(self.log_probabilities())

    def class_numbers(self) -> Array:
        logs = self.decisions()
        return (logs > 0 if logs.ndim == 1 else logs.argmax(axis=1)).astype(float)

    def predictions(self) -> Array:
        return self._xp.exp(self.decisions()) if self._model.power else self.decisions()

    def predictions_and_spreads(self) -> Array:
        xp, offsets, power = self._xp, self._offsets, self._model.power
        _, means, noises, doubts = self._moments.T
        if offsets is not None and power:
            factors = xp.exp(offsets)
            means, noises, doubts = (
                means * factors,
                noises * factors ** (power / 2),
                doubts * factors,
            )
        elif offsets is not None:
            means = means + offsets
        return xp.stack([means, xp.hypot(noises, doubts)], axis=1)

    def intervals(self, level: float, exposure: Array | float = 1.0) -> Array:
        """They are found as the model was fitted: see `without_offsets`."""
        xp, offsets, power = self._xp, self._offsets, self._model.power
        ends = partial(self._model.noise_model.interval, self._moments, power, level)
        placed = exposure if np.isscalar(exposure) else move(exposure, self._backend)
        if offsets is None:
            return ends(placed)
        if not power:
            return ends(placed) + offsets[:, None]
        scales = xp.exp((power - 1) * offsets)  # exactly 1 for counts, which stay whole
        return ends(placed * exposure_factors(offsets, power, xp)) * scales[:, None]

    def predictions_spreads_and_intervals(self, level: float) -> Array:
        return self._xp.concatenate([self.predictions_and_spreads(), self.intervals(level)], axis=1)

    @cached_property
    def _moments(self) -> Array:
        """As `NoiseModel.interval` takes them, without the offsets."""
        model, xp, values = self._model, self._xp, self._parts[0].values()
        factors = self._noise_factors(values)
        if not model.power:
            spreads = self._parts[0].spreads(factors)
            return xp.stack([values, values, spreads, xp.zeros_like(values)], axis=1)
        means, doubts = xp.exp(values), xp.minimum(self._parts[0].spreads(), _MOST_LOG_SPREAD)
        noises = model.noise_model.noise(means, model.power) * factors
        return xp.stack([values, means, noises, means * doubts], axis=1)

    def _then_offsets(self, parts: Array) -> Array:
        if self._offsets is None:
            return parts
        return self._xp.concatenate([parts, self._offsets[:, None]], axis=1)

    def _noise_factors(self, values: Array) -> Array:
        if (curve := self._model.noise_model.curve) is None:
            return 1.0
        encoder, backend, xp = self._model.encoder, self._backend, self._xp
        used = [v for v in curve.terms.variables if v < len(encoder.variables)]
        nodes = encoder.nodes(self._codes, backend, used)
        if curve.variable:
            own = angle("cos", curve.variable.position(values, backend), xp)
            nodes = Nodes(backend, xp.concatenate([nodes.angles, own[None]]), (*nodes.bases, "cos"))
        logs = Evaluator(curve.terms, curve.coefficients[None], nodes.bases)(nodes)[0]
        return xp.exp(xp.clip(logs, *curve.bounds))

    def _stacked(self, by_predictor: list[Array]) -> Array:
        return by_predictor[0] if len(by_predictor) == 1 else self._xp.stack(by_predictor, axis=-1)
