"""What a fitting procedure is given, and what it hands back."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from sklearn.utils import check_random_state

from anova_gpu.backends import Backend
from anova_gpu.boundary.progress import Progress
from anova_gpu.families.family import Family, Range
from anova_gpu.families.target import TargetScale
from anova_gpu.families.task import Task
from anova_gpu.features.encoder import Encoder
from anova_gpu.features.sample import Sample
from anova_gpu.features.scan import Roles, Scan, scan
from anova_gpu.fit.plan import FitPlan, current_plan
from anova_gpu.partitions.digest import settings_digest
from anova_gpu.partitions.sources import Source
from anova_gpu.selection.limits import Limits
from anova_gpu.series.terms import Terms
from anova_gpu.solvers.monitor import Checkpoint, Monitor
from anova_gpu.training.history import History
from anova_gpu.training.noise_model import NoiseModel
from anova_gpu.training.settings import (
    checked_group,
    checked_limits,
    checked_max_terms,
    checked_periods,
    checked_signs,
    checked_time,
    plain_model,
)
from anova_gpu.training.uncertainty import Uncertainty
from anova_gpu.transform.nodes import Nodes
from anova_gpu.validation.held_out import Validation
from anova_gpu.validation.quality import Quality
from anova_gpu.validation.splitting import Split


@dataclass(frozen=True)
class Job:
    source: Source
    task: Task
    scan: Scan
    scale: TargetScale
    limits: Limits
    plan: FitPlan
    time_column: int | None
    periods: Mapping[int, float]
    knots: Mapping[int, tuple[float, ...]]  # by column: values that its map must space evenly
    plain: tuple[Terms, float] | None  # the terms and alpha of the paper's procedure
    backend: Backend  # of this process
    device: str
    seed: int
    progress: Progress
    checkpoint: Checkpoint | None
    is_surrogate: bool = False  # it will only be analysed, and never predict or explain a row

    @property
    def sampled_share(self) -> float:
        """Of all rows."""
        return 1 if self.scan.is_whole else len(self.scan.y) / self.source.n_rows

    def predictor_bounds(self, fitted: Callable[[], np.ndarray]) -> Range:
        return self.task.family.predictor_bounds(self.scan, self.scale, fitted)

    def validation(self, split: Split) -> Validation:
        return Validation(
            *split, self.task.family, self.plan, self.predictor_bounds, self.time_column
        )

    def monitor(self, terms: Terms, columns: np.ndarray | None, *stage: int) -> Monitor:
        model = settings_digest(dict(terms), columns, *stage)
        return Monitor(self.progress, self.checkpoint, model)


class FitRequest(NamedTuple):
    """A fit before it has read any row."""

    source: Source
    task: Task
    parameters: Mapping[str, Any]  # the estimator's
    backend: Backend
    progress: Progress


def scanned(request: FitRequest, seed: int) -> list[Scan]:
    """One for each target."""
    source, task, parameters, _, progress = request
    progress.stage("reading the rows")
    categorical = () if parameters["categorical"] is None else parameters["categorical"]
    n_sampled = current_plan().sample_size(source.n_rows, source.n_columns)
    chances = task.chances(n_sampled, source.n_rows)
    roles, with_digest = (
        Roles(categorical, checked_group(parameters)),
        parameters["checkpoint"] is not None,
    )
    return scan(source, n_sampled, seed, roles, with_digest, chances, parameters["device"])


def start_job(request: FitRequest, scan_of: Callable[[FitRequest, int], Scan] | None = None) -> Job:
    """Scan the rows, and check the estimator's parameters against what they hold.

    `scan_of` may give the scan in some other way, from the request and the seed.
    """
    source, task, parameters, backend, progress = request
    seed = int(check_random_state(parameters["random_state"]).randint(2**31 - 1))
    source = source.read_ahead(backend).keeping_uploads(backend).watched(progress)
    request, path = request._replace(source=source), parameters["checkpoint"]
    seen = scan_of(request, seed) if scan_of else scanned(request, seed)[0]
    time_column = checked_time(parameters["time_on"], seen.table)
    limits = checked_limits(parameters, seen.table)
    periods = checked_periods(parameters["periodic"], seen.table)
    signs = checked_signs(parameters["monotone"], seen.table, periods, task.family.n_predictors)
    limits = replace(limits, monotone=signs)
    limits = replace(limits, max_terms=checked_max_terms(parameters["max_terms"], limits))
    plain = plain_model(parameters, limits, seen.table, task.family.is_quadratic)
    checkpoint = None
    if path is not None:
        chosen = plain and (dict(plain[0]), plain[1])
        kinds = [column.kind for column in seen.table.columns]
        later: list[Any] = (
            []
            if task.family.is_quadratic and not signs
            else [signs, task.family.variance_power, bool(task.classes)]
        )
        if (group := checked_group(parameters)) is not None or time_column is not None:
            later += [group, time_column]
        if limits.max_terms is not None:
            later += [f"max_terms={limits.max_terms}"]
        if task.chooses_link:
            later += ["family=auto"]
        settings = settings_digest(limits, periods, chosen, kinds, seed, *later)
        checkpoint = Checkpoint(path, seen.digest, settings)
    return Job(
        source=source,
        task=task,
        scan=seen,
        scale=TargetScale() if plain else task.family.target_scale(seen, source.chunks),
        limits=limits,
        plan=current_plan(),
        time_column=time_column,
        periods=periods,
        knots={},
        plain=plain,
        backend=backend,
        device=parameters["device"],
        seed=seed,
        progress=progress,
        checkpoint=checkpoint,
    )


class Part(NamedTuple):
    """One predictor, on the scale on which effects add up."""

    coefficients: np.ndarray
    uncertainty: Uncertainty
    bounds: tuple[float, float] = (-np.inf, np.inf)


@dataclass(frozen=True)
class Outcome:
    """Fitted predictors with the same terms, and the sample that describes their inputs."""

    family: Family
    encoder: Encoder
    terms: Terms
    parts: list[Part]
    quality: Quality
    noise_model: NoiseModel
    sample: Sample
    nodes: Nodes
    weights: np.ndarray
    history: History = ()
    # On the link's scale, the noise that would cost as much as the loss on unseen rows.
    link_error: float | None = None
    suggests_log_link: bool = False
