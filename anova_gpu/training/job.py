"""What a fitting procedure is given, and what it hands back."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from anova_gpu.backends import Backend
from anova_gpu.boundary.progress import Progress
from anova_gpu.features.encoder import Encoder
from anova_gpu.features.scan import Scan, scan
from anova_gpu.partitions.digest import settings_digest
from anova_gpu.partitions.sources import Source
from anova_gpu.selection.limits import Limits
from anova_gpu.series.terms import Terms
from anova_gpu.solvers.monitor import Checkpoint, Monitor
from anova_gpu.training.settings import checked_limits, checked_periods, plain_model
from anova_gpu.training.uncertainty import Uncertainty
from anova_gpu.transform.nodes import Nodes
from anova_gpu.transform.operator import Operator

# The sample's Gram matrix preconditions the solve, and does so less well the smaller its share.
_ROWS_PER_SAMPLED, _SAMPLE_ROWS = 16, (50_000, 125_000)
_SAMPLE_VALUES, _LEAST_ROWS = 2**23, 2_000  # a wide table's sample must fit in memory too


def sample_size(n_rows: int, n_columns: int) -> int:
    """It stops growing at two million rows, and so does the memory of a fit."""
    wanted = int(np.clip(n_rows // _ROWS_PER_SAMPLED, *_SAMPLE_ROWS))
    return min(n_rows, wanted, max(_SAMPLE_VALUES // n_columns, _LEAST_ROWS))


@dataclass(frozen=True)
class Job:
    source: Source
    scan: Scan
    limits: Limits
    periods: Mapping[int, float]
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
    source: Source, parameters: Mapping[str, Any], backend: Backend, progress: Progress
) -> Job:
    """Scan the rows, and check the estimator's parameters against what they hold."""
    seed = int(check_random_state(parameters["random_state"]).randint(2**31 - 1))
    source, path = source.watched(progress), parameters["checkpoint"]
    progress.stage("reading the rows")
    categorical = () if parameters["categorical"] is None else parameters["categorical"]
    n_sampled = sample_size(source.n_rows, source.n_columns)
    seen = scan(source, n_sampled, seed, categorical, path is not None)
    limits = checked_limits(parameters, seen.table)
    periods = checked_periods(parameters["periodic"], seen.table)
    plain = plain_model(parameters, limits, seen.table)
    checkpoint = None
    if path is not None:
        chosen = plain and (dict(plain[0]), plain[1])
        kinds = [column.kind for column in seen.table.columns]
        settings = settings_digest(limits, periods, chosen, kinds, seed)
        checkpoint = Checkpoint(path, seen.digest, settings)
    device = parameters["device"]
    return Job(source, seen, limits, periods, plain, backend, device, seed, progress, checkpoint)


@dataclass(frozen=True)
class Outcome:
    """A fitted function in the target's own units, and the sample that describes its inputs."""

    encoder: Encoder
    terms: Terms
    coefficients: np.ndarray
    uncertainty: Uncertainty
    r_squared: float  # estimated for unseen rows; NaN for a constant target
    nodes: Nodes
    weights: np.ndarray
    bounds: tuple[float, float] = (-np.inf, np.inf)  # of its predictions
