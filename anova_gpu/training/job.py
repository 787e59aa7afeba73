"""What a fitting procedure is given, and what it hands back."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from sklearn.utils import check_random_state

from anova_gpu.backends import Backend
from anova_gpu.boundary.progress import Progress
from anova_gpu.features.encoder import Encoder
from anova_gpu.features.sample import Sample
from anova_gpu.features.scan import Scan, scan
from anova_gpu.partitions.digest import settings_digest
from anova_gpu.partitions.sources import Source
from anova_gpu.selection.limits import Limits
from anova_gpu.series.terms import Terms
from anova_gpu.solvers.monitor import Checkpoint, Monitor
from anova_gpu.training.scatter import Scatter
from anova_gpu.training.settings import checked_limits, checked_periods, checked_signs, plain_model
from anova_gpu.training.task import Task
from anova_gpu.training.uncertainty import Uncertainty
from anova_gpu.training.validation import Quality
from anova_gpu.transform.nodes import Nodes
from anova_gpu.transform.operator import Operator

# The sample's Gram matrix preconditions the solve, and does so less well the smaller its share.
_ROWS_PER_SAMPLED, _SAMPLE_ROWS = 16, (50_000, 125_000)
_SAMPLE_VALUES, _LEAST_ROWS = 2**23, 2_000  # a wide table's sample must fit in memory too


Knots = Callable[[Scan], Mapping[int, tuple[float, ...]]]


def sample_size(n_rows: int, n_columns: int) -> int:
    """It stops growing at two million rows, and so does the memory of a fit."""
    wanted = int(np.clip(n_rows // _ROWS_PER_SAMPLED, *_SAMPLE_ROWS))
    return min(n_rows, wanted, max(_SAMPLE_VALUES // n_columns, _LEAST_ROWS))


@dataclass(frozen=True)
class Job:
    source: Source
    task: Task
    scan: Scan
    limits: Limits
    periods: Mapping[int, float]
    knots: Mapping[int, tuple[float, ...]]  # by column: values that its map must space evenly
    plain: tuple[Terms, float] | None  # the terms and alpha of the paper's procedure
    backend: Backend  # of this process
    device: str
    seed: int
    progress: Progress
    checkpoint: Checkpoint | None

    def monitor(self, operator: Operator, *stage: int) -> Monitor:
        model = settings_digest(dict(operator.terms), operator.columns, *stage)
        return Monitor(self.progress, self.checkpoint, model)


def start_job(
    source: Source,
    task: Task,
    parameters: Mapping[str, Any],
    backend: Backend,
    progress: Progress,
    knots: Knots | None = None,
) -> Job:
    """Scan the rows, and check the estimator's parameters against what they hold."""
    seed = int(check_random_state(parameters["random_state"]).randint(2**31 - 1))
    source, path = source.read_ahead(backend).watched(progress), parameters["checkpoint"]
    progress.stage("reading the rows")
    categorical = () if parameters["categorical"] is None else parameters["categorical"]
    n_sampled = sample_size(source.n_rows, source.n_columns)
    chances = task.chances(n_sampled, source.n_rows)
    seen = scan(
        source, n_sampled, seed, categorical, path is not None, chances, parameters["device"]
    )
    limits = checked_limits(parameters, seen.table)
    periods = checked_periods(parameters["periodic"], seen.table)
    signs = checked_signs(parameters["monotone"], seen.table, periods, task.loss.n_predictors)
    limits = replace(limits, monotone=signs)
    plain = plain_model(parameters, limits, seen.table, task.loss.is_quadratic)
    checkpoint = None
    if path is not None:
        chosen = plain and (dict(plain[0]), plain[1])
        kinds = [column.kind for column in seen.table.columns]
        later = (
            [] if task.loss.is_quadratic and not signs else [signs, task.power, bool(task.classes)]
        )
        settings = settings_digest(limits, periods, chosen, kinds, seed, *later)
        checkpoint = Checkpoint(path, seen.digest, settings)
    device = parameters["device"]
    return Job(
        source,
        task,
        seen,
        limits,
        periods,
        knots(seen) if knots else {},
        plain,
        backend,
        device,
        seed,
        progress,
        checkpoint,
    )


class Part(NamedTuple):
    """One predictor, on the scale on which effects add up."""

    coefficients: np.ndarray
    uncertainty: Uncertainty
    bounds: tuple[float, float] = (-np.inf, np.inf)


@dataclass(frozen=True)
class Outcome:
    """Fitted predictors with the same terms, and the sample that describes their inputs."""

    encoder: Encoder
    terms: Terms
    parts: list[Part]
    quality: Quality
    scatter: Scatter
    sample: Sample
    nodes: Nodes
    weights: np.ndarray
