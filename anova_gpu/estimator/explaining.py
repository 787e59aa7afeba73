"""The methods by which a fitted regressor or classifier explains itself."""

from collections.abc import Mapping, Sequence
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from sklearn.utils.validation import check_is_fitted

from anova_gpu.backends import (
    Array,
    check_device,
)
from anova_gpu.boundary.arguments import chance, listed, whole_number
from anova_gpu.boundary.text import printable, ranked_table, unique_names
from anova_gpu.boundary.user_types import ColumnKey, Distributions, RowValues, TableInput
from anova_gpu.estimator.base import ANOVAEstimator
from anova_gpu.estimator.reason_codes import reasons_of
from anova_gpu.families.target import require_totals
from anova_gpu.features.frames import as_rows, is_frame
from anova_gpu.model.effect_table import Effect, tabulate_effect
from anova_gpu.model.effects import Effects
from anova_gpu.model.sampling import sample_rows
from anova_gpu.model.sufficient_terms import few_terms_verdict
from anova_gpu.partitions.sources import (
    column_names,
)
from anova_gpu.scorecard.card import Scorecard
from anova_gpu.scorecard.making.card_options import check_options, check_points
from anova_gpu.scorecard.making.tabulating import tabulate
from anova_gpu.scorecard.reasons import Reasons, check_choice, reasons_of_all
from anova_gpu.sensitivity.inputs import check_inputs, check_laws
from anova_gpu.sensitivity.result import Indices
from anova_gpu.series.shares import total_indices
from anova_gpu.series.terms import Term

_SHARE_ROWS = 100_000


class ExplainingEstimator(ANOVAEstimator):
    def contributions(self, X: TableInput, offset: RowValues | None = None) -> Any:
        """What each term adds to each row's prediction.

        With `intercept_` and any offset they sum to `predict`, to its logarithm under a log link,
        or to a classifier's `decision_function`.

        Args:
            X: Rows with the columns that the model uses.
            offset: If it is passed here, it comes back as the last column.

        Returns:
            (rows, terms), in the order of `term_importances_`. A data frame gives a data frame,
            with names such as "age & bmi". Three or more classes give (rows, terms, classes).

        Examples:
            >>> model.contributions(X).shape == (len(X), len(model.term_importances_))
            True
        """
        check_is_fitted(self)
        names = list(map(self._label, self._model.spreads))
        return self._explain("contributions", X, names, offset)

    def shap_values(self, X: TableInput, offset: RowValues | None = None) -> Any:
        """Exact Shapley values: each term's contribution, split equally among its columns.

        Args:
            X: Rows with the columns that the model uses.
            offset: If it is passed here, it comes back as the last column.

        Returns:
            (rows, columns), which add up as `contributions` do. A data frame gives a data frame.
            Three or more classes give (rows, columns, classes).

        Examples:
            >>> model.shap_values(X).shape
            (500, 10)
        """
        check_is_fitted(self)
        return self._explain("shap_values", X, self._model.encoder.names, offset)

    def gradient(self, X: TableInput, offset: RowValues | None = None) -> Any:
        """The exact derivatives of the prediction, in the columns' own units.

        A classifier's are those of the second class's probability. Dates count in seconds. Jumps
        add nothing, and beyond a column's training range the model is flat, unless it was fitted
        with `extrapolate="linear"`.

        Args:
            X: Rows with the columns that the model uses.
            offset: As in `predict`.

        Returns:
            (rows, columns), with NaN for labels and gaps. A data frame gives a data frame. Three
            or more classes give (rows, columns, classes).

        Examples:
            >>> bool(model.gradient(X)[:, 3].mean() > 0)
            True
        """
        check_is_fitted(self)
        names = self._model.encoder.names
        values = self._predict("gradients", X, (len(names), *self._class_axis), offset)
        return values if self._class_axis else _like(X, values, names)

    def effect(
        self,
        column: ColumnKey | Sequence[ColumnKey],
        second: ColumnKey | None = None,
        *,
        cycle: str | Sequence[str | None] | None = None,
        level: float = 0.9,
        label: object = None,
        X: TableInput | None = None,
    ) -> Effect:
        """A column's main effect or a pair's interaction as numbers, as the plots draw it.

        Args:
            column: A name or a position; or a pair of those.
            second: The other column of a pair, if they are given apart.
            cycle: For a date: "trend", or "day", "week" or "year" for its hour of the day, its day
                of the week from Monday as 0, or its day of the year. By default a date alone gives
                its trend, and in a pair the part that carries the most of that. Two cycles give the
                pair of those, as in `effect("sold", cycle=("day", "week"))`.
            level: Of the band.
            label: One of three or more classes; by default that for which it matters the most.
            X: Rows whose shares to give, instead of the training rows'. Without them, a model of
                format 4 or older has NaN there.

        Returns:
            The points, the centred effect, its band and the shares.

        Examples:
            >>> effect = model.effect((0, 1))
            >>> effect.value.shape == (len(effect.at[0]), len(effect.at[1]))
            True
        """
        check_is_fitted(self)
        columns = list(column) if isinstance(column, list | tuple) else [column]
        columns += [] if second is None else [second]
        if len(columns) not in (1, 2):
            raise ValueError(f"column must be one or a pair, got {columns!r}; see contributions")
        effects = Effects.of(self._model)
        term, level = effects.find("column", columns, cycle), chance("level", level)
        rows = None if X is None else sample_rows(self._model.encoder, self._open(X), _SHARE_ROWS)
        return tabulate_effect(effects, term, effects.predictor_of(term, label), level, rows)

    def reasons(
        self,
        X: TableInput,
        top: int = 4,
        reference: TableInput | None = None,
        *,
        adverse: str | None = None,
    ) -> Reasons:
        """For each row, the columns that move it most from the reference rows.

        The amounts are Shapley values. Over all columns they add up to the row's lead over the
        reference rows' mean, apart from any offset.

        Args:
            X: Rows with the columns that the model uses.
            top: How many columns to give.
            reference: Rows to compare with; by default the training rows, as for `shap_values`.
            adverse: "high" for only the columns that raise the score, or "low" for those that
                lower it. The score of two classes is the log odds of the second.

        Returns:
            The columns' names, their values and the amounts, each (rows, top).

        Examples:
            >>> model.reasons(X[:3], top=2).amounts.shape
            (3, 2)
        """
        check_is_fitted(self)
        choice, device = check_choice(top, adverse), check_device(self.device)
        others = None if reference is None else self._open(reference)
        return reasons_of_all(self._open(X), reasons_of(self._model, device, choice, others))

    def scorecard(
        self,
        X: TableInput,
        *,
        sample_weight: RowValues | None = None,
        exposure: RowValues | None = None,
        offset: RowValues | None = None,
        edges: Mapping[Any, Sequence[Any]] | None = None,
        tolerance: float | None = None,
        max_cells: int = 5_000,
        base_score: float = 600,
        base_odds: float = 50,
        points_to_double: float = 20,
        points_for: Any = None,
    ) -> Scorecard:
        """The model as an intercept and a table for each term, to read, edit and export.

        Args:
            X: Rows like those to be scored, such as the training rows. They place the edges, and
                give each cell its weight. No target is needed.
            sample_weight: As in `fit`.
            exposure: As in `fit`; by default the column that was named there, if `X` has it.
            offset: Likewise.
            edges: By column, where its bands start, as in `{"age": [25, 40, 65]}`.
            tolerance: The share that the bands may add to the model's error: by default 0.005
                of the root mean square, or 0.001 of a deviance. A larger one gives fewer cells.
            max_cells: In all tables, up to 200,000. A model that they cannot follow is refused.
            base_score: For two classes, the points at the `base_odds`.
            base_odds: Those odds, to 1.
            points_to_double: The further points at twice the odds.
            points_for: The class whose odds those are; by default the second.

        Returns:
            A model of its own, which needs only its tables to predict.

        Examples:
            >>> card = model.scorecard(X)
            >>> list(card.tables[3,].bands)
            ['x3']
        """
        check_is_fitted(self)
        model, X = self._model, as_rows(X)
        if model.predictors[0].tails:
            raise ValueError(
                "the model was fitted with extrapolate='linear', but a scorecard is flat beyond "
                "its last band; fit it with extrapolate='flat'"
            )
        points = check_points(base_score, base_odds, points_to_double, points_for, model.classes)
        options = check_options(edges, tolerance, max_cells, points)
        if exposure is not None:
            require_totals(model.family)
        others = {"exposure": exposure, "offset": offset}
        for name, fitted in (("exposure", model.exposure), ("offset", model.offset)):
            if others[name] is None and fitted and fitted.column in column_names(X):
                others[name] = fitted.column
        return Scorecard(tabulate(model, self._open(X, None, sample_weight, **others), options))

    def analyze(
        self,
        X: TableInput | None = None,
        distributions: Distributions | None = None,
        groups: Mapping[str, Sequence[ColumnKey]] | None = None,
        level: float = 0.9,
        sample_weight: RowValues | None = None,
    ) -> Indices:
        """The sensitivity indices of what the terms add up to, with intervals.

        Args:
            X: Rows whose law the inputs have. With `distributions` it may be left out; if it is
                given then, it should be the training rows, which are checked against them.
            distributions: As in `anova_gpu.analyze`.
            groups: Columns that act as one input, as in `{"size": ["floor", "cellar"]}`.
            level: Of the intervals.
            sample_weight: Of the rows of `X`: values, or a column's name.

        Returns:
            The indices. Three or more classes count as so many outputs.

        Examples:
            >>> model.analyze(X).total.shape
            (10,)
        """
        from anova_gpu.sensitivity.analysis import analyse  # scipy.stats is slow to load
        from anova_gpu.sensitivity.input_law import sample_runs

        check_is_fitted(self)
        model, columns, level = self._model, self._model.encoder.names, chance("level", level)
        inputs = check_inputs(groups, columns)
        laws = None if distributions is None else check_laws(distributions, columns)
        if X is None and sample_weight is not None:
            raise ValueError("sample_weight weighs the rows of X; pass X, or omit it")
        runs = None if X is None else sample_runs(model.encoder, self._open(X, None, sample_weight))
        classes = (
            None if model.classes is None or not self._class_axis else list(map(str, model.classes))
        )
        return analyse([model], [runs], laws, inputs, level, classes)

    def summary(self, top: int = 12) -> str:
        """The model in a few lines: its size, its quality, and what matters.

        Args:
            top: How many columns, and how many terms, to list.

        Returns:
            Text to print.

        Examples:
            >>> "importance" in model.summary(top=5)
            True
        """
        top = whole_number("top", top, 1)
        check_is_fitted(self)
        model, shares = self._model, np.array(list(self.term_importances_.values()))
        addends = "the terms and the offset" if model.offset else "the terms"
        needs_link = model.offset or not model.adds_up
        lines = [
            f"{len(shares):,} terms in {len(model.importances):,} columns, "
            f"{self.n_coefficients_:,} coefficients; {self._levels()}",
            *([printable(f"{addends} add up to {model.link()}")] if needs_link else []),
            *model.verdict(),
            *few_terms_verdict(model, self.get_params()),
            *model.advice(),
            *map(printable, model.special_values()),
        ]
        totals = total_indices(shares, model.spreads, len(model.importances))
        header, names = ["column", "importance", "total"], model.encoder.names
        lines += ranked_table(header, names, [model.importances, totals], top)
        if model.groups:
            lines += [
                "",
                "these columns stand in for one another; only a group's sum can be trusted:",
            ]
        for columns, share in model.ranking().items():
            if len(columns) > 1:
                members = listed([names[column] for column in sorted(columns)], 30)
                lines.append(printable(f"{share:8.2%}  {members}"))
        labels = [self._label(term) for term in model.spreads]
        return "\n".join(lines + ranked_table(["term", "importance"], labels, [shares], top))

    def _label(self, term: Term) -> str:
        return " & ".join(self._model.encoder.features[column].name for column in term)

    def _explain(
        self, quantity: str, X: TableInput, names: Sequence[str], offset: RowValues | None
    ) -> Any:
        names = names if offset is None else [*names, "offset"]
        shape = len(names), *self._class_axis
        values = self._map_blocks(self._evaluator(quantity), X, shape, offset=offset)
        return values if self._class_axis else _like(X, values, names)

    def _levels(self) -> str:
        raise NotImplementedError


def _like(X: Any, values: Array, names: Sequence[str]) -> Any:
    """Wrap the values in a data frame of the same library and index as `X`, if that is one."""
    if not is_frame(X) or not names:
        return values
    frame = nw.from_native(X, eager_only=True)
    # A column may itself be called "a & b".
    result = nw.from_numpy(values, unique_names(names), backend=frame.implementation).to_native()
    if (index := nw.maybe_get_index(frame)) is not None:
        result.index = index
    return result
