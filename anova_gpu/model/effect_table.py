"""`Effect`."""

import importlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from anova_gpu.boundary.arguments import one_of
from anova_gpu.boundary.text import printable, unique_names
from anova_gpu.features.columns import CATEGORY, CLOCK, DATE, DURATION
from anova_gpu.features.encoder import Feature
from anova_gpu.features.labels import UNSEEN
from anova_gpu.model.effect_points import Points, points_of
from anova_gpu.model.effects import Effects
from anova_gpu.model.sampling import SampledRows
from anova_gpu.series.terms import Term

_FIGURES = ("value", "lower", "upper", "share")


@dataclass(frozen=True, eq=False)
class Effect:
    """A main effect or a pair as numbers; `model.effect` makes it.

    For a pair, `at` and `kind` hold an array for each column, and the figures have two axes.

    Attributes:
        names: Of the columns; a cycle is named as in "sold (hour of the day)".
        at: The points: rising numbers, times or durations, with any gap last; or labels as text,
            with None for a gap and for the rare ones.
        kind: Of each point: "value", "code" for a special one, "rare" for all rare labels together,
            or "missing".
        value: What the term adds there, as in `contributions`; under a log link, take `np.exp`
            for a factor.
        lower: The lower end of its band.
        upper: The upper end.
        share: Of the rows, by weight and exposure, those nearest to each point.
        label: Among three or more classes, the one whose score this is; else None.

    Examples:
        >>> X, y = ag.datasets.friedman1(500, seed=0)
        >>> effect = ag.ANOVARegressor(terms=[3, 4]).fit(X, y).effect(3)
        >>> round(float(np.polyfit(effect.at, effect.value, 1)[0]))
        10
    """

    __module__ = "anova_gpu"

    names: tuple[str, ...]
    at: Any
    kind: Any
    value: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    share: np.ndarray
    label: Any = None

    def to_frame(self, library: str = "pandas") -> Any:
        """One row for each point, with the columns' values, the figures and the kinds.

        Args:
            library: "pandas", "polars" or "pyarrow".

        Returns:
            A data frame of that library.

        Examples:
            >>> list(effect.to_frame().columns)
            ['x3', 'value', 'lower', 'upper', 'share', 'kind']
        """
        one_of("library", library, ("pandas", "polars", "pyarrow"))
        try:
            module = importlib.import_module(library)
        except ImportError:
            raise ImportError(f"to_frame needs {library}; run pip install {library}") from None
        at, kinds = self._flat(self.at), self._flat(self.kind)
        kind_names = ["kind"] if len(kinds) == 1 else ["first_kind", "second_kind"]
        fixed = [*_FIGURES, *kind_names]
        names = unique_names([*fixed, *self.names])[len(fixed) :]
        figures = [getattr(self, name).ravel() for name in _FIGURES]
        columns = {
            name: values.tolist() if values.dtype == object else values
            for name, values in zip([*names, *fixed], [*at, *figures, *kinds], strict=True)
        }
        return module.table(columns) if library == "pyarrow" else module.DataFrame(columns)

    def __repr__(self) -> str:
        points = " × ".join(f"{count:,}" for count in self.value.shape)
        return f"<effect of {printable(' & '.join(self.names))} at {points} points>"

    def _flat(self, by_column: Any) -> list[np.ndarray]:
        """Repeat what is given for each column, once for each point."""
        axes = [by_column] if len(self.names) == 1 else by_column
        return [values.ravel() for values in np.meshgrid(*axes, indexing="ij")]


def tabulate_effect(
    effects: Effects, term: Term, number: int, level: float, rows: SampledRows | None
) -> Effect:
    """`number` is that of the predictor. Any `rows` give the shares."""
    model, codes = effects.model, rows and effects.parts.codes(rows.codes)
    points = [points_of(model, c, len(term), codes[c] if codes else None) for c in term]
    classes = (
        model.classes.tolist() if len(model.predictors) > 1 and model.classes is not None else None
    )
    return Effect(
        tuple(along.feature.name for along in points),
        _one_or_both([_in_own_units(along.feature, along.codes) for along in points]),
        _one_or_both(list(map(_kinds, points))),
        *effects.band(number, term, [along.codes for along in points], level),
        share=effects.shares(term, points, rows),
        label=classes and classes[number],
    )


def _one_or_both(by_column: Sequence[np.ndarray]) -> Any:
    return by_column[0] if len(by_column) == 1 else tuple(by_column)


def _in_own_units(feature: Feature, codes: np.ndarray) -> np.ndarray:
    if feature.kind == CATEGORY:
        labels = np.array([*feature.labels, None], object)
        return labels[np.nan_to_num(codes, nan=UNSEEN).astype(int)]
    if feature.kind == DATE:
        return np.round(codes * 1e6).astype("datetime64[us]")
    if feature.unit in (DURATION, CLOCK):
        return np.round(codes * 1e6).astype("timedelta64[us]")
    return codes


def _kinds(points: Points) -> np.ndarray:
    codes, kinds = points.codes, np.full(len(points.codes), "value", object)
    kinds[np.isin(codes, points.feature.codes)] = "code"
    kinds[(codes == UNSEEN) & (points.feature.kind == CATEGORY)] = "rare"
    kinds[np.isnan(codes)] = "missing"
    return kinds
