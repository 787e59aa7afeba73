"""The searches of one model, one for each predictor of its loss, on the same rows and maps.

A search knows only weighted least squares. For any other loss, the team finds the predictors'
joint mode under the priors that the searches have learned, and hands each search the loss's
parabola there. Its evidence is then Laplace's approximation.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from anova_gpu.backends import Array, Backend
from anova_gpu.features.sample import Sample
from anova_gpu.features.survey import Survey
from anova_gpu.features.warps import Style
from anova_gpu.losses.families import Loss, dispersion_of
from anova_gpu.selection.limits import Limits
from anova_gpu.selection.search import Ground, Search, Snapshot, Working
from anova_gpu.solvers.lbfgs import lbfgs
from anova_gpu.solvers.shifted import cholesky_solve

FIRST_STYLE = Style(linearity=0.5, margin=0.1)
# A step towards the mode must promise this share of the sampling error: on the way, and at the end.
_ROUGH_MODE, _FINE_MODE, _MODE_STEPS = 0.01, 1e-3, 60
_SINGLE_PRECISION_WORK = 2e6  # rows times coefficients, beyond which float32 products repay
# Parabolas are made anew until the predictors move by less than this share of their sampling
# error, and the dispersion by less than this factor; but at most so often, as each takes a Gram
# matrix.
_SETTLED_SHARE, _SETTLED_FACTOR = 0.2, 1.3
_MOST_PARABOLAS, _PARABOLA_WORK = 4, 1e10  # the latter in rows times squared coefficients


class TeamSnapshot(NamedTuple):
    jumps: Mapping[int, tuple[float, ...]]
    spots: Mapping[int, tuple[float, ...]]
    style: Style
    dispersion: float
    searches: tuple[Snapshot, ...]


class Team:
    """Use with the backend active."""

    ground: Ground

    def __init__(
        self, sample: Sample, survey: Survey, limits: Limits, loss: Loss, backend: Backend,
        saved: TeamSnapshot | None = None, style: Style = FIRST_STYLE,
    ) -> None:  # fmt: skip
        """`loss` is that of all rows."""
        self.survey = replace(survey, jumps=saved.jumps, spots=saved.spots) if saved else survey
        self.style, self.loss, self._backend = saved.style if saved else style, loss, backend
        self.searches: list[Search] = []
        self.dispersion = saved.dispersion if saved else sample.dispersion or 1.0
        self._take(sample)
        if saved:
            self.searches = [Search(self.ground, limits, None, own) for own in saved.searches]
        else:
            start = backend.xp.zeros((loss.n_predictors, len(sample.y)))
            self.searches = [Search(self.ground, limits, own) for own in self._parabolas(start)]

    def snapshot(self) -> TeamSnapshot:
        searches = tuple(search.snapshot() for search in self.searches)
        survey = self.survey
        return TeamSnapshot(survey.jumps, survey.spots, self.style, self.dispersion, searches)

    def use(self, sample: Sample, budget: int) -> None:
        """Go on with these rows."""
        self.find_mode(_ROUGH_MODE)
        self._take(sample)
        workings: Sequence[Working | None] = [None]
        if not self.loss.is_quadratic:
            values = [search.values_at(self.ground.nodes) for search in self.searches]
            workings = self._parabolas(self._backend.xp.stack(values))
        for search, working in zip(self.searches, workings, strict=True):
            search.use(self.ground, budget, working)

    def choose_style(self, styles: Sequence[Style]) -> None:
        best, ground = [search.fit for search in self.searches], self.ground
        for style in styles:
            other = self._ground(ground.sample, style)
            trials = [search.fit_on(other) for search in self.searches]
            if sum(t.objective for t in trials) > sum(fit.objective for fit in best) + 1e-3:
                best, self.ground, self.style = trials, other, style
        if self.ground is not ground:
            for search, fit in zip(self.searches, best, strict=True):
                search.move_to(self.ground, fit)

    def marked_survey(self) -> Survey | None:
        """With the jumps and spots that the main effects have, if there are any."""
        jumps: dict[int, tuple[float, ...]] = {}
        spots: dict[int, tuple[float, ...]] = {}
        for search in self.searches:
            for column, steps in search.jumps().items():
                jumps[column] = tuple(sorted({*steps, *jumps.get(column, ())}))
            spots |= search.spots()
        return replace(self.survey, jumps=jumps, spots=spots) if jumps or spots else None

    def give_up(self) -> None:
        """Keep only the constants."""
        start = self._backend.xp.zeros((len(self.searches), len(self._y)))
        for search, working in zip(self.searches, self._parabolas(start), strict=True):
            search.give_up(working)

    def settle(self) -> None:
        """Bring the parabolas, the priors and the dispersion into agreement."""
        if self.loss.is_quadratic:
            return
        work = 0
        for _ in range(_MOST_PARABOLAS):
            before, values = self.dispersion, self.find_mode(_ROUGH_MODE)
            workings = self._parabolas(values)
            is_steady = abs(math.log(self.dispersion / before)) < math.log(_SETTLED_FACTOR)
            if is_steady and self._move(values) < _SETTLED_SHARE * self.freedom:
                self.dispersion = before
                return
            for search, working in zip(self.searches, workings, strict=True):
                search.aim(working)
            work += len(self._y) * max(len(own.fit.core.gram) for own in self.searches) ** 2
            if work > _PARABOLA_WORK:
                return

    def find_mode(self, tolerance: float = _FINE_MODE) -> Array:
        """Give each search the coefficients of the joint mode; return the predictors there.

        Least squares is at its mode already.
        """
        backend, xp = self._backend, self._backend.xp
        fits = [search.fit for search in self.searches]
        if self.loss.is_quadratic:
            return None
        ends = np.cumsum([0, *(len(fit.posterior.z) for fit in fits)]).tolist()
        places = [slice(*own) for own in pairwise(ends)]
        scale = backend.asarray(np.concatenate([fit.posterior.scale for fit in fits]))
        noises = backend.asarray(
            np.repeat([math.exp(fit.posterior.log_noise) for fit in fits], np.diff(ends))
        )
        factors = [fit.posterior.factor.astype(float) for fit in fits]
        is_large = len(self._y) * ends[-1] > _SINGLE_PRECISION_WORK
        precision = np.float32 if is_large and all(s.is_noisy for s in self.searches) else float
        nodes = self.ground.nodes.astype(precision)
        engines = [fit.core.engine_at(nodes) for fit in fits]
        y, weights = (own.astype(precision) for own in (self._y, self._weights / self.dispersion))

        def predictors(z: Array) -> Array:
            both = zip(engines, places, strict=True)
            return xp.concatenate([engine.forward((z * scale)[None, at]) for engine, at in both])

        def evaluate(z: Array) -> tuple[float, Array]:
            slopes = self._own_loss.slopes(y, predictors(z), xp)
            sums = [
                engine.pull_back(None, slopes.pulls[k : k + 1], weights)[0]
                for k, engine in enumerate(engines)
            ]
            value = (weights * slopes.values).sum(dtype=np.float64) + (z * z / noises).sum() / 2
            return float(value), z / noises - scale * xp.concatenate(sums)

        def precondition(gradient: Array) -> Array:
            both = zip(factors, places, strict=True)
            parts = [cholesky_solve(factor, gradient[None, at], backend)[0] for factor, at in both]
            return noises * xp.concatenate(parts)

        start = backend.asarray(np.concatenate([fit.posterior.z for fit in fits]))
        z, _ = lbfgs(evaluate, start, precondition, tolerance * self.freedom, _MODE_STEPS)
        for search, at in zip(self.searches, places, strict=True):
            search.adopt(backend.to_host(z[at]))
        return predictors(z).astype(float)

    @property
    def freedom(self) -> float:
        return sum(1 + sum(search.fit.freedom.values()) for search in self.searches)

    def _move(self, values: Array) -> float:
        """The squared distance from where the parabolas were made, in noise variances."""
        pairs = zip(self.searches, values, strict=True)
        return sum(search.distance_from_anchor(own) for search, own in pairs)

    def _parabolas(self, values: Array) -> Sequence[Working | None]:
        backend, loss, sample = self._backend, self._own_loss, self.ground.sample
        if loss.is_quadratic and not sample.dispersion:
            return [None]
        slopes = loss.slopes(self._y, values, backend.xp)
        if loss.has_dispersion and not sample.dispersion:
            pulls, curvatures = (backend.to_host(own[0]) * sample.weights for own in slopes[1:])
            self.dispersion = dispersion_of(pulls, curvatures, sample.repeats, self.freedom)
        residuals, curvatures = loss.parabola(slopes.pulls, slopes.curvatures, backend.xp)
        weights = self._weights * curvatures
        usual = backend.to_host(weights.sum(axis=1)) / sample.weights.sum()
        return [
            Working(values[k], residuals[k], weights[k] / own, own, math.log(self.dispersion / own))
            for k, own in enumerate(usual.tolist())
        ]

    def _take(self, sample: Sample) -> None:
        self.ground = self._ground(sample, self.style)
        self._own_loss = self.loss.within(sample.y, sample.weights)[0]
        self._y, self._weights = map(self._backend.asarray, (sample.y, sample.weights))

    def _ground(self, sample: Sample, style: Style) -> Ground:
        encoder = self.survey.encoder(style)
        return Ground(sample, encoder, encoder.nodes(encoder.codes(sample.table), self._backend))
