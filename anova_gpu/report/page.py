"""The sections of the report, and the words that explain them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from anova_gpu.model.effects import Effects, predictor_number
from anova_gpu.model.fitted import Model
from anova_gpu.model.sufficient_terms import few_terms_verdict
from anova_gpu.plots.effects import BANDED_CLASSES, draw_main_effect, leading_classes
from anova_gpu.plots.pairs import draw_pair
from anova_gpu.plots.scales import scale_of
from anova_gpu.plots.style import axes
from anova_gpu.report.along import covering, groups_along
from anova_gpu.report.markup import (
    grid,
    heading,
    paragraph,
    picture,
    section,
    side_by_side,
    table,
)
from anova_gpu.report.review import Review
from anova_gpu.report.subjects import ModelSubject
from anova_gpu.sensitivity.draws import importance_intervals
from anova_gpu.series.terms import Term

_LISTED, _LEADING_COLUMNS, _MOST_CURVES, _MOST_PAIRS = 15, 8, 200, 8
_INTERVAL_ROWS = 3_000
_LEAST_SHARE = 1e-3


@dataclass(frozen=True)
class Page(Review):
    subject: ModelSubject
    parameters: Mapping[str, Any]  # of its estimator

    @property
    def model(self) -> Model:
        return self.subject.model

    def parts(self) -> Iterator[str]:
        own = self._ranking(), self._main_effects(), self._pairs()
        return self._framed(f"What drives {self.target}", self._findings(), *own)

    def _findings(self) -> Iterator[str]:
        model = self.model
        used = model.columns_in_use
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
        model = self._effects.model
        ranked = np.argsort(-model.importances, kind="stable").tolist()
        columns = [column for column in ranked if (column,) in model.shares]
        yield heading("Main effects")
        if not columns:
            yield paragraph("No column has an effect.")
            return
        beside = "the mean prediction" + (" and the actual mean" if self.quality else "")
        yield paragraph(
            "The first picture of each column is the model's own curve: what the column adds, with "
            f"all else equal. The second shows {beside} of the rows that have each value, and grey "
            "bars for how many they are. Their other columns differ too, so the two shapes need "
            "not agree. Bands and lines are 90 % intervals, and ticks mark rows. Special codes and "
            "missing values stand apart, beyond a dotted line."
        )
        if self._effects.parts.cycles.keys() & set(columns):
            yield paragraph("A date's own curve is its trend. Each of its cycles is shown apart.")
        if len(model.predictors) > 1:
            yield paragraph(
                "A higher score makes a class likelier. The three classes that a column moves the "
                "most have bands, and are those of the second picture."
            )
        for column in columns[:_LEADING_COLUMNS]:
            yield section(self._name((column,)), self._remark(column), self._beside_rows(column))
        if others := columns[_LEADING_COLUMNS:_MOST_CURVES]:
            yield heading("The other main effects")
            yield paragraph("These are the model's own curves too. Mind their smaller scales.")
            yield grid(section(self._name((c,)), self._remark(c), self._curve(c)) for c in others)
        if rest := columns[_MOST_CURVES:]:
            yield paragraph(f"anova_gpu.plots.main_effect draws the {len(rest):,} faintest ones.")

    def _remark(self, column: int) -> str:
        model = self._effects.model
        remark = f"importance {model.importances[column]:.1%}"
        if (shared := model.importances[column] - model.shares[column,]) >= _LEAST_SHARE:
            remark += f", of which {shared:.1%} in interactions"
        if others := tuple(c for c in model.group_of(column) if c != column):
            return f"{remark}; it shares its effect with {self._name(others, ', ')}"
        return remark

    def _curve(self, column: int) -> str:
        def draw(ax: Any) -> None:
            number = predictor_number(self.model, None)
            draw_main_effect(self._effects, column, self._codes, axes(ax), number, with_mean=False)

        return picture(draw, f"main effect of {self._name((column,))}", self._height)

    def _beside_rows(self, column: int) -> str:
        # The command line draws the curve with training rows, and tests on others.
        codes = self._effects.parts.codes(self._along.rows.codes)[column]
        model = self._effects.model
        scale = covering(scale_of(model, column, 1, codes), codes)
        if not (groups := groups_along(scale, codes)):
            return grid([self._curve(column), paragraph("Too few of these rows share a value.")])
        leading = leading_classes(model, column, BANDED_CLASSES)
        draw = partial(self._along.draw, scale, codes, groups, leading)
        kind = "actual against predicted" if self.quality else "mean prediction"
        along = picture(draw, f"{kind} along {self._name((column,))}", self._height)
        return grid([self._curve(column), along]) + self._along.figures(groups)

    @property
    def _height(self) -> float:
        """Many classes need room for their legend."""
        return 3.0 if len(self.model.predictors) == 1 else 3.6

    @cached_property
    def _effects(self) -> Effects:
        return Effects.of(self.model)

    @cached_property
    def _codes(self) -> list[np.ndarray]:
        return self._effects.parts.codes(self.rows.codes)

    def _pairs(self) -> Iterator[str]:
        shares = self._effects.model.shares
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
            number = self._effects.predictor_of(term, None)
            draw_pair(self._effects, term, self._codes, axes(ax), number)

        drawn = picture(draw, f"interaction of {self._name(term, ' and ')}", 3.5)
        return section(
            self._name(term), f"importance {self._effects.model.shares[term]:.1%}", drawn
        )

    def _name(self, columns: Term, joint: str = " & ") -> str:
        return joint.join(self._effects.model.encoder.features[column].name for column in columns)
