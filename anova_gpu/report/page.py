"""The sections of the report, and the words that explain them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from anova_gpu import __version__
from anova_gpu.boundary.text import plain_number
from anova_gpu.model.fitted import Model
from anova_gpu.model.sampling import SampledRows
from anova_gpu.model.sufficient_terms import few_terms_verdict
from anova_gpu.plots.effects import draw_main_effect
from anova_gpu.plots.pairs import draw_pair
from anova_gpu.plots.style import axes, predictor_number
from anova_gpu.report.along import draw_along
from anova_gpu.report.assessment import Quality, predictions
from anova_gpu.report.charts import charts
from anova_gpu.report.markup import (
    bullets,
    grid,
    heading,
    paragraph,
    picture,
    section,
    side_by_side,
    table,
)
from anova_gpu.report.slices import Slice, described, worst_slices
from anova_gpu.sensitivity.draws import importance_intervals
from anova_gpu.series.terms import Term

_LISTED, _LEADING_COLUMNS, _MOST_CURVES, _MOST_PAIRS = 15, 8, 200, 8
_INTERVAL_ROWS = 3_000
_LEAST_SHARE = 1e-3


@dataclass(frozen=True)
class Page:
    model: Model
    parameters: Mapping[str, Any]  # of its estimator
    target: str
    about: str
    rows: SampledRows  # they show where the data lie
    quality: Quality | None
    provenance: str  # of the rows that the quality is measured on
    notes: Sequence[str]

    def parts(self) -> Iterator[str]:
        yield heading(f"What drives {self.target}", 1)
        yield paragraph(self.about, is_quiet=True)
        yield bullets(line[0].upper() + line[1:] + "." for line in self._findings())
        if self.notes:
            yield heading("Notes and warnings about the data")
            yield bullets(self.notes)
        yield from self._quality()
        yield from self._ranking()
        yield from self._main_effects()
        yield from self._pairs()
        yield paragraph(f"Made by anova-gpu {__version__}.", is_quiet=True)

    def _findings(self) -> Iterator[str]:
        model = self.model
        used = {column for term in model.shares for column in term}
        yield (
            f"the model has {len(model.shares):,} terms, each a function of one column or a few, "
            f"and uses {len(used):,} of the {len(model.encoder.features):,} columns"
        )
        factors = ", so each is shown as a factor: ×1.2 means 20 % more" if model.multiplies else ""
        addends = (
            "the terms, a constant and the offset" if model.offset else "the terms and a constant"
        )
        yield f"{addends} add up to {model.link()}{factors}"
        yield from model.verdict()[:1]
        if not model.adds_up and model.r_squared is not None:
            yield "the deviance is the loss that the fit minimises; a share of 1 would be perfect"
        yield from few_terms_verdict(model, self.parameters)
        yield from model.verdict()[1:]
        yield from model.advice()

    def _quality(self) -> Iterator[str]:
        yield heading("Fit quality")
        yield paragraph(self.provenance)
        if (quality := self.quality) is None:
            return
        drawn = charts(self.model, quality, self._measure)
        pictures = (picture(draw, about) for about, draw in drawn.items())
        yield grid([table((), list(quality.metrics.figures.items())), *pictures])
        if self.model.noise_model.is_whole and np.median(quality.rows.y) == 0:
            yield paragraph("An interval of a few whole counts must cover more than it promises.")
        yield heading("Where the model does worst")
        if not (slices := worst_slices(self.model, quality)):
            yield paragraph("No slice of these rows is clearly worse than the rest.")
            return
        yield paragraph(
            f"Slices of those rows, by their mean {quality.metrics.loss_name} over that of all. "
            "Where the actual and the predicted figure agree, a slice is noisy; where they differ, "
            "the model is off."
        )
        names = "actual mean", "predicted mean"
        if (classes := self.model.classes) is not None:
            names = "actual accuracy", "predicted accuracy"
            if len(classes) == 2:
                names = f"actual share of {classes[1]}", "predicted share"
        header = "slice", "rows", quality.metrics.loss_name, *names
        yield table(header, [self._slice_cells(quality, own) for own in slices])

    def _slice_cells(self, quality: Quality, own: Slice) -> list[str]:
        actual, predicted = quality.rows.y[own.rows], quality.predicted[own.rows]
        if predicted.ndim == 2 and predicted.shape[1] == 2:
            predicted = predicted[:, 1]
        elif predicted.ndim == 2:
            actual, predicted = actual == predicted.argmax(axis=1), predicted.max(axis=1)
        means = np.average([actual, predicted], 1, quality.rows.weights[own.rows])
        texts = map(plain_number if self.model.classes is None else "{:.1%}".format, means)
        return [described(self.model, own), f"{len(own.rows):,}", f"×{own.loss_ratio:.1f}", *texts]

    def _ranking(self) -> Iterator[str]:
        model = self.model
        yield heading("Ranking and terms")
        yield paragraph(
            "A term's importance is its share of the variance of all terms over the training rows. "
            "A column gets an equal part of each term that it is in. These figures describe the "
            "model, not causes."
            + " Columns joined by + stand in for one another, and count as one."
            * bool(model.groups)
        )
        codes = self.rows.take(slice(_INTERVAL_ROWS)).codes
        ends = zip(*importance_intervals(model, codes, _LISTED, 0.9), strict=True)
        intervals = [f"{100 * low:.1f} to {high:.1%}" for low, high in ends]
        used = {group: share for group, share in model.ranking().items() if share > 0}
        columns = self._shares("column", " + ", used, intervals)
        yield side_by_side([columns, self._shares("term", " & ", model.shares)])

    def _shares(
        self, title: str, joint: str, shares: dict[Term, float], intervals: Sequence[str] = ()
    ) -> str:
        values, count = list(shares.values()), 1 if intervals else 0
        rows = [
            [self._name(term, joint), f"{share:.2%}", *intervals[number : number + 1]]
            for number, (term, share) in enumerate(list(shares.items())[:_LISTED])
        ]
        if rest := values[_LISTED:]:
            rows.append([f"{len(rest):,} more", f"{sum(rest):.2%}", *[""] * count])
        bars = [share / (values[0] or 1) for share in values[:_LISTED]]
        return table([title, "importance", *["90 % interval"] * count], rows, bars)

    def _main_effects(self) -> Iterator[str]:
        model = self.model
        ranked = np.argsort(-model.importances, kind="stable").tolist()
        columns = [column for column in ranked if (column,) in model.shares]
        yield heading("Main effects")
        if not columns:
            yield paragraph("No column has an effect.")
            return
        beside = "the mean prediction" + (" and the actual mean" if self.quality else "")
        yield paragraph(
            "The first picture of each column is the model's own curve: what the column adds, with "
            f"all else equal. The second shows {beside} of the rows that have each value. Their "
            "other columns differ too, so the two shapes need not agree. Bands and bars are 90 % "
            "intervals, and ticks mark rows. Special codes and missing values stand apart, beyond "
            "a dotted line."
        )
        if len(model.predictors) > 1:
            yield paragraph(
                "A higher score makes a class likelier. The three classes that a column moves the "
                "most have bands, and are those of the second picture."
            )
        for column in columns[:_LEADING_COLUMNS]:
            pictures = grid([self._curve(column), self._along(column)])
            yield section(self._name((column,)), self._remark(column), pictures)
        if others := columns[_LEADING_COLUMNS:_MOST_CURVES]:
            yield heading("The other main effects")
            yield paragraph("These are the model's own curves too. Mind their smaller scales.")
            yield grid(section(self._name((c,)), self._remark(c), self._curve(c)) for c in others)
        if rest := columns[_MOST_CURVES:]:
            yield paragraph(f"anova_gpu.plots.main_effect draws the {len(rest):,} faintest ones.")

    def _remark(self, column: int) -> str:
        model = self.model
        remark = f"importance {model.importances[column]:.1%}"
        if (shared := model.importances[column] - model.shares[column,]) >= _LEAST_SHARE:
            remark += f", of which {shared:.1%} in interactions"
        if others := tuple(c for c in model.group_of(column) if c != column):
            return f"{remark}; it shares its effect with {self._name(others, ', ')}"
        return remark

    def _curve(self, column: int) -> str:
        def draw(ax: Any) -> None:
            number = predictor_number(self.model, None)
            draw_main_effect(self.model, column, self.rows.codes, axes(ax), number, with_mean=False)

        return picture(draw, f"main effect of {self._name((column,))}", self._height)

    def _along(self, column: int) -> str:
        draw = partial(draw_along, self.model, *self._predicted_rows, self._measure, column)
        kind = "actual against predicted" if self.quality else "mean prediction"
        return picture(draw, f"{kind} along {self._name((column,))}", self._height)

    @property
    def _measure(self) -> str:
        return f"{self.target} per exposure" if self.model.exposure else self.target

    @property
    def _height(self) -> float:
        """Many classes need room for their legend."""
        return 3.0 if len(self.model.predictors) == 1 else 3.6

    @cached_property
    def _predicted_rows(self) -> tuple[SampledRows, np.ndarray]:
        if self.quality:
            return self.quality.rows, self.quality.predicted
        rows = self.rows._replace(y=np.full(len(self.rows.y), np.nan))
        return rows, predictions(self.model, rows)

    def _pairs(self) -> Iterator[str]:
        shares = self.model.shares
        pairs = [term for term in shares if len(term) == 2 and shares[term] >= _LEAST_SHARE]
        yield heading("Interactions")
        if not pairs:
            yield paragraph("No pair of columns has a notable interaction.")
            return
        yield paragraph(
            "What two columns add together, beyond their own curves. In a map, red means more than "
            "the two curves say and blue less; dots are rows, and the map fades to grey where "
            "there are none. If one column has few values, each gets a curve, which fades likewise."
        )
        yield grid(map(self._pair, pairs[:_MOST_PAIRS]))

    def _pair(self, term: Term) -> str:
        def draw(ax: Any) -> None:
            number = predictor_number(self.model, None)
            draw_pair(self.model, term, self.rows.codes, axes(ax), number)

        drawn = picture(draw, f"interaction of {self._name(term, ' and ')}", 3.5)
        return section(self._name(term), f"importance {self.model.shares[term]:.1%}", drawn)

    def _name(self, columns: Term, joint: str = " & ") -> str:
        return joint.join(self.model.encoder.features[column].name for column in columns)
