"""An update from top to bottom. It makes a new model, and leaves the old one as it is.

scan the rows -> score them -> give new labels a level -> solve -> measure the terms again
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from anova_gpu.backends import Backend
from anova_gpu.boundary.arguments import listed
from anova_gpu.boundary.progress import Progress
from anova_gpu.boundary.warning import warn
from anova_gpu.features.classes import numbered, require_known_classes
from anova_gpu.features.columns import CATEGORY, ranges_of
from anova_gpu.features.encoder import Encoder
from anova_gpu.features.groups import Grouping, Stretches, with_group_keys
from anova_gpu.features.rows import Roles
from anova_gpu.features.scan import Scan, Scanner, scan_rows
from anova_gpu.fit.parameters import check_group, check_time
from anova_gpu.fit.plan import current_plan
from anova_gpu.fit.update.new_labels import with_new_labels
from anova_gpu.fit.update.new_rows import Reader, Score
from anova_gpu.fit.update.older_files import estimate_training
from anova_gpu.fit.update.reviewing import pool_occupancy, remeasure, widen_ranges, with_score
from anova_gpu.fit.update.solving import Update
from anova_gpu.model.fitted import Model
from anova_gpu.model.surprises import warn_of_surprises
from anova_gpu.model.training import Training
from anova_gpu.partitions.collection import Chunk
from anova_gpu.partitions.sources import Source
from anova_gpu.sampling.rare_values import add_rare_rows
from anova_gpu.search.constraints import Constraints

_MANY_UNKNOWN = 0.05  # of the new rows


def update_model(
    model: Model,
    source: Source,
    parameters: Mapping[str, Any],
    backend: Backend,
    progress: Progress,
) -> Model:
    if not source.n_rows:
        return model
    device, plan = parameters["device"], current_plan()
    progress.stage("reading the rows")
    source = _prepare(model, source.watched(progress), parameters)
    scan = _scan(model.encoder, source, parameters)
    training = model.training or estimate_training(model, scan)
    scorer = partial(Chunk.read, reader=Reader(model, training, device).score)
    score = source.chunks.total(scorer, Score.join)
    _report_wild_targets(score, training)

    model = with_new_labels(model, scan)
    reader = Reader(model, training, device, _grouping(scan, training, parameters))
    sample = reader.of_sample(scan, backend)
    _report_unknown(model, sample.codes, sample.is_known)
    weights = sample.weights * np.where(scan.are_rare, scan.share, 1)
    if not weights.any():
        raise ValueError("nearly all new rows have a wild target; check its unit")
    sample = sample._replace(weights=weights * (score.weight / weights.sum()))
    nodes = model.encoder.nodes(sample.codes, backend, model.variables_in_use)
    rows = reader.all_rows(source, nodes, backend)
    update = Update(reader, rows, sample, nodes, _groups(scan, reader.grouping), progress)
    predictors = update.predictors(_signs(model))

    progress.stage("measuring the terms")
    size = model.size
    assert size is not None
    known = np.flatnonzero(sample.weights * sample.is_known)
    share = sample.weights[known].sum() / (size.n_effective + score.weight)
    if len(known):
        some = known[:: len(known) // plan.variance_rows + 1]
        model = remeasure(model, predictors, nodes.take(some), sample.weights[some], share)
    of_all = score.weight / (size.n_effective + score.weight)
    model = pool_occupancy(model, sample.codes, sample.weights, of_all)
    model = widen_ranges(model, training, scan, sample.predictors)
    return with_score(model, training, score, scan.n_weighted)


def _prepare(model: Model, source: Source, parameters: Mapping[str, Any]) -> Source:
    """Give the rows the targets and groups that the fit's had, and only the model's columns."""
    if model.classes is None:
        chunks = model.family.prepare_rows(source.chunks)
    else:
        require_known_classes(source.chunks, model.classes)
        chunks = numbered(source.chunks, model.classes)
    group = check_group(parameters)
    if isinstance(group, int) and model.encoder.is_named:
        raise ValueError("an update needs the name of group_on's column; give it by set_params")
    return with_group_keys(source._replace(chunks=chunks), group)


def _scan(encoder: Encoder, source: Source, parameters: Mapping[str, Any]) -> Scan:
    plan = current_plan()
    labelled = [i for i, feature in enumerate(encoder.features) if feature.kind == CATEGORY]
    scanner = Scanner(source, Roles(labelled, reader=encoder.table), parameters["device"], seed=0)
    scan = scan_rows(scanner, plan.sample_size(source.n_rows, source.n_columns), with_digest=False)
    return scan if scan.is_whole else add_rare_rows(scanner, scan, plan.rare_rows)


def _grouping(scan: Scan, training: Training, parameters: Mapping[str, Any]) -> Grouping | None:
    """The groups are taken for new ones. Stretches of time are as long as the fit's were."""
    if not training.group_variance:
        return None
    if training.stretch_rows is None or parameters["time_on"] is None:
        return scan.grouping
    column = check_time(parameters["time_on"], scan.table)
    assert column is not None
    times, count = scan.table.columns[column].values, round(scan.n_weighted / training.stretch_rows)
    edges = np.nanquantile(times, np.arange(1, count) / max(count, 1), method="higher")
    return Stretches(column, np.unique(edges))


def _groups(scan: Scan, grouping: Grouping | None) -> np.ndarray | None:
    if isinstance(grouping, Stretches):
        return grouping.numbers(scan.table.columns[grouping.column].values)
    return None if grouping is None else scan.groups


def _signs(model: Model) -> dict[int, int]:
    return Constraints(monotone=tuple((model.signs or {}).items())).signs(model.encoder.variables)


def _report_wild_targets(score: Score, training: Training) -> None:
    ends = f"{training.scale.low:g} to {training.scale.high:g}"
    if not score.weight:
        raise ValueError(
            f"y lies outside {ends} in all new rows, far from the fit's; check its unit"
        )
    if score.n_wild:
        warn(f"{score.n_wild:,} row(s) with y outside {ends} are taken for errors and left out")


def _report_unknown(model: Model, codes: list[np.ndarray], is_known: np.ndarray) -> None:
    warn_of_surprises(model, codes, ranges_of(codes), set())
    if (share := 1 - is_known.mean()) > _MANY_UNKNOWN:
        names = listed([model.encoder.names[column] for column in model.encoder.unknown(codes)])
        warn(
            f"{share:.0%} of the new rows are not learned, as they have gaps in {names}, where "
            "training had none; a fresh search is due, so call fit with all rows"
        )
