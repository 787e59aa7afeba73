"""`Scorecard`."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from anova_gpu.backends import Array
from anova_gpu.boundary.locations import FileOrPath, FilePath, is_named, locate
from anova_gpu.boundary.user_types import RowValues, TableInput
from anova_gpu.features.classes import labels_of
from anova_gpu.features.frames import as_rows
from anova_gpu.features.offsets import offset_for
from anova_gpu.partitions.collection import Chunk
from anova_gpu.partitions.sources import Source, map_blocks, open_rows
from anova_gpu.scorecard import json_file, onnx_graph
from anova_gpu.scorecard.card_tables import Table
from anova_gpu.scorecard.contents import Contents, Distance
from anova_gpu.scorecard.reasons import Choice, Reasons, check_choice, reasons_of_all
from anova_gpu.scorecard.sql.query import Extras, select
from anova_gpu.scorecard.summary import summary_lines
from anova_gpu.scorecard.workbook import workbook_writing


class Scorecard:
    """A model as an intercept and a table for each term.

    A row's prediction follows from the sum of the intercept and of its cell in each table. A
    scorecard comes from `model.scorecard(X)` or from `anova_gpu.load`, and runs on the host.

    Attributes:
        intercept: The sum for a row in the fullest cell of every table; for more than two classes,
            one for each. Like the tables' values, it may be changed.
        tables: By the keys of the model's `term_importances_`. A date's cycles, such as
            "sold (day of the week)", have tables of their own.
        classes_: The labels, or None for a regression.
        distance: From the model when it was made: `root_mean_square` and `largest` on the scale of
            the values, and the `added_error` to expect, as a share of the model's.

    Examples:
        >>> X, y = ag.datasets.friedman1(500, seed=0)
        >>> card = ag.ANOVAClassifier(terms=[0, 3]).fit(X, y > 14).scorecard(X)
        >>> sorted(card.tables)
        [(0,), (3,)]
    """

    __module__ = "anova_gpu"  # pickles name it by its public path

    def __init__(self, contents: Contents) -> None:
        self._header = header = contents.header
        self.intercept = contents.intercept if header.class_axis else float(contents.intercept[0])
        places = {} if header.is_named else {name: i for i, name in enumerate(header.columns)}
        self.tables: dict[tuple[Any, ...], Table] = {
            tuple(places.get(name, name) for name in table.bands): table
            for table in contents.tables
        }
        self.classes_ = header.classes
        self.distance: Distance = header.distance

    def predict(self, X: TableInput, offset: RowValues | None = None) -> Array:
        """What the tables predict.

        Args:
            X: Rows, as the model takes them.
            offset: As in the model's `predict`.

        Returns:
            (rows,): numbers, or the likeliest classes.

        Examples:
            >>> card.predict(X).shape
            (500,)
        """
        values = self._map(Contents.predictions, X, (), offset)
        return values if self.classes_ is None else labels_of(self.classes_, values)

    def predict_proba(self, X: TableInput, offset: RowValues | None = None) -> Array:
        """The probability of each class.

        Args:
            X: Rows, as the model takes them.
            offset: As in the model's `predict`.

        Returns:
            (rows, classes), in the order of `classes_`.

        Examples:
            >>> card.predict_proba(X).shape
            (500, 2)
        """
        if self.classes_ is None:
            raise ValueError("a regression has no probabilities; use predict")
        return self._map(Contents.probabilities, X, (len(self.classes_),), offset)

    def decision_function(self, X: TableInput, offset: RowValues | None = None) -> Array:
        """The sums themselves, before the link.

        Args:
            X: Rows, as the model takes them.
            offset: As in the model's `predict`.

        Returns:
            (rows,), or for three or more classes (rows, classes).

        Examples:
            >>> np.array_equal(card.decision_function(X) > 0, card.predict(X))
            True
        """
        return self._map(Contents.decisions, X, self._header.class_axis, offset)

    def points(self, X: TableInput, offset: RowValues | None = None) -> Array:
        """For two classes, each row's score: the sum of the tables' and the intercept's points.

        Args:
            X: Rows, as the model takes them.
            offset: As in the model's `predict`.

        Returns:
            (rows,).

        Examples:
            >>> odds = np.exp(card.decision_function(X))
            >>> np.allclose(card.points(X), 600 + 20 * np.log2(odds / 50))
            True
        """
        if self._header.link.points is None:
            raise ValueError("only a scorecard of two classes has points; use decision_function")
        return self._header.link.shown(self.decision_function(X, offset), with_intercept=True)

    def reasons(
        self,
        X: TableInput,
        top: int = 4,
        reference: TableInput | None = None,
        *,
        adverse: str | None = None,
    ) -> Reasons:
        """For each row, the columns that move it most from the reference rows.

        Args:
            X: Rows, as the model takes them.
            top: How many columns to give.
            reference: Rows to compare with; by default those that the tables' weights count.
            adverse: As in the model's `reasons`: "high" or "low", for `decision_function`.

        Returns:
            The columns' names, their values and the amounts, each (rows, top).

        Examples:
            >>> card.reasons(X[:3], top=1, reference=X[y > 14]).columns.shape
            (3, 1)
        """
        return reasons_of_all(
            self._open(X), self._reasons_of(check_choice(top, adverse), reference)
        )

    def summary(self) -> str:
        """The tables' sizes and ranges, and the distance from the model.

        Returns:
            Text to print.

        Examples:
            >>> "x3" in card.summary()
            True
        """
        return "\n".join(summary_lines(self._contents()))

    def save(self, path: FileOrPath) -> None:
        """Write the scorecard, atomically. `anova_gpu.load` opens it, even after edits.

        Args:
            path: It ends in ".xlsx" for a workbook, or in ".json". An open file gets JSON,
                unless its name ends in ".xlsx".

        Examples:
            >>> card.save("card.json")
        """
        writers = {".xlsx": workbook_writing.write, ".json": json_file.write}
        if not is_named(path):
            ending = ".xlsx" if str(getattr(path, "name", "")).endswith(".xlsx") else ".json"
        elif (ending := (place := locate(path)).suffix.lower()) not in writers:
            raise ValueError(f"cannot save a scorecard as {place}; end its name in .xlsx or .json")
        writers[ending](path, self._contents())

    def to_sql(
        self,
        table: str | Sequence[str],
        dialect: str = "duckdb",
        *,
        keep: Sequence[str] = (),
        offset: str | None = None,
        points: bool = False,
        reasons: int | None = None,
        adverse: str | None = None,
    ) -> str:
        """One SELECT that gives "prediction" for each row, and "probability_" for each class.

        Args:
            table: Its name, as in "policies" or "sales.policies"; or a list of the name's parts.
            dialect: "duckdb", "sqlite", "postgres", "spark", "bigquery" or "snowflake".
            keep: Columns to copy to the result, such as an id.
            offset: The column of the offset, unless it is the one that the fit was given.
            points: Whether to add "points", for two classes.
            reasons: How many to add, as "reason_1" and "reason_1_amount" and so on.
            adverse: As in `reasons`.

        Returns:
            The query.

        Examples:
            >>> query = card.to_sql("applicants", dialect="postgres", keep=["id"])
        """
        extras = Extras(keep, bool(points), reasons, adverse)
        return select(self._contents(), table, dialect, offset, extras)

    def to_onnx(self, path: FilePath) -> None:
        """Write an ONNX model, atomically.

        Each of the model's columns is an input of the shape (rows,), under its name: doubles with
        NaN for a gap, or strings with "". Dates are seconds since 1970 on the clock. Any offset is
        one more, named as its column or "offset". The outputs are "prediction" and, for classes,
        "probabilities".

        Args:
            path: Of the file.

        Examples:
            >>> card.to_onnx("card.onnx")
        """
        onnx_graph.write(path, self._contents())

    def __repr__(self) -> str:
        n_cells = sum(map(len, self.tables.values()))
        return f"<scorecard of {len(self.tables):,} tables with {n_cells:,} cells>"

    def __getstate__(self) -> dict[str, Any]:
        """Give what the JSON file holds, so that a pickle names no private class."""
        return json_file.document(self._contents())

    def __setstate__(self, state: dict[str, Any]) -> None:
        Scorecard.__init__(self, json_file.contents_of(state, "the pickle"))

    def _contents(self) -> Contents:
        """The tables as they are now, after any change."""
        intercept = np.array(self.intercept, float).reshape(-1)
        return json_file.check_contents(
            Contents(self._header, intercept, tuple(self.tables.values()))
        )

    def _map(
        self,
        method: Callable[..., Any],
        X: TableInput,
        shape: tuple[int, ...],
        offset: RowValues | None,
    ) -> Any:
        contents, X = self._contents(), as_rows(X)
        offset = offset_for(self._header.offset, X, offset)
        function, names = partial(method, contents), contents.encoder.needed_names
        return map_blocks(X, function, shape, np.float64, names, offset=offset)

    def _open(self, X: TableInput) -> Source:
        return open_rows(as_rows(X), None, None, self._contents().encoder.needed_names)

    def _reasons_of(
        self, choice: Choice, reference: TableInput | None
    ) -> Callable[[Any, int], Reasons]:
        contents = self._contents()
        weights = [table.weights for table in contents.tables]
        if reference is not None:
            count = partial(contents.weights_by_cell, weights=None)
            total = self._open(reference).chunks.total(partial(Chunk.mapped, function=count))
            weights = contents.by_table(total)
        return partial(contents.reasons, weights, choice)
