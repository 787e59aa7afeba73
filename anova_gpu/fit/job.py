"""What a fitting procedure is given, and what it hands back."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from sklearn.utils import check_random_state

from anova_gpu.backends import Backend
from anova_gpu.boundary.arguments import one_of
from anova_gpu.boundary.progress import Progress
from anova_gpu.families.family import Family, Range
from anova_gpu.families.target import Target
from anova_gpu.families.target_scale import TargetScale
from anova_gpu.features.encoder import Encoder
from anova_gpu.features.extrapolation import FLAT, LINEAR
from anova_gpu.features.groups import with_group_keys
from anova_gpu.features.rows import Roles
from anova_gpu.features.sample import Sample
from anova_gpu.features.scan import Scan, Scanner, scan_rows
from anova_gpu.fit.parameters import (
    check_constraints,
    check_group,
    check_max_terms,
    check_periods,
    check_signs,
    check_special_values,
    check_time,
    plain_model,
)
from anova_gpu.fit.plan import FitPlan, current_plan
from anova_gpu.model.training import Training
from anova_gpu.partitions.digest import settings_digest
from anova_gpu.partitions.sources import Source
from anova_gpu.sampling.copies import count_copies
from anova_gpu.sampling.rare_values import add_rare_rows
from anova_gpu.sampling.whole_groups import draw_in_groups
from anova_gpu.search.constraints import Constraints
from anova_gpu.series.terms import Terms
from anova_gpu.solvers.monitor import Checkpoint, Monitor
from anova_gpu.transform.nodes import Nodes
from anova_gpu.uncertainty.noise_model import NoiseModel
from anova_gpu.uncertainty.spreads import Uncertainty
from anova_gpu.validation.held_out import Validation
from anova_gpu.validation.history import History
from anova_gpu.validation.quality import Quality
from anova_gpu.validation.splitting import Split
from anova_gpu.weighting.distinct import AUTO, WEIGHT_TYPES


@dataclass(frozen=True)
class FitJob:
    """A fit after its first pass over the rows: what that found, and the checked parameters."""

    source: Source
    target: Target
    scan: Scan
    scale: TargetScale
    constraints: Constraints
    plan: FitPlan
    time_column: int | None
    weight_type: str
    extrapolates: bool  # main effects go on beyond the training range
    periods: Mapping[int, float]
    knots: Mapping[int, tuple[float, ...]]  # by column: values that its map must space evenly
    plain: tuple[Terms, float] | None  # the terms and alpha of the paper's procedure
    backend: Backend  # of this process
    device: str
    seed: int
    progress: Progress
    checkpoint: Checkpoint | None
    is_surrogate: bool = False  # it will only be analysed, and never predict or explain a row

    def predictor_bounds(self, fitted: Callable[[], np.ndarray]) -> Range:
        return self.target.family.predictor_bounds(self.scan, self.scale, fitted)

    def validation(self, split: Split) -> Validation:
        return Validation(
            *split,
            self.target.family,
            self.plan,
            self.predictor_bounds,
            self.time_column,
            self.extrapolates,
        )

    def monitor(self, terms: Terms, columns: np.ndarray | None, *stage: int) -> Monitor:
        model = settings_digest(dict(terms), columns, *stage)
        return Monitor(self.progress, self.checkpoint, model)


class FitRequest(NamedTuple):
    """A fit before it has read any row."""

    source: Source
    target: Target
    parameters: Mapping[str, Any]  # the estimator's
    backend: Backend
    progress: Progress


def scan_targets(request: FitRequest, seed: int) -> list[Scan]:
    """Check all rows and draw the sample, and give a scan for each target."""
    source, target, parameters, _, progress = request
    progress.stage("reading the rows")
    plan = current_plan()
    categorical = () if parameters["categorical"] is None else parameters["categorical"]
    scanner = Scanner(
        source, Roles(categorical, check_group(parameters)), parameters["device"], seed
    )
    n_sampled = plan.sample_size(source.n_rows, source.n_columns)
    chances = target.chances(n_sampled, source.n_rows)
    with_digest = parameters["checkpoint"] is not None
    scan = scan_rows(scanner, n_sampled, with_digest=with_digest, chances=chances)
    special_values = check_special_values(parameters["special_values"], scan.table)
    scan = replace(scan, special_values=special_values)
    if not scan.is_whole:
        scan = draw_in_groups(scanner, scan, plan.group_rows, chances)
        scan = add_rare_rows(scanner, scan, plan.rare_rows)
        scan = count_copies(scanner, scan, n_sampled)
    return scan.by_target()


def start_job(
    request: FitRequest, scan_of: Callable[[FitRequest, int], Scan] | None = None
) -> FitJob:
    """Scan the rows, and check the estimator's parameters against what they hold.

    `scan_of` may give the scan in some other way, from the request and the seed.
    """
    source, target, parameters, backend, progress = request
    weight_type = one_of("weight_type", parameters["weight_type"], WEIGHT_TYPES)
    extrapolate = one_of("extrapolate", parameters["extrapolate"], (FLAT, LINEAR))
    seed = int(check_random_state(parameters["random_state"]).randint(2**31 - 1))
    source = source.read_ahead(backend).keeping_uploads(backend, parameters["device"])
    source = with_group_keys(source.watched(progress), check_group(parameters))
    request = request._replace(source=source)
    seen = scan_of(request, seed) if scan_of else scan_targets(request, seed)[0]
    time_column = check_time(parameters["time_on"], seen.table)
    constraints = check_constraints(parameters, seen.table)
    periods = check_periods(parameters["periodic"], seen.table)
    signs = check_signs(parameters["monotone"], seen.table, periods, target.family.n_predictors)
    constraints = replace(constraints, monotone=signs)
    constraints = replace(
        constraints, max_terms=check_max_terms(parameters["max_terms"], constraints)
    )
    plain = plain_model(
        parameters, constraints, seen.table, is_least_squares=target.family.is_quadratic
    )
    job = FitJob(
        source=source,
        target=target,
        scan=seen,
        scale=TargetScale() if plain else target.family.target_scale(seen, source.chunks),
        constraints=constraints,
        plan=current_plan(),
        time_column=time_column,
        weight_type=weight_type,
        extrapolates=extrapolate == LINEAR,
        periods=periods,
        knots={},
        plain=plain,
        backend=backend,
        device=parameters["device"],
        seed=seed,
        progress=progress,
        checkpoint=None,
    )
    if parameters["checkpoint"] is None:
        return job
    settings = _settings_digest(job, check_group(parameters))
    return replace(job, checkpoint=Checkpoint(parameters["checkpoint"], seen.digest, settings))


def _settings_digest(job: FitJob, group: str | int | None) -> str:
    """Digest all that a checkpoint depends on, besides the rows.

    An option joins in only where it is used, so a file of an earlier release is still known as the
    same job's.
    """
    constraints, family = job.constraints, job.target.family
    names = "max_order", "max_coefficients", "fixed", "excluded"
    fields = (f"{name}={getattr(constraints, name)!r}" for name in names)
    first = f"Limits({', '.join(fields)})"
    plain = job.plain and (dict(job.plain[0]), job.plain[1])
    kinds = [column.kind for column in job.scan.table.columns]
    settings: list[object] = [
        np.frombuffer(first.encode(), np.uint8),
        job.periods,
        plain,
        kinds,
        job.seed,
    ]
    if constraints.monotone or not family.is_quadratic:
        settings += [constraints.monotone, family.variance_power, bool(job.target.classes)]
    if group is not None or job.time_column is not None:
        settings += [group, job.time_column]
    if constraints.max_terms is not None:
        settings += [f"max_terms={constraints.max_terms}"]
    if job.target.chooses_link:
        settings += ["family=auto"]
    if job.scan.special_values:
        settings += ["special_values", job.scan.special_values]
    if job.weight_type != AUTO:
        settings += [job.weight_type]
    if job.extrapolates:
        settings += [LINEAR]
    return settings_digest(*settings)


class Part(NamedTuple):
    """One predictor, on the scale on which effects add up."""

    coefficients: np.ndarray
    uncertainty: Uncertainty
    bounds: Range = (-np.inf, np.inf)
    limits: Range = (-np.inf, np.inf)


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
    training: Training | None = None
