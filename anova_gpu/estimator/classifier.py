"""`ANOVAClassifier`."""

import copy
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.utils.validation import check_is_fitted

from anova_gpu.backends import Array
from anova_gpu.boundary.arguments import listed
from anova_gpu.boundary.locations import FilePath
from anova_gpu.boundary.progress import Listener
from anova_gpu.boundary.user_types import ColumnKey, ColumnSets, RowValues, Seed, TableInput
from anova_gpu.estimator.drawing import draw_predictions
from anova_gpu.estimator.explaining import ExplainingEstimator
from anova_gpu.families.target import prepare_classification
from anova_gpu.features.classes import labels_of, numbered
from anova_gpu.model.fitted import Model
from anova_gpu.model.scoring import accuracy


class ANOVAClassifier(ClassifierMixin, ExplainingEstimator):
    """An interpretable classifier for 2 to 100 classes, whose terms add up to log odds.

    It takes the same `X` as `ANOVARegressor`, and has its parameters and attributes of the same
    names.

    Args:
        class_weight: "balanced", or weights by label. They multiply the classes' odds, as weights
            on their rows would; the probabilities are then those of a population so weighted.
        monotone: For two classes: by column, 1 if the probability of the second must never fall as
            the column grows, or -1 if it must never rise.
        max_coefficients: The most coefficients that each class may choose.

    Attributes:
        classes_: The labels that have any weight, in the order of `predict_proba`'s columns.
        intercept_: The mean of `decision_function`, were the columns independent; for three or
            more classes, one for each.

    Examples:
        >>> X, y = ag.datasets.friedman1(500, seed=0)
        >>> labels = np.where(y > 14, "yes", "no")
        >>> model = ag.ANOVAClassifier(max_order=1).fit(X, labels)
        >>> model.classes_.tolist()
        ['no', 'yes']
    """

    __module__ = "anova_gpu"  # pickles name it by its public path

    def __init__(
        self,
        *,
        class_weight: str | Mapping[Any, float] | None = None,
        monotone: Mapping[Any, int] | None = None,
        max_order: int | None = None,
        max_terms: int | None = None,
        max_coefficients: int | None = None,
        terms: ColumnSets | None = None,
        exclude: ColumnSets | None = None,
        ignore: Sequence[ColumnKey] | None = None,
        categorical: Sequence[ColumnKey] | None = None,
        periodic: Mapping[Any, float] | None = None,
        special_values: Mapping[Any, Sequence[Any]] | None = None,
        extrapolate: str = "flat",
        weight_type: str = "auto",
        group_on: ColumnKey | None = None,
        time_on: ColumnKey | None = None,
        device: str = "auto",
        random_state: Seed = 0,
        checkpoint: FilePath | None = None,
        progress: bool | Listener | None = None,
        max_seconds: float | None = None,
    ) -> None:
        self.class_weight = class_weight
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
        offset: RowValues | None = None,
    ) -> Self:
        """Choose the terms, and fit them.

        Args:
            X: (rows, columns).
            y: (rows,) labels. Like the next two, it may instead be the name of a column of `X`,
                which is then no input.
            sample_weight: (rows,), not negative. A whole weight counts as so many copies.
            offset: For two classes, a known part of the log odds of the second. Later calls need
                one too, unless they find the column that is named here.

        Returns:
            The model itself.

        Examples:
            >>> rising = ag.ANOVAClassifier(terms=[0, 3], monotone={3: 1}).fit(X, labels)
        """
        prepare = partial(
            prepare_classification, class_weight=self.class_weight, has_offset=offset is not None
        )
        return self._fit(X, y, sample_weight, prepare, offset=offset)

    def partial_fit(
        self,
        X: TableInput,
        y: RowValues,
        sample_weight: RowValues | None = None,
        offset: RowValues | None = None,
        classes: RowValues | None = None,
    ) -> Self:
        """Add rows to the model, as `ANOVARegressor.partial_fit` does.

        Args:
            X: The new rows only.
            y: Their labels, of classes that the model has; or a column's name.
            sample_weight: In the same unit as in `fit`.
            offset: By default the column that was named to `fit`.
            classes: All labels that will ever come. It only checks that the first rows have each.

        Returns:
            The model itself.

        Examples:
            >>> X_new, y_new = ag.datasets.friedman1(100, seed=2)
            >>> model = model.partial_fit(X_new, np.where(y_new > 14, "yes", "no"))
        """
        is_fitted = hasattr(self, "_model")
        fitted = self if is_fitted else copy.copy(self).fit(X, y, sample_weight, offset)
        known = fitted.classes_.tolist()
        if classes is not None and set(given := np.asarray(classes).tolist()) != set(known):
            raise ValueError(
                f"classes lists {listed(given)}, but the first rows have {listed(known)}; each "
                "class has a search of its own, so start with rows of all of them"
            )
        if is_fitted:
            return self._add_rows(X, y, sample_weight, None, offset)
        return self._adopt(fitted._model)

    def decision_function(self, X: TableInput, offset: RowValues | None = None) -> Array:
        """What the terms add up to.

        Args:
            X: Rows with the columns that the model uses.
            offset: As in `predict`.

        Returns:
            For two classes, (rows,): the log odds of the second. For more, (rows, classes): each
            class's log probability, less the mean of those.

        Examples:
            >>> model.decision_function(X).shape
            (500,)
        """
        check_is_fitted(self)
        return self._predict("decisions", X, self._class_axis, offset)

    def predict_proba(self, X: TableInput, offset: RowValues | None = None) -> Array:
        """The probability of each class.

        Args:
            X: Rows with the columns that the model uses.
            offset: As in `predict`.

        Returns:
            (rows, classes), in the order of `classes_`.

        Examples:
            >>> model.predict_proba(X[:2]).sum(axis=1).round(9)
            array([1., 1.])
        """
        check_is_fitted(self)
        return self._predict("probabilities", X, (len(self.classes_),), offset)

    def predict_log_proba(self, X: TableInput, offset: RowValues | None = None) -> Array:
        """The logarithms of `predict_proba`; they stay finite where that rounds to 0.

        Args:
            X: Rows with the columns that the model uses.
            offset: As in `predict`.

        Returns:
            (rows, classes).

        Examples:
            >>> np.allclose(np.exp(model.predict_log_proba(X)), model.predict_proba(X))
            True
        """
        check_is_fitted(self)
        return self._predict("log_probabilities", X, (len(self.classes_),), offset)

    def predict(self, X: TableInput, offset: RowValues | None = None) -> Array:
        """The likeliest class of each row.

        Args:
            X: Rows with the columns that the model uses.
            offset: If the fit had one: a number, one for each row, or a column's name. By default
                it is the column that was named to `fit`.

        Returns:
            (rows,) labels. Those that a GPU cannot hold come as a NumPy array.

        Examples:
            >>> model.predict(np.full((1, 10), 0.9)).tolist()
            ['yes']
        """
        numbers = self._predict("class_numbers", X, (), offset)
        return labels_of(self.classes_, numbers)

    def predict_draws(
        self,
        X: TableInput,
        n_draws: int = 200,
        *,
        random_state: Seed = None,
        noise: bool = False,
        offset: RowValues | None = None,
    ) -> Array:
        """Draws of the probabilities that are joint: sum over the rows for a draw of a count.

        Args:
            X: Rows with the columns that the model uses.
            n_draws: How many.
            random_state: With the same one, a draw is the same model in every call.
            noise: Whether to draw each row's class too: 1 for that one, and 0 for the others.
            offset: As in `predict`.

        Returns:
            (rows, draws) for the second of two classes, and else (rows, draws, classes); in memory,
            and at most 2³⁰ numbers.

        Examples:
            >>> model.predict_draws(X, 100, random_state=0, noise=True).shape == (len(X), 100)
            True
        """
        check_is_fitted(self)
        others = {"offset": offset}
        return draw_predictions(self._model, self.device, X, n_draws, random_state, noise, others)

    def score(
        self,
        X: TableInput,
        y: RowValues,
        sample_weight: RowValues | None = None,
        offset: RowValues | None = None,
    ) -> float:
        """The accuracy, on anything that `fit` takes.

        Args:
            X: Rows, best ones that the model has not seen.
            y: Their labels, or a column's name.
            sample_weight: As in `fit`.
            offset: As in `predict`.

        Returns:
            The weighted share of right predictions.

        Examples:
            >>> model.score(X, labels) > 0.85
            True
        """
        rows = self._scored_rows(X, y, sample_weight, offset)
        chunks = numbered(rows.chunks, self.classes_, unknown=-1)
        return accuracy(chunks, self._evaluator("class_numbers"))

    def _adopt(self, model: Model) -> Self:
        assert model.classes is not None
        self.classes_: np.ndarray = model.classes
        return super()._adopt(model)

    def _levels(self) -> str:
        return (
            f"{len(self.classes_)} classes"
            if self._class_axis
            else f"intercept {self.intercept_:.6g}"
        )
