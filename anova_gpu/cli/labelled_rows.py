"""Reads a file for a saved model, with its targets, as `evaluate`, `update` and `drift` need it."""

from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from anova_gpu.boundary.arguments import listed
from anova_gpu.cli.console import Notes
from anova_gpu.cli.model_columns import ModelColumns
from anova_gpu.estimator.loading import load_for_tables
from anova_gpu.features.columns import NUMBER
from anova_gpu.features.labels import UNSEEN, Matcher, label_of
from anova_gpu.partitions.collection import Chunk
from anova_gpu.partitions.listing import Paths
from anova_gpu.partitions.sources import Source, open_rows
from anova_gpu.report.subjects import Subject
from anova_gpu.scorecard.card import Scorecard
from anova_gpu.tables.class_spelling import labels_in
from anova_gpu.tables.heading import NoRowsError
from anova_gpu.tables.holdout import all_rows, numbers_in, stage
from anova_gpu.tables.opening import open_table
from anova_gpu.tables.options import LABELS, TEXT


def load_estimator(arguments: Namespace) -> Any:
    loaded = load_for_tables(arguments.model)
    if isinstance(loaded, Scorecard):
        raise ValueError(f"{arguments.model} is a scorecard; give the model that it was made of")
    return loaded


class LabelledRows:
    """Each column that the fit had a part for is found by its name, unless a flag gives another."""

    def __init__(
        self,
        model: Subject,
        arguments: Namespace,
        note: Notes,
        group: str | None = None,
        *,
        has_target: bool = True,
    ) -> None:
        self._model, self._arguments, self._note, self._group = model, arguments, note, group
        self._columns = ModelColumns(model.encoder, model.origin, model.names)
        self._has_target = has_target

    def source(self, paths: Paths, scratch: Callable[[], Path]) -> Source:
        """Rows without a target get no weight. Classes come as the model's own labels."""
        options = self._columns.options(self._arguments, self._note)
        try:
            file = open_table(paths, options, self._wanted)
        except NoRowsError as error:
            self._wanted(error.columns, has_header=True)
            return open_rows(np.empty((0, 1)), None, None, may_be_empty=True)
        rows = all_rows(stage(file, scratch, for_cluster=False))
        if not rows.n_rows:
            return rows
        count_missing = partial(Chunk.read, reader=self._count_missing)
        if self._has_target and (count := rows.chunks.total(count_missing)):
            self._note(
                f"{count:,} row(s) are dropped because the target {self.target!r} is missing"
            )
        return rows._replace(chunks=rows.chunks.map(partial(Chunk.read, reader=self._read)))

    def _count_missing(self, chunk: Chunk) -> int:
        return int(self._targets(chunk.X, chunk.origin_row)[1].sum())

    def _wanted(self, names: list[str], has_header: bool) -> tuple[dict[str, str], list[str]]:
        model, arguments, columns = self._model, self._arguments, self._columns
        columns.locate(names, has_header)
        origin = model.origin
        self._weight = columns.other("--weight", arguments.weight, origin and origin.weight)
        self.offset = columns.offset(arguments.offset, model.offset)
        self.exposure = None
        if not self._has_target:
            return columns.kinds(self._weight, self.offset), []
        target = columns.other("--target", arguments.target, origin and origin.target)
        if target is None:
            raise ValueError("name the column with the true values in --target")
        self.target = target
        fitted = model.exposure and model.exposure.column
        self.exposure = columns.other("--exposure", arguments.exposure, fitted)
        if model.exposure and not self.exposure:
            raise ValueError("the model was fitted with an exposure; name its column in --exposure")
        kinds = columns.kinds(self._weight, self.offset, self.exposure)
        if self._group:
            if self._group not in names:
                raise ValueError(f"the file has no column {self._group!r}, which names the groups")
            kinds[self._group] = TEXT
        if model.classes is None:
            return kinds | {target: NUMBER}, []
        return kinds | {target: TEXT if model.classes.dtype.kind in "OU" else LABELS}, []

    def _read(self, chunk: Chunk) -> Chunk:
        table = chunk.X
        y, is_missing = None, np.zeros(len(table), bool)
        if self._has_target:
            y, is_missing = self._targets(table, chunk.origin_row)

        def column(name: str | None, default: float | None) -> Any:
            if name is None and default is None:
                return None
            values: Any = default if name is None else table[name].cast(pa.float64()).to_numpy()
            return np.where(is_missing, 0, values)

        X = self._columns.features(table)
        return replace(
            chunk,
            X=X.append_column(self._group, table[self._group]) if self._group else X,
            y=y,
            weights=column(self._weight, 1.0),
            exposure=column(self.exposure, None),
            offset=column(self.offset, None),
        )

    def _targets(self, table: Any, first_row: int) -> tuple[np.ndarray, np.ndarray]:
        if (classes := self._model.classes) is None:
            values = numbers_in(table, self.target, first_row)
            return np.nan_to_num(values), np.isnan(values)
        labels, is_missing = labels_in(table, self.target)
        distinct, places = np.unique(labels, return_inverse=True)
        texts = tuple(map(label_of, distinct))
        codes = np.array(Matcher(tuple(map(label_of, classes)))(texts), int)
        if (codes == UNSEEN).any():
            raise ValueError(
                f"the target {self.target!r} has the class {texts[codes.argmin()]!r}, but the "
                f"model knows only {listed(classes.tolist())}; drop it by --na, or fit again"
            )
        numbers = np.zeros(len(table), int)
        numbers[~is_missing] = codes[places]
        return classes[numbers], is_missing
