"""All that a scorecard holds, and what follows from it for a block of rows."""

import hashlib
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from anova_gpu.backends import CPU, move
from anova_gpu.boundary.arguments import listed
from anova_gpu.families.links import log_chances
from anova_gpu.features.columns import Column
from anova_gpu.features.encoder import Encoder, Feature
from anova_gpu.features.offsets import (
    Offset,
    offsets_of_rows,
)
from anova_gpu.features.origin import Origin
from anova_gpu.scorecard.card_axes import Bands, Input, Labels
from anova_gpu.scorecard.card_tables import IDENTITY, LOG, Link, Table, cells_of
from anova_gpu.scorecard.label_forms import LabelForms, PaddedFeature
from anova_gpu.scorecard.reasons import (
    Choice,
    Reasons,
    for_predicted_class,
    leading_reasons,
    shapley_values,
)


class Distance(NamedTuple):
    """A scorecard's distance from its model, on the rows that made it and on the values' scale."""

    root_mean_square: float
    largest: float
    added_error: float | None  # expected on unseen rows, as a share of the model's


@dataclass(frozen=True)
class Header:
    """What an edit of the tables leaves as it is."""

    inputs: tuple[Input, ...]  # of all the model's columns, in their order
    is_named: bool
    keys: tuple[str, ...]  # see `Encoder`
    link: Link
    classes: np.ndarray | None
    offset: Offset | None
    has_exposure: bool
    origin: Origin | None
    distance: Distance
    digest: str = ""  # of the tables to which the distance applies
    # Format 1 lacks these.
    power: float | None = None  # of the mean in the variance
    exposure_column: str | None = None

    @property
    def columns(self) -> dict[str, Input]:
        """The first input of each column."""
        return {
            card_input.name: card_input
            for card_input in self.inputs
            if card_input.name == card_input.column
        }

    @property
    def class_axis(self) -> tuple[int, ...]:
        return (len(self.classes),) if self.classes is not None and len(self.classes) > 2 else ()


@dataclass(frozen=True)
class Contents:
    header: Header
    intercept: np.ndarray  # (predictors,)
    tables: tuple[Table, ...]

    @property
    def digest(self) -> str:
        parts = [(self.intercept + 0.0).tolist()]
        for table in self.tables:
            parts += [table.bands, (table.values + 0.0).tolist()]
            parts += [axis.groups for axis in table._axes if isinstance(axis, Labels)]
        return hashlib.sha256(ascii(parts).encode()).hexdigest()[:16]

    @cached_property
    def inputs_in_use(self) -> list[Input]:
        used = {axis.input for table in self.tables for axis in table._axes}
        return [card_input for card_input in self.header.inputs if card_input in used]

    @cached_property
    def columns_in_use(self) -> list[int]:
        """Their places in the `encoder`."""
        used = {card_input.column for card_input in self.inputs_in_use}
        return [place for place, name in enumerate(self.encoder.names) if name in used]

    @cached_property
    def encoder(self) -> Encoder:
        """The encoder of the columns in use, if they have names; or else of all."""
        header, labels = self.header, dict[str, set[str]]()
        days: dict[str, list[float]] = {}  # the edges of dates tell a file's reader their century
        for axis in (axis for table in self.tables for axis in table._axes):
            groups = axis.groups if isinstance(axis, Labels) else ()
            labels.setdefault(axis.input.column, set()).update(*groups)
            if isinstance(axis, Bands) and axis.input.has_dates:
                days.setdefault(axis.input.column, []).extend(axis.edges)
        features = [
            (PaddedFeature if column.ignores_padding else Feature)(
                name,
                column.kind,
                tuple(sorted(labels.get(name, ()))),
                # A column with NaN here is not read.
                low=min(days.get(name, ()), default=0) if name in labels else math.nan,
                high=max(days.get(name, ()), default=0),
                rare_share=column.rare_share,
                zone=column.zone,
                unit=column.unit,
            )
            for name, column in header.columns.items()
        ]
        if header.is_named:  # with no table at all, any column will do to count the rows
            features = [feature for feature in features if feature.name in labels] or features[:1]
        return Encoder(tuple(features), (), header.is_named, header.keys)

    def forms_of(self, card_input: Input) -> LabelForms:
        return LabelForms(self.encoder.features[self.encoder.names.index(card_input.column)])

    def cells(self, codes: list[Any]) -> list[np.ndarray]:
        """Find each row's cell in each table, from the encoder's codes."""
        columns = read_inputs(self.inputs_in_use, self.encoder, codes)
        return [cells_of(table._axes, columns) for table in self.tables]

    def scores(self, X: Any, first_row: int, offset: Any = None) -> np.ndarray:
        """Sum the intercept, the tables and any offset, as (rows, predictors)."""
        scores = self.sums(self.cells(self.encoder.read(X, first_row, warns=True)), len(X))
        count, is_logarithm = len(self.intercept), self.header.link.name != IDENTITY
        offsets = offsets_of_rows(offset, len(X), first_row, count, is_logarithm=is_logarithm)
        return scores if offsets is None else scores + offsets[:, None]

    def sums(self, cells: list[np.ndarray], n_rows: int) -> np.ndarray:
        scores = np.tile(self.intercept, (n_rows, 1))
        for table, row_cells in zip(self.tables, cells, strict=True):
            scores += table.values.reshape(len(table), -1)[row_cells]
        return scores

    def decisions(self, X: Any, first_row: int, offset: Any = None) -> np.ndarray:
        return self.scores(X, first_row, offset).reshape(len(X), *self.header.class_axis)

    def probabilities(self, X: Any, first_row: int, offset: Any = None) -> np.ndarray:
        return np.exp(log_chances(self.scores(X, first_row, offset).T, np)).T

    def predictions(self, X: Any, first_row: int, offset: Any = None) -> np.ndarray:
        """Predict the means; or for classes, their numbers."""
        scores = self.decisions(X, first_row, offset)
        if self.header.classes is None:
            return np.exp(scores) if self.header.link.name == LOG else scores
        return scores > 0 if scores.ndim == 1 else scores.argmax(axis=1)

    def weights_by_cell(self, X: Any, first_row: int, weights: np.ndarray | None) -> np.ndarray:
        """Sum the rows' weights in the cells of all tables, end to end."""
        pairs = zip(self.tables, self.cells(self.encoder.read(X, first_row)), strict=True)
        return np.concatenate(
            [[], *(np.bincount(table_cells, weights, len(t)) for t, table_cells in pairs)]
        )

    def by_table(self, weights: np.ndarray) -> list[np.ndarray]:
        parts = np.split(weights, np.cumsum([len(table) for table in self.tables], dtype=int))
        return [part.reshape(t.weights.shape) for t, part in zip(self.tables, parts, strict=False)]

    def shapley_tables(self, reference: list[np.ndarray]) -> list[list[np.ndarray]]:
        """Split each table among its axes. `reference` has each table's weights by cell."""
        parts = []
        for table, weights in zip(self.tables, reference, strict=True):
            if not weights.any():
                raise ValueError(
                    f"the table of {listed([*table.bands])} has no weights; pass reference"
                )
            values = table.values.reshape(*weights.shape, -1)
            parts.append(shapley_values(values, weights / weights.sum()))
        return parts

    def shap_values(
        self, reference: list[np.ndarray], cells: list[np.ndarray], n_rows: int
    ) -> np.ndarray:
        """Give (rows, the encoder's columns, predictors)."""
        names = self.encoder.names
        amounts = np.zeros((n_rows, len(names), len(self.intercept)))
        for table, row_cells, parts in zip(
            self.tables, cells, self.shapley_tables(reference), strict=True
        ):
            for axis, part in zip(table._axes, parts, strict=True):
                column = names.index(axis.input.column)
                amounts[:, column] += part.reshape(len(table), -1)[row_cells]
        return amounts

    def reasons(
        self, reference: list[np.ndarray], choice: Choice, X: Any, first_row: int
    ) -> Reasons:
        given = self.encoder.table(X, first_row)
        cells = self.cells(self.encoder.codes(given, first_row, warns=True))
        amounts = self.shap_values(reference, cells, len(X))
        amounts = for_predicted_class(amounts, self.sums(cells, len(X)))
        return leading_reasons(amounts, self.encoder.names, self.columns_in_use, given, choice)


def read_input(card_input: Input, column: Column) -> Column:
    return (
        column._replace(values=card_input.cycle.phases(column.values))
        if card_input.cycle
        else column
    )


def read_inputs(inputs: list[Input], encoder: Encoder, codes: list[Any]) -> dict[str, Column]:
    """Read the inputs' columns from an encoder's codes, on the host."""
    pairs = zip(encoder.features, codes, strict=True)
    by_name = {f.name: Column(f.kind, move(values, CPU), f.labels) for f, values in pairs}
    return {
        card_input.name: read_input(card_input, by_name[card_input.column]) for card_input in inputs
    }
