"""`anova-gpu predict`."""

from argparse import Namespace
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from anova_gpu.backends import choose_backend
from anova_gpu.boundary.progress import progress_bar
from anova_gpu.cli.console import say
from anova_gpu.cli.operands import check_outputs, find_columns, read_options
from anova_gpu.estimator.model import Model
from anova_gpu.estimator.regressor import load
from anova_gpu.partitions.collection import Chunk
from anova_gpu.tables.opening import open_table
from anova_gpu.tables.options import TEXT, find_column
from anova_gpu.tables.writing import check_output_name, write_table


def run(arguments: Namespace) -> None:
    check_outputs([arguments.model, arguments.file], [arguments.out])
    check_output_name(arguments.out)
    choose_backend(arguments.device)
    model = load(arguments.model)._model
    results = ["prediction", "std"] if arguments.std else ["prediction"]
    sources: list[str] = []
    kept: list[str] = []

    def wanted(columns: list[str], has_header: bool) -> dict[str, str]:
        sources.extend(_sources(model, columns, has_header))
        kept.extend(find_columns("--keep", arguments.keep, columns))
        if clash := set(kept) & set(results):
            raise ValueError(
                f"--keep: the output has its own column {clash.pop()!r}; rename the file's"
            )
        features = zip(sources, model.encoder.features, strict=True)
        return dict.fromkeys(kept, TEXT) | {
            name: TEXT if np.isnan(f.low) else f.kind for name, f in features
        }

    options = read_options(arguments, lambda message: say(f"note: {message}"), model.encoder.names)
    file = open_table(arguments.file, options, wanted)
    unknown: Counter[str] = Counter()

    def predict(chunk: Chunk) -> Any:
        features = chunk.X.select(sources).rename_columns(model.encoder.names)
        quantity = "predictions_and_spreads" if arguments.std else "predictions"
        values = model.evaluate(quantity, arguments.device, features, chunk.origin_row)
        for column, rows in model.encoder.unknown(model.encoder.read(features)).items():
            unknown[model.encoder.names[column]] += int(rows.sum())
        table = chunk.X.select(kept)
        for name, column in zip(results, values.reshape(len(features), -1).T, strict=True):
            table = table.append_column(name, [column])
        return table

    def tables() -> Iterator[Any]:
        table = None
        for table, origin, row in file.batches():
            yield Chunk(table, None, None, 0, origin, row).read(predict)
            progress.advance(len(table))
        if table is None:
            raise ValueError(f"{arguments.file} has no rows")

    with progress_bar(not arguments.quiet) as progress:
        progress.stage("predicting", unit="row")
        n_rows = write_table(arguments.out, tables())
    for name, count in unknown.items():
        say(
            f"note: {count:,} row(s) have a label or a gap in {name!r} that training never "
            "met; its effect is averaged there"
        )
    if not arguments.quiet:
        say(f"wrote {n_rows:,} predictions to {arguments.out}")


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
