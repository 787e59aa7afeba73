"""`anova-gpu predict`."""

import warnings
from argparse import Namespace
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from anova_gpu.backends import choose_backend, device_for
from anova_gpu.boundary.arguments import chance
from anova_gpu.boundary.progress import Progress, progress_bar
from anova_gpu.cli.console import Notes, say
from anova_gpu.cli.operands import check_outputs, find_columns, read_options
from anova_gpu.estimator import storage
from anova_gpu.estimator.model import SMALL_TABLE, Model
from anova_gpu.features.columns import CATEGORY
from anova_gpu.features.encoder import Feature
from anova_gpu.features.labels import label_of, number_of
from anova_gpu.partitions.collection import Chunk
from anova_gpu.tables.cells import HasteError
from anova_gpu.tables.opening import open_table
from anova_gpu.tables.options import TEXT, ReadOptions, copy_of, find_column, folded
from anova_gpu.tables.writing import check_output_name, write_table


def run(arguments: Namespace) -> None:
    check_outputs([arguments.model, arguments.file], [arguments.out])
    check_output_name(arguments.out)
    choose_backend(device_for(arguments.device, None, is_small=True))  # only to check it
    model, _ = storage.read(arguments.model)
    note = Notes()
    warnings.filterwarnings("ignore", ".*training never met")  # counted for all rows below
    options = _with_conventions(read_options(arguments, note, model.encoder.names), model)
    with progress_bar(not arguments.quiet) as progress:
        try:
            job = _Job(model, arguments, options, progress)
            n_rows = write_table(arguments.out, job.tables(in_one_pass=True))
        except HasteError:
            job = _Job(model, arguments, options, progress)
            n_rows = write_table(arguments.out, job.tables(in_one_pass=False))
    for name, count in job.unknown.items():
        note(
            f"{count:,} row(s) have a label or a gap in {name!r} that training never met; its "
            "effect is averaged there"
        )
    if not arguments.quiet:
        say(f"wrote {n_rows:,} predictions to {arguments.out}")


class _Job:
    def __init__(
        self, model: Model, arguments: Namespace, options: ReadOptions, progress: Progress
    ) -> None:
        self._model, self._arguments, self._options = model, arguments, options
        self._progress, self.unknown = progress, Counter[str]()
        if model.classes is not None and (arguments.std or arguments.interval is not None):
            raise ValueError(
                "--std and --interval are for numbers; a classifier writes probabilities"
            )
        self._level = (
            None if arguments.interval is None else chance("--interval", arguments.interval)
        )
        labels = () if model.classes is None else model.classes.tolist()
        self._results = [
            "prediction",
            *["std"] * arguments.std,
            *["low", "high"] * bool(self._level),
        ]
        self._results += [f"probability_{label}" for label in labels]

    def tables(self, in_one_pass: bool) -> Iterator[Any]:
        self._progress.stage("predicting", unit="row")
        path, table = self._arguments.file, None
        file = open_table(path, self._options, self._wanted, in_one_pass)
        for table, origin, row in file.batches():
            yield Chunk(table, None, None, 0, origin, row).read(self._predict)
            self._progress.advance(len(table))
        if table is None:
            raise ValueError(f"{path} has no rows")

    def _wanted(self, columns: list[str], has_header: bool) -> tuple[dict[str, str], list[str]]:
        self._sources = _sources(self._model, columns, has_header)
        self._kept = find_columns("--keep", self._arguments.keep, columns)
        if clash := set(self._kept) & set(self._results):
            raise ValueError(
                f"--keep: the output has its own column {clash.pop()!r}; rename the file's"
            )
        return dict(
            zip(self._sources, map(_kind, self._model.encoder.features), strict=True)
        ), self._kept

    def _predict(self, chunk: Chunk) -> Any:
        encoder = self._model.encoder
        features = chunk.X.select(self._sources).rename_columns(encoder.names)
        codes = encoder.read(features, chunk.origin_row, warns=True)
        is_small = len(features) * len(codes) < SMALL_TABLE
        backend = choose_backend(device_for(self._arguments.device, None, is_small))
        results = self._columns(
            lambda quantity: backend.to_host(self._model.evaluate_codes(quantity, backend, codes))
        )
        for column, rows in encoder.unknown(codes).items():
            self.unknown[encoder.names[column]] += int(rows.sum())
        copies = [chunk.X[copy_of(name)] for name in self._kept]
        return pa.table([*copies, *results], self._kept + self._results)

    def _columns(self, evaluate: Callable[[str], np.ndarray]) -> list[Any]:
        model = self._model
        if model.classes is not None:
            chances = evaluate("probabilities")
            return [_as_arrow(model.classes).take(chances.argmax(axis=1)), *chances.T]
        if not (self._arguments.std or self._level):
            return [evaluate("predictions")]
        moments = evaluate("moments")
        spreads = [np.hypot(*moments[:, 2:].T)] * self._arguments.std
        ends = (
            model.noise_model.interval(moments, model.power, self._level, 1.0).T
            if self._level
            else ()
        )
        return [moments[:, 1], *spreads, *ends]


def _as_arrow(labels: np.ndarray) -> Any:
    try:
        return pa.array(labels)
    except (pa.ArrowInvalid, pa.ArrowTypeError):  # they are of mixed types
        return pa.array(list(map(str, labels)))


def _with_conventions(options: ReadOptions, model: Model) -> ReadOptions:
    if (origin := model.origin) is None:
        return options
    return replace(
        options,
        missing=[*options.missing, *origin.missing],
        known_styles={folded(name): style for name, style in origin.styles.items()},
        known_delimiter=origin.delimiter,
        known_encoding=origin.encoding,
    )


def _kind(feature: Feature) -> str:
    """Labels are read as numbers, however those are spelled, only if that merges none."""
    if np.isnan(feature.low):
        return TEXT
    if feature.kind != CATEGORY:
        return feature.kind
    numbers = ((label, number_of(label)) for label in feature.labels)
    are_plain = all(n is not None and abs(n) < 2**53 and label_of(n) == s for s, n in numbers)
    return CATEGORY if are_plain else TEXT


def _sources(model: Model, columns: list[str], has_header: bool) -> list[str]:
    """The file's column for each of the model's features."""
    names, origin = model.encoder.names, model.origin
    if has_header and model.encoder.is_named and (origin is None or origin.has_header):
        return [find_column(name, columns, by_position=False) for name in names]
    layouts = [names]
    if origin is not None:
        layouts += [
            [name for name in origin.columns if name != origin.target],
            list(origin.columns),
        ]
    for layout in layouts:
        if len(layout) == len(columns):
            return [columns[layout.index(name)] for name in names]
    counts = " or ".join(map(str, sorted({len(layout) for layout in layouts})))
    raise ValueError(
        f"without names, columns are matched by position, and the file has {len(columns)} where "
        f"the model expects {counts}; give it the columns of the training file"
    )
