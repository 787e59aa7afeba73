"""`anova-gpu evaluate`."""

import json
from argparse import Namespace
from contextlib import ExitStack
from functools import partial

from anova_gpu.backends import choose_backend, device_for
from anova_gpu.boundary.text import printable
from anova_gpu.cli.console import Notes
from anova_gpu.cli.labelled_rows import LabelledRows, load_estimator
from anova_gpu.cli.operands import scratch_folder
from anova_gpu.features.classes import numbered
from anova_gpu.features.exposure import over_exposure
from anova_gpu.model.fitted import Model
from anova_gpu.model.quantities import SMALL_TABLE
from anova_gpu.model.sampling import read_rows
from anova_gpu.partitions.collection import Chunk
from anova_gpu.partitions.listing import title_of
from anova_gpu.partitions.sources import Source
from anova_gpu.report.metrics import Metrics, Scored, measure
from anova_gpu.report.subjects import ModelSubject


def run(arguments: Namespace) -> None:
    model, note = load_estimator(arguments)._model, Notes()
    with ExitStack() as stack:
        rows = LabelledRows(ModelSubject.of(model), arguments, note)
        source = rows.source(arguments.file, partial(scratch_folder, arguments.scratch, stack))
        metrics = metrics_on(model, source, arguments.device)
    if metrics is None:
        raise ValueError(f"{title_of(arguments.file)} has no rows with a target and any weight")
    if arguments.json:
        found = {"target": rows.target, "rows": len(metrics.losses), "metrics": metrics.as_json()}
        print(json.dumps(found | {"notes": note.said}, indent=2))
        return
    print(f"target {printable(rows.target)}: {len(metrics.losses):,} rows")
    for name, figure in metrics.figures.items():
        print(f"  {name}: {figure}")


def metrics_on(model: Model, source: Source, device: str) -> Metrics | None:
    """Measure on all rows. Only a few numbers are held for each."""
    chunks = over_exposure(source.chunks)
    if model.classes is not None:
        chunks = numbered(chunks, model.classes)
    backend = choose_backend(
        device_for(device, None, source.n_rows * source.n_columns < SMALL_TABLE)
    )

    def score(chunk: Chunk) -> list[Scored]:
        rows = read_rows(model.encoder, chunk)
        if not len(rows.y):
            return []
        rows = rows._replace(offsets=model.offsets(rows.offsets, len(rows.y), 0))
        return [Scored.of(model, rows, backend)]

    parts = chunks.total(partial(Chunk.read, reader=score)) if source.n_rows else []
    return measure(model.family, Scored.joined(parts)) if parts else None
