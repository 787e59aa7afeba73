"""`ANOVARegressor`."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Self

import numpy as np
from scipy import special
from sklearn.base import RegressorMixin
from sklearn.utils.validation import check_is_fitted

from anova_gpu.backends import Array
from anova_gpu.boundary.arguments import chance
from anova_gpu.boundary.locations import FilePath
from anova_gpu.boundary.progress import Listener
from anova_gpu.boundary.text import plain_number
from anova_gpu.boundary.user_types import ColumnKey, ColumnSets, RowValues, Seed, TableInput
from anova_gpu.estimator.drawing import draw_predictions
from anova_gpu.estimator.explaining import ExplainingEstimator
from anova_gpu.families.target import prepare_regression, require_totals
from anova_gpu.features.exposure import exposure_column
from anova_gpu.features.offsets import offset_for
from anova_gpu.model.fitted import Model
from anova_gpu.model.scoring import r_squared
from anova_gpu.partitions.sources import Source


class ANOVARegressor(RegressorMixin, ExplainingEstimator):
    """An interpretable regressor that chooses its own terms, bandwidths and penalties.

    `X` may be a NumPy, CuPy or memory-mapped array; a pandas, Polars or Arrow table; a Dask array
    or data frame; a list of dicts; or Parquet files, by a path, a URL, a pattern or a list of
    those. Columns may hold numbers, booleans, text, categories or dates, with missing values.
    Parameters name a column by name or by position. At prediction, named columns may come in any
    order, and others are ignored.

    Args:
        family: "gaussian"; or with a log link, so that effects are factors: "poisson" for counts,
            "gamma" for positive amounts, "tweedie" for amounts that may be 0. With "auto", unseen
            rows choose between "gaussian" and "poisson", by the squared error of the prediction.
        power: For "tweedie", that of the mean in the variance, between 1 and 2.
        monotone: By column, 1 if the prediction must never fall as it grows, or -1 if it must
            never rise, as in `{"area": 1, "age": -1}`. An ordered categorical may be named too.
        max_order: The most columns in one term, up to 6. 1 gives an additive model.
        max_terms: The most terms, as `term_importances_` lists them: a pair counts with its two
            main effects. Those that add the most are chosen, and are then fitted anew.
        max_coefficients: The most coefficients; by default they grow with the rows.
        terms: Use exactly these terms, as in `["age", "bmi", ("age", "bmi")]`.
        exclude: Interactions to leave out: a tuple bars every term with all of its columns, and
            a single column bars all its interactions.
        ignore: Columns that are never read, such as an id.
        categorical: Columns whose values are labels, though they are or spell numbers.
        periodic: Periods by column, as in `{"hour": 24}`.
        special_values: Codes by column, as in `{"age": [-9, 999]}`. Each gets an effect of its
            own, off the curve and free of `monotone`. So do piles of rows that lie apart from a
            column's other values, unless its list is empty.
        extrapolate: Beyond a column's training range, its main effect stays "flat", or with
            "linear" goes on with its slope near the end.
        weight_type: "counts" if a weight of 2 stands for two observations; "relative" if only the
            weights' ratios matter, as in a survey; with "auto" the table decides.
        group_on: The column that names each row's subject, such as a patient. The model, its
            stated quality and its intervals then hold for new subjects. The column is no input.
        time_on: The column of dates or times. They then hold for later rows. It stays an input.
        bandwidths: One per order. Giving them, or `terms` with bandwidths of their own, selects
            the paper's plain procedure: min-max scaling, no search, and one penalty.
        alpha: That penalty, the paper's lambda. The automatic procedure learns its own.
        device: "auto", "cpu", "cuda" or "cuda:N".
        random_state: Seeds the row sample. The same data and seed give the same model.
        checkpoint: A file or URL in which the fit saves its state, and from which it resumes.
        progress: Whether a long fit shows a bar; by default only in a terminal or notebook. Or a
            function, which gets each step as in `history_`, with the `seconds` so far; if it raises
            `StopIteration`, the search ends and the model is finished.
        max_seconds: The time for a fit. The search is cut short so that the model is finished
            within about that, and may then differ from run to run.

    Attributes:
        family_: The family that was fitted.
        intercept_: The mean prediction, or its mean logarithm, were the columns independent.
        term_importances_: Each term's share of the terms' variances over the training rows,
            largest first. Keys are tuples of column names, or of positions if there are none.
        feature_importances_: Per column, an equal part of each of its terms' shares. Like
            `feature_names_in_`, it counts a data frame's column of `group_on`, which gets 0.
        validation_score_: R², or the share of the deviance explained, on unseen rows.
        history_: A dict for each step of the search, with the keys `step`, `n_terms`,
            `n_coefficients`, `gain` (in log evidence), `held_out_loss` (over the constant's)
            and `kept`. It is empty for the paper's procedure, and for models of formats 1 to 3.
        noise_std_: The typical standard deviation of the noise.
        dispersion_: The noise's variance over the family's power of the mean.
        n_coefficients_: The number of coefficients in use.
        groups_: Tuples of columns that stand in for one another, so that only the sum of their
            importances can be trusted.

    Examples:
        >>> X, y = ag.datasets.friedman1(500, seed=0)
        >>> model = ag.ANOVARegressor().fit(X, y)
        >>> sorted(list(model.term_importances_)[:6])
        [(0,), (0, 1), (1,), (2,), (3,), (4,)]
    """

    __module__ = "anova_gpu"  # pickles name it by its public path

    def __init__(
        self,
        *,
        family: str = "gaussian",
        power: float = 1.5,
        monotone: Mapping[Any, int] | None = None,
        max_order: int | None = None,
        max_terms: int | None = None,
        max_coefficients: int | None = None,
        terms: ColumnSets | Mapping[Any, Any] | None = None,
        exclude: ColumnSets | None = None,
        ignore: Sequence[ColumnKey] | None = None,
        categorical: Sequence[ColumnKey] | None = None,
        periodic: Mapping[Any, float] | None = None,
        special_values: Mapping[Any, Sequence[Any]] | None = None,
        extrapolate: str = "flat",
        weight_type: str = "auto",
        bandwidths: int | Sequence[int] | None = None,
        alpha: float = 1.0,
        group_on: ColumnKey | None = None,
        time_on: ColumnKey | None = None,
        device: str = "auto",
        random_state: Seed = 0,
        checkpoint: FilePath | None = None,
        progress: bool | Listener | None = None,
        max_seconds: float | None = None,
    ) -> None:
        self.family = family
        self.power = power
        self.monotone = monotone
        self.max_order = max_order
        self.max_terms = max_terms
        self.max_coefficients = max_coefficients
        self.terms = terms
        self.exclude = exclude
        self.ignore = ignore
        self.categorical = categorical
        self.periodic = periodic
        self.special_values = special_values
        self.extrapolate = extrapolate
        self.weight_type = weight_type
        self.bandwidths = bandwidths
        self.alpha = alpha
        self.group_on = group_on
        self.time_on = time_on
        self.device = device
        self.random_state = random_state
        self.checkpoint = checkpoint
        self.progress = progress
        self.max_seconds = max_seconds

    def fit(
        self,
        X: TableInput,
        y: RowValues,
        sample_weight: RowValues | None = None,
        exposure: RowValues | None = None,
        offset: RowValues | None = None,
    ) -> Self:
        """Choose the terms, and fit them.

        Args:
            X: (rows, columns).
            y: (rows,). Like the next three, it may instead be the name of a column of `X`, which
                is then no input.
            sample_weight: (rows,), not negative. A whole weight counts as so many copies.
            exposure: For "poisson" and "tweedie": (rows,), such as the years insured. `y` is then
                a total over it, and `predict` gives a rate.
            offset: A known part of each prediction, or of its logarithm under that link. Later
                calls need one too, unless they find the column that is named here.

        Returns:
            The model itself.

        Examples:
            >>> years = 1 + X[:, 9]
            >>> counts = np.random.default_rng(0).poisson(years * np.exp(X[:, 0]))
            >>> rates = ag.ANOVARegressor(family="poisson").fit(X, counts, exposure=years)
        """
        prepare = partial(
            prepare_regression,
            family=self.family,
            power=self.power,
            has_exposure=exposure is not None,
            has_offset=offset is not None,
        )
        return self._fit(X, y, sample_weight, prepare, exposure=exposure, offset=offset)

    def partial_fit(
        self,
        X: TableInput,
        y: RowValues,
        sample_weight: RowValues | None = None,
        exposure: RowValues | None = None,
        offset: RowValues | None = None,
    ) -> Self:
        """Add rows to the model, and keep its terms. If it is not fitted yet, this is `fit`.

        The old rows are not needed. It warns when a fresh search is due; if it fails, the model is
        unchanged.

        Args:
            X: The new rows only.
            y: As in `fit`.
            sample_weight: In the same unit as in `fit`.
            exposure: By default the column that was named to `fit`.
            offset: Likewise.

        Returns:
            The model itself.

        Examples:
            >>> model = model.partial_fit(*ag.datasets.friedman1(100, seed=2))
        """
        if not hasattr(self, "_model"):
            return self.fit(X, y, sample_weight, exposure, offset)
        if exposure is not None:
            require_totals(self._model.family)
        elif self._model.exposure:
            exposure = self._model.exposure.column
            if exposure is None:
                raise ValueError("the model was fitted with an exposure; pass exposure= here too")
        return self._add_rows(X, y, sample_weight, exposure, offset)

    def predict(
        self, X: TableInput, return_std: bool = False, offset: RowValues | None = None
    ) -> Any:
        """The expected target of each row; after a fit with an exposure, the rate.

        Args:
            X: Rows with the columns that the model uses.
            return_std: Whether to give the standard deviation of a new observation too.
            offset: If the fit had one: a number, one for each row, or a column's name. By default
                it is the column that was named to `fit`.

        Returns:
            (rows,), or two such arrays. For a Dask collection they are lazy.

        Examples:
            >>> mean, std = model.predict(X[:3], return_std=True)
            >>> mean.shape, std.shape
            ((3,), (3,))
        """
        if not return_std:
            return self._predict("predictions", X, (), offset)
        both = self._predict("predictions_and_spreads", X, (2,), offset)
        return both[:, 0], both[:, 1]

    def predict_interval(
        self,
        X: TableInput,
        level: float = 0.9,
        exposure: RowValues | None = None,
        offset: RowValues | None = None,
    ) -> tuple[Array, Array]:
        """The ends between which a new observation lies with the chance `level`.

        Args:
            X: Rows with the columns that the model uses.
            level: Between 0 and 1.
            exposure: A number, one for each row, or a column's name. The ends are then those of
                the total over it.
            offset: As in `predict`.

        Returns:
            The lower and the upper ends, each (rows,).

        Examples:
            >>> low, high = model.predict_interval(X, level=0.9)
            >>> bool(np.mean((low < y) & (y < high)) > 0.85)
            True
        """
        ends = self._totals("intervals", X, 2, exposure, offset, level=chance("level", level))
        return ends[:, 0], ends[:, 1]

    def predict_quantiles(
        self,
        X: TableInput,
        levels: Sequence[float] = (0.05, 0.5, 0.95),
        exposure: RowValues | None = None,
        offset: RowValues | None = None,
    ) -> Array:
        """Quantiles of a new observation. They never cross, and are `predict_interval`'s ends.

        Args:
            X: Rows with the columns that the model uses.
            levels: Each between 0 and 1.
            exposure: As in `predict_interval`.
            offset: As in `predict`.

        Returns:
            (rows, levels). For counts they are whole, and for "tweedie" the lower ones may be 0.

        Examples:
            >>> medians = model.predict_quantiles(X, [0.5])[:, 0]
            >>> bool(0.4 < np.mean(y < medians) < 0.6)
            True
        """
        given = np.ravel(np.array(levels, object)).tolist()
        if not given:
            raise ValueError("levels is empty; list some, as in [0.05, 0.5, 0.95]")
        scores = special.ndtri([chance("each of the levels", level) for level in given]).tolist()
        return self._totals("quantiles", X, len(scores), exposure, offset, scores=scores)

    def predict_draws(
        self,
        X: TableInput,
        n_draws: int = 200,
        *,
        random_state: Seed = None,
        noise: bool = False,
        exposure: RowValues | None = None,
        offset: RowValues | None = None,
    ) -> Array:
        """Draws of the rows' means that are joint: sum a column for one draw of their total.

        Args:
            X: Rows with the columns that the model uses.
            n_draws: How many.
            random_state: With the same one, a column is the same drawn model in every call.
            noise: Whether to add each row's own noise, for draws of new observations.
            exposure: As in `predict_interval`.
            offset: As in `predict`.

        Returns:
            (rows, draws), in memory; at most 2³⁰ numbers.

        Examples:
            >>> totals = model.predict_draws(X, 500, random_state=0, noise=True).sum(axis=0)
            >>> low, high = np.quantile(totals, [0.05, 0.95])
            >>> bool(low < y.sum() < high)
            True
        """
        check_is_fitted(self)
        if exposure is not None:
            require_totals(self._model.family)
        others = {"exposure": exposure, "offset": offset}
        return draw_predictions(self._model, self.device, X, n_draws, random_state, noise, others)

    def score(
        self,
        X: TableInput,
        y: RowValues,
        sample_weight: RowValues | None = None,
        exposure: RowValues | None = None,
        offset: RowValues | None = None,
    ) -> float:
        """R² of the predictions, on anything that `fit` takes.

        Args:
            X: Rows, best ones that the model has not seen.
            y: As in `fit`; after a fit with an exposure, totals.
            sample_weight: As in `fit`.
            exposure: By default the column that was named to `fit`; it warns if there is none.
                scikit-learn's own scorers know no exposure, and see only the rates.
            offset: As in `predict`.

        Returns:
            1 for exact predictions, and 0 for those as good as the mean.

        Examples:
            >>> model.score(*ag.datasets.friedman1(500, seed=1)) > 0.9
            True
        """
        rows = self._scored_rows(X, y, sample_weight, offset, exposure)
        return r_squared(rows, self._evaluator("predictions"))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.family not in ("gaussian", "auto")
        return tags

    def _totals(
        self, quantity: str, X: TableInput, count: int, exposure: Any, offset: Any, **given: Any
    ) -> Array:
        """Give `count` figures of each row's total over its exposure."""
        check_is_fitted(self)
        if exposure is not None:
            require_totals(self._model.family)
        others = {"exposure": exposure, "offset": offset_for(self._model.offset, X, offset)}
        return self._map_blocks(self._evaluator(quantity, **given), X, (count,), **others)

    def _scored_rows(
        self,
        X: TableInput,
        y: RowValues,
        weights: RowValues | None,
        offset: RowValues | None,
        exposure: RowValues | None = None,
    ) -> Source:
        check_is_fitted(self)
        if exposure is None and self._model.exposure:
            exposure = exposure_column(X, self._model.exposure.column)
        return super()._scored_rows(X, y, weights, offset, exposure)

    def _adopt(self, model: Model) -> Self:
        self.family_ = model.family.name
        typical = np.float64(model.noise_model.typical_mean)
        noise = model.noise_model.variation * typical or model.predictors[0].uncertainty.noise
        with np.errstate(over="ignore", under="ignore"):
            self.noise_std_ = float(noise)
            self.dispersion_ = float((noise / typical ** (model.family.variance_power / 2)) ** 2)
        return super()._adopt(model)

    def _levels(self) -> str:
        intercept, noise = plain_number(float(self.intercept_), 6), plain_number(self.noise_std_, 3)
        return f"intercept {intercept}, noise {noise}"
