"""`anova-gpu update`."""

import json
from argparse import Namespace
from contextlib import ExitStack
from functools import partial

from anova_gpu.cli.console import Notes, say
from anova_gpu.cli.evaluate import metrics_on
from anova_gpu.cli.labelled_rows import LabelledRows, load_estimator
from anova_gpu.cli.operands import check_outputs, scratch_folder
from anova_gpu.fit.update.older_files import require_updatable
from anova_gpu.report.subjects import ModelSubject


def run(arguments: Namespace) -> None:
    check_outputs([arguments.file], [arguments.out])  # it may replace the model
    estimator, note = load_estimator(arguments), Notes()
    model, device = estimator._model, estimator.device
    require_updatable(model, estimator.get_params())
    with ExitStack() as stack:
        group = estimator.group_on if isinstance(estimator.group_on, str) else None
        rows = LabelledRows(ModelSubject.of(model), arguments, note, group)
        source = rows.source(arguments.file, partial(scratch_folder, arguments.scratch, stack))
        if metrics := metrics_on(model, source, arguments.device):
            estimator.set_params(device=arguments.device, progress=not arguments.quiet)
            estimator._update(source).set_params(device=device, progress=None)
    estimator.save(arguments.out)
    n_rows = len(metrics.losses) if metrics else 0
    if arguments.json:
        found = {"target": rows.target, "rows": n_rows, "metrics": metrics and metrics.as_json()}
        print(json.dumps(found | {"notes": note.said}, indent=2))
    elif metrics:
        figures = ", ".join(f"{name} {value}" for name, value in metrics.figures.items())
        print(f"error on the {n_rows:,} new rows, before they were learned: {figures}")
        print(estimator.summary())
    else:
        print("there are no new rows; the model is unchanged")
    if not arguments.quiet:
        say(f"wrote {arguments.out}")
