"""`analyze`: from the runs of a simulator, or any table, to sensitivity indices."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import narwhals.stable.v2 as nw

from anova_gpu.boundary.arguments import chance
from anova_gpu.estimator.analysis import analyse
from anova_gpu.estimator.assembly import assemble
from anova_gpu.estimator.input_law import sampled_runs
from anova_gpu.estimator.model import Model
from anova_gpu.estimator.regressor import ANOVARegressor
from anova_gpu.features.columns import NUMBER
from anova_gpu.features.frames import as_rows, is_frame
from anova_gpu.features.scan import Scan
from anova_gpu.partitions.cluster import is_dask
from anova_gpu.partitions.sources import without_columns
from anova_gpu.selection.rules import FOR_SIMULATORS
from anova_gpu.sensitivity.inputs import checked_inputs, checked_laws, even_knots
from anova_gpu.sensitivity.result import Indices
from anova_gpu.training.job import Job
from anova_gpu.training.outputs import SharedSearch
from anova_gpu.training.task import regression
from anova_gpu.transform.arrays import any_array

MAX_OUTPUTS = 500  # each has a surrogate of its own in memory


def analyze(
    X: Any,
    y: Any,
    distributions: Sequence[Any] | Mapping[Any, Any] | None = None,
    groups: Mapping[str, Sequence[str | int]] | None = None,
    level: float = 0.9,
    *,
    sample_weight: Any = None,
    device: str = "auto",
) -> Indices:
    """Fit a surrogate to any sample of runs, and give its sensitivity indices with intervals.

    Args:
        X: The inputs, as `ANOVARegressor` takes them.
        y: (rows,), or (rows, outputs); or the name of a column of `X`, or a list of such.
        distributions: Frozen `scipy.stats` laws, in a list or by column; the inputs are then
            independent. Without them, the law is that of the rows, dependence included.
        groups: Columns that act as one input, as in `{"size": ["floor", "cellar"]}`.
        level: Of the intervals.
        sample_weight: Values, or a column's name. They weigh the fit, and the law of the rows.
        device: Where to fit.
    """
    level, X, (outputs, targets) = chance("level", level), as_rows(X), _outputs(y)
    if len(targets) > MAX_OUTPUTS:
        raise ValueError(
            f"y has {len(targets):,} outputs, and the limit is {MAX_OUTPUTS}; analyse them in "
            "parts, or their principal components"
        )

    def knots(scan: Scan) -> dict[int, tuple[float, ...]]:
        """Also checks the arguments, as soon as the columns are known."""
        checked_inputs(groups, scan.table.titles)
        laws = [] if distributions is None else checked_laws(distributions, scan.table.titles)
        found = {
            index: even_knots(law, *scan.ranges[index].tolist())
            for index, law in enumerate(laws)
            if scan.table.columns[index].kind == NUMBER
        }
        return {index: own for index, own in found.items() if own}

    names, surrogates = [own for own in targets if isinstance(own, str)], []
    search = SharedSearch()

    def surrogate_of(job: Job) -> Model:
        job = replace(job, rules=FOR_SIMULATORS, is_surrogate=True)
        return assemble(job, search(job))

    for target in targets:
        rows = without_columns(X, [name for name in names if name != target], target, sample_weight)
        prepare = partial(regression, family="gaussian", power=0)
        surrogates.append(
            ANOVARegressor(device=device)._fit(
                rows, target, sample_weight, prepare, knots, surrogate_of
            )
        )
    models, columns = [own._model for own in surrogates], surrogates[0]._model.encoder.names
    laws = None if distributions is None else checked_laws(distributions, columns)
    by_labels, runs = {}, []
    for surrogate, model in zip(surrogates, models, strict=True):
        labels = tuple(feature.labels for feature in model.encoder.features)
        if labels not in by_labels:  # as a rule, all outputs share one reading
            by_labels[labels] = sampled_runs(model.encoder, surrogate._open(X, None, sample_weight))
        runs.append(by_labels[labels])
    return analyse(models, runs, laws, checked_inputs(groups, columns), level, outputs)


def _outputs(y: Any) -> tuple[list[str] | None, list[Any]]:
    """Their names, if there are several; and each as `fit` takes it."""
    if isinstance(y, list | tuple) and y and all(isinstance(name, str) for name in y):
        return list(y), list(y)
    if y is None or isinstance(y, str):
        return None, [y]
    if is_dask(y) and hasattr(y, "columns") and y.ndim == 2:
        return list(map(str, y.columns)), [y[name] for name in y.columns]
    if not is_dask(y) and is_frame(y):
        frame = nw.from_native(y, eager_only=True)
        return list(map(str, frame.columns)), [
            frame.get_column(n).to_numpy() for n in frame.columns
        ]
    y = y if is_dask(y) else any_array("y", y)
    if y.ndim != 2:
        return None, [y]
    if y.shape[1] == 0:
        raise ValueError("y has no columns; pass at least one output")
    return [f"y{i}" for i in range(y.shape[1])], [y[:, i] for i in range(y.shape[1])]
