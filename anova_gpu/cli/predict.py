"""`anova-gpu predict`."""

import warnings
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from anova_gpu.backends import check_device, choose_backend, device_for
from anova_gpu.boundary.arguments import chance
from anova_gpu.boundary.progress import Progress, progress_bar
from anova_gpu.cli.console import Notes, say
from anova_gpu.cli.model_columns import ModelColumns
from anova_gpu.cli.operands import check_outputs, find_columns
from anova_gpu.estimator.reason_codes import reasons_of
from anova_gpu.estimator.saved_files import read_saved
from anova_gpu.features.labels import label_of
from anova_gpu.model.fitted import Model
from anova_gpu.model.quantities import SMALL_TABLE, evaluate_codes
from anova_gpu.partitions.collection import Chunk
from anova_gpu.scorecard.card import Scorecard
from anova_gpu.scorecard.contents import Contents
from anova_gpu.scorecard.reasons import Reasons, check_choice
from anova_gpu.tables.cells import HasteError
from anova_gpu.tables.heading import NoRowsError
from anova_gpu.tables.opening import TableFile, open_table
from anova_gpu.tables.options import copy_of
from anova_gpu.tables.writing import check_output_name, write_table


def run(arguments: Namespace) -> None:
    check_outputs([arguments.model, arguments.file], [arguments.out])
    check_output_name(arguments.out)
    choose_backend(device_for(arguments.device, None, is_small=True))  # only to check it
    (loaded, _), note = read_saved(arguments.model), Notes()
    warnings.filterwarnings("ignore", ".*training never met")  # counted for all rows below
    with progress_bar(not arguments.quiet) as progress:
        try:
            job = _Job(loaded, arguments, note, progress)
            n_rows = write_table(arguments.out, job.tables(in_one_pass=True))
        except HasteError:
            job = _Job(loaded, arguments, note, progress)
            n_rows = write_table(arguments.out, job.tables(in_one_pass=False))
    for name, count in job.scorer.unknown.items():
        note(f"{count:,} row(s) have {job.scorer.remark.format(repr(name))}")
    if not arguments.quiet:
        say(f"wrote {n_rows:,} predictions to {arguments.out}")


class _ModelScorer:
    remark = "a label or a gap in {} that training never met; its effect is averaged there"

    def __init__(self, model: Model, arguments: Namespace) -> None:
        self._model, self._arguments, self.unknown = model, arguments, Counter[str]()
        self._warned = set[str]()
        self.columns = ModelColumns(model.encoder, model.origin)
        self.encoder, self.classes, self.offset = model.encoder, model.classes, model.offset

    def __call__(self, X: Any, first_row: int, offset: Any) -> np.ndarray:
        """(rows, results); of classes, their probabilities."""
        model, arguments = self._model, self._arguments
        codes = model.encoder.read(X, first_row, warns=True)
        for column, rows in model.encoder.unknown(codes).items():
            self.unknown[model.encoder.names[column]] += int(rows.sum())
        backend = choose_backend(
            device_for(arguments.device, None, len(X) * len(codes) < SMALL_TABLE)
        )
        offsets = model.offsets(offset, len(X), first_row)

        def evaluate(quantity: str, **given: float) -> np.ndarray:
            return backend.to_host(
                evaluate_codes(model, quantity, backend, codes, offsets, self._warned, **given)
            )

        if model.classes is not None:
            return evaluate("probabilities")
        if arguments.interval is not None:
            results = evaluate("predictions_spreads_and_intervals", level=arguments.interval)
            return results if arguments.std else np.delete(results, 1, axis=1)
        return (
            evaluate("predictions_and_spreads")
            if arguments.std
            else evaluate("predictions")[:, None]
        )


class _CardScorer:
    remark = "a label in {} that no table lists, and so get the value of 'other'"

    def __init__(self, contents: Contents) -> None:
        header, self._contents, self.unknown = contents.header, contents, Counter[str]()
        self.columns = ModelColumns(contents.encoder, header.origin, list(header.columns))
        self.encoder, self.classes, self.offset = contents.encoder, header.classes, header.offset

    def __call__(self, X: Any, first_row: int, offset: Any) -> np.ndarray:
        for feature, codes in zip(
            self.encoder.features, self.encoder.read(X, first_row), strict=True
        ):
            if feature.labels and (count := int(feature.is_outside(codes).sum())):
                self.unknown[feature.name] += count
        if self.classes is not None:
            return self._contents.probabilities(X, first_row, offset)
        return self._contents.predictions(X, first_row, offset)[:, None]

    def points(self, X: Any, first_row: int, offset: Any) -> np.ndarray:
        scores = self._contents.decisions(X, first_row, offset)
        return np.asarray(self._contents.header.link.shown(scores, with_intercept=True))


class _Job:
    def __init__(
        self, loaded: Model | Scorecard, arguments: Namespace, note: Notes, progress: Progress
    ) -> None:
        self._arguments, self._progress = arguments, progress
        self.scorer = _scorer(loaded, arguments)
        self._options = self.scorer.columns.options(arguments, note)
        labels = () if self.scorer.classes is None else self.scorer.classes.tolist()
        self._results = [
            "prediction",
            *["std"] * arguments.std,
            *["low", "high"] * (arguments.interval is not None),
            *(f"probability_{label}" for label in labels),
        ]
        self._results += ["points"] * arguments.points
        self._reasons_of = None
        if arguments.reasons is not None:
            choice = check_choice(arguments.reasons, arguments.adverse, "--reasons")
            top = min(choice.top, len(self.scorer.encoder.names))
            self._reasons_of = (
                loaded._reasons_of(choice, None)
                if isinstance(loaded, Scorecard)
                else reasons_of(loaded, check_device(arguments.device), choice, None)
            )
            parts = "", "_value", "_amount"
            self._results += [f"reason_{rank + 1}{part}" for rank in range(top) for part in parts]

    def tables(self, in_one_pass: bool) -> Iterator[Any]:
        self._progress.stage("predicting", unit="row")
        try:
            file = open_table(self._arguments.file, self._options, self._wanted, in_one_pass)
        except NoRowsError as error:
            self._wanted(error.columns, has_header=True)
            yield self._empty(None)
            return
        table = None
        for table, origin, row in file.batches():
            yield Chunk(table, None, None, 0, origin, row).read(self._predict)
            self._progress.advance(len(table))
        if table is None:
            yield self._empty(file)

    def _empty(self, file: TableFile | None) -> Any:
        """Give a table with the usual columns and types, and no rows."""
        stored = file.parquet.schema(self._kept).types if file and file.parquet else None
        classes, texts = self.scorer.classes, [n for n in self._results if n.startswith("reason")]
        types = {name: pa.float64() for name in self._results}
        types |= {name: pa.string() for name in texts if not name.endswith("_amount")}
        types |= {} if classes is None else {"prediction": _as_arrow(classes).type}
        kept = zip(self._kept, stored or [pa.string()] * len(self._kept), strict=True)
        return pa.schema([*kept, *types.items()]).empty_table()

    def _wanted(self, columns: list[str], has_header: bool) -> tuple[dict[str, str], list[str]]:
        self.scorer.columns.locate(columns, has_header)
        self._offset = self.scorer.columns.offset(self._arguments.offset, self.scorer.offset)
        self._kept = find_columns("--keep", self._arguments.keep, columns)
        if clash := set(self._kept) & set(self._results):
            raise ValueError(
                f"--keep: the output has its own column {clash.pop()!r}; rename the file's"
            )
        return self.scorer.columns.kinds(self._offset), self._kept

    def _predict(self, chunk: Chunk) -> Any:
        features = self.scorer.columns.features(chunk.X)
        offset = chunk.X[self._offset].to_numpy() if self._offset else None
        values = self.scorer(features, chunk.origin_row, offset)
        results = list(values.T)
        if self.scorer.classes is not None:
            results.insert(0, _as_arrow(self.scorer.classes).take(values.argmax(axis=1)))
        if self._arguments.points and isinstance(self.scorer, _CardScorer):
            results.append(self.scorer.points(features, chunk.origin_row, offset))
        if self._reasons_of:
            results += _reason_columns(self._reasons_of(features, chunk.origin_row))
        copies = [chunk.X[copy_of(name)] for name in self._kept]
        return pa.table([*copies, *results], self._kept + self._results)


def _scorer(loaded: Model | Scorecard, arguments: Namespace) -> _ModelScorer | _CardScorer:
    wants_spreads = arguments.std or arguments.interval is not None
    if arguments.adverse and arguments.reasons is None:
        raise ValueError("--adverse chooses among reasons; add --reasons N")
    if arguments.points and not (isinstance(loaded, Scorecard) and loaded._header.link.points):
        raise ValueError("only a scorecard of two classes has --points; export one, or omit it")
    if isinstance(loaded, Scorecard):
        if wants_spreads:
            raise ValueError("a scorecard has no --std or --interval; give its model, or omit them")
        return _CardScorer(loaded._contents())
    if wants_spreads and loaded.classes is not None:
        raise ValueError("--std and --interval are for numbers; a classifier writes probabilities")
    if arguments.interval is not None:
        chance("--interval", arguments.interval)
    return _ModelScorer(loaded, arguments)


def _reason_columns(reasons: Reasons) -> list[Any]:
    """A column of values mixes numbers and labels, so it is text."""
    columns = []
    for names, values, amounts in zip(*(own.T for own in reasons), strict=True):
        texts = [None if own is None else label_of(own) for own in values]
        columns += [pa.array(names, pa.string()), pa.array(texts, pa.string()), amounts]
    return columns


def _as_arrow(labels: np.ndarray) -> Any:
    try:
        return pa.array(labels)
    except (pa.ArrowInvalid, pa.ArrowTypeError):  # they are of mixed types
        return pa.array(list(map(str, labels)))
