"""What a fitting procedure is given, and what it hands back."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from anova_gpu.backends import Backend
from anova_gpu.features.encoder import Encoder
from anova_gpu.partitions.digest import settings_digest
from anova_gpu.partitions.sources import Source
from anova_gpu.progress import Progress
from anova_gpu.selection.scan import Scan
from anova_gpu.selection.uncertainty import Uncertainty
from anova_gpu.solvers.monitor import Checkpoint, Monitor
from anova_gpu.terms import Terms
from anova_gpu.transform.nodes import Nodes
from anova_gpu.transform.operator import Operator


def sample_size(n_rows: int, n_columns: int) -> int:
    """It stops growing at two million rows, and so does the memory of a fit."""
    wanted = int(np.clip(n_rows // 16, 50_000, 125_000))
    return min(n_rows, wanted, max(2**23 // n_columns, 2_000))


@dataclass(frozen=True)
class Job:
    source: Source
    scan: Scan
    periods: Mapping[int, float]
    backend: Backend  # of this process
    device: str
    seed: int
    progress: Progress
    checkpoint: Checkpoint | None

    def monitor(self, operator: Operator) -> Monitor:
        model = settings_digest(dict(operator.terms), operator.columns)
        return Monitor(self.progress, self.checkpoint, model)


@dataclass(frozen=True)
class Outcome:
    """A fitted function in the target's own units, and the sample that describes its inputs."""

    encoder: Encoder
    terms: Terms
    coefficients: np.ndarray
    uncertainty: Uncertainty
    nodes: Nodes
    weights: np.ndarray
    bounds: tuple[float, float] = (-np.inf, np.inf)  # of its predictions
