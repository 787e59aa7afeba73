"""From a fitted model and some rows to a scorecard."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import logsumexp

from anova_gpu.backends import CPU
from anova_gpu.boundary.warning import warn
from anova_gpu.model.fitted import Model
from anova_gpu.model.sampling import SampledRows, sample_rows
from anova_gpu.partitions.collection import Chunk
from anova_gpu.partitions.sources import Source
from anova_gpu.scorecard.card_tables import IDENTITY, LOG, LOGIT, SOFTMAX, Link, Table, shape_of
from anova_gpu.scorecard.contents import Contents, Distance, Header
from anova_gpu.scorecard.making.banding import choose_bands
from anova_gpu.scorecard.making.card_options import Options, apply_edges
from anova_gpu.scorecard.making.filling import Filling, fill_tables
from anova_gpu.scorecard.making.finest_cells import candidates_of
from anova_gpu.scorecard.making.model_surface import information_at, surface_of
from anova_gpu.scorecard.making.surface import Surface
from anova_gpu.transform.arrays import row_weights

_ROWS, _FEW_ROWS = 100_000, 200
# What the bands may add by default. Most of a deviance is noise that no model removes.
_ERROR_TOLERANCE, _DEVIANCE_TOLERANCE = 0.005, 0.001
# Shares of the scores' variance. A weak model is cheap to spoil, so by default its bands keep all
# but the first; and a scorecard that loses more than the second for lack of cells is refused.
_LOST_SHARE, _MOST_LOST_SHARE = 0.01, 0.05
_NOTABLE_ERROR = 0.05  # added to the model's
_DIGITS = 6  # of the values, below the scores' spread


def tabulate(model: Model, source: Source, options: Options) -> Contents:
    """Make a scorecard's tables."""
    if sum(3 ** len(term) for term in model.shares) > options.max_cells:  # two bands and a gap
        raise _too_large(model, options)
    rows = sample_rows(model.encoder, source, _ROWS)
    if not np.any(rows.weights * rows.exposure > 0):
        raise ValueError("sample_weight or exposure is zero for all rows; give some a weight")
    if model.size and len(rows.y) < min(_FEW_ROWS, model.size.n_rows / 2):
        warn(
            f"X has only {len(rows.y)} row(s), so the bands and the stated distance may not hold "
            "for others; pass the training rows"
        )
    rows = rows._replace(offsets=model.offsets(rows.offsets, len(rows.y), 0))
    surface = surface_of(model, rows)
    surface = replace(surface, curves=apply_edges(surface.curves, options.edges))
    used = sorted({index for term in surface.terms for index in term})
    candidates = {i: candidates_of(surface.curves[i], surface.information) for i in used}

    variance = _variance(model, surface)
    tolerance = options.tolerance or (_ERROR_TOLERANCE if model.adds_up else _DEVIANCE_TOLERANCE)
    allowed = _allowed_error(model, tolerance)
    if options.tolerance is None or math.isinf(allowed):
        allowed = min(allowed, _LOST_SHARE * variance)
    banding = choose_bands(surface, candidates, allowed, options.max_cells)
    if banding.n_cells > options.max_cells:
        raise _too_large(model, options)

    decimals = _DIGITS - math.floor(math.log10(variance) / 2)
    filling = fill_tables(surface, candidates, banding.axes, resolution=10.0**-decimals)
    lost = np.average(filling.unseen_squares, weights=surface.information)
    if banding.error > allowed and lost > _MOST_LOST_SHARE * variance and not options.edges:
        raise _too_large(model, options)
    if model.multiplies:
        filling = filling.shift(_balance(rows, surface.scores, filling.sums))
    distance = _distance(model, rows, surface.scores, filling)
    if (added := distance.added_error or 0) > max(_NOTABLE_ERROR, 2 * tolerance):
        cures = "raise max_cells, or fit with a lower max_terms or max_order"
        if options.edges:
            cures = f"give finer edges or none, {cures}"
        warn(f"the scorecard should add {added:.0%} to the model's error; for less, {cures}")
    header = _header(model, surface, options, distance)
    return _rebase(_weigh_cells(header, filling, source), decimals)


def _too_large(model: Model, options: Options) -> ValueError:
    order = max(map(len, model.shares))
    return ValueError(
        f"the model's {len(model.shares):,} terms, of up to {order} columns, need more than "
        f"{options.max_cells:,} cells; fit it with a lower max_terms or max_order, or raise "
        "max_cells"
    )


def _variance(model: Model, surface: Surface) -> float:
    """Compute the scores' variance; or the terms' in training, if these rows are all alike."""
    weights = surface.information
    centred = surface.scores - np.average(surface.scores, axis=0, weights=weights)
    variance = float(np.average(centred**2, axis=0, weights=weights).mean())
    in_training = sum(strength**2 for strength in model.strengths.values()) / len(model.predictors)
    return variance if variance > _LOST_SHARE * in_training else in_training or 1.0


def _allowed_error(model: Model, tolerance: float) -> float:
    """Turn the tolerance into a mean square. A Gaussian error is the root of its loss."""
    share = (1 + tolerance) ** (2 if model.adds_up else 1) - 1
    return share * model.error_on_link**2 or math.inf


def _balance(rows: SampledRows, scores: np.ndarray, sums: np.ndarray) -> float:
    """Find the shift that keeps the total of the predictions, under a log link."""
    offsets = 0.0 if rows.offsets is None else rows.offsets
    weights = rows.weights * rows.exposure
    wanted, found = (logsumexp(values[:, 0] + offsets, b=weights) for values in (scores, sums))
    return float(wanted - found)


def _distance(model: Model, rows: SampledRows, scores: np.ndarray, filling: Filling) -> Distance:
    gaps, added = scores - filling.sums, None
    if error := model.error_on_link:
        square = np.average(filling.unseen_squares, weights=information_at(model, rows, scores))
        added = float((1 + square / error**2) ** (0.5 if model.adds_up else 1) - 1)
    usual = math.sqrt(np.average(np.mean(gaps**2, axis=1), weights=rows.weights * rows.exposure))
    return Distance(usual, float(np.abs(gaps).max()), added)


def _header(model: Model, surface: Surface, options: Options, distance: Distance) -> Header:
    link = Link(LOG if model.multiplies else IDENTITY)
    if model.classes is not None:
        link = Link(LOGIT, options.points) if len(model.classes) == 2 else Link(SOFTMAX)
    return Header(
        inputs=tuple(curve.input for curve in surface.curves),
        is_named=model.encoder.is_named,
        keys=model.encoder.keys,
        link=link,
        classes=model.classes,
        offset=model.offset,
        has_exposure=model.exposure is not None,
        origin=model.origin,
        distance=distance,
        power=model.family.variance_power or None,
        exposure_column=model.exposure.column if model.exposure else None,
    )


def _weigh_cells(header: Header, filling: Filling, source: Source) -> Contents:
    """Make the tables, with their cells' weights from a pass over all rows."""
    tables = [
        Table(
            axes,
            filling.values[term].reshape(*shape_of(axes), *header.class_axis),
            np.zeros(shape_of(axes)),
            header.link,
        )
        for term, axes in filling.axes.items()
    ]
    contents = Contents(header, filling.values[()][0], tuple(tables))
    total = source.chunks.total(partial(Chunk.read, reader=partial(_cell_weights, contents)))
    for table, weights in zip(tables, contents.by_table(total), strict=True):
        table.weights = weights
    return contents


def _cell_weights(contents: Contents, chunk: Chunk) -> np.ndarray:
    n_rows, first = len(chunk.X), chunk.origin_row
    weights = row_weights(chunk.weights, n_rows, CPU, first)
    if chunk.exposure is not None:
        exposure = row_weights(chunk.exposure, n_rows, CPU, first, "exposure")
        weights = exposure if weights is None else weights * exposure
    return contents.weights_by_cell(chunk.X, first, weights)


def _rebase(contents: Contents, decimals: int) -> Contents:
    """Give each table's fullest cell the value 0. Rounded values survive any spreadsheet."""
    intercept = contents.intercept.copy()
    for table in contents.tables:
        base = table.values.reshape(len(table), -1)[table.weights.argmax()].copy()
        table.values = _round(table.values - base, decimals)
        intercept += base
    contents = replace(contents, intercept=_round(intercept, decimals))
    return replace(contents, header=replace(contents.header, digest=contents.digest))


def _round(values: np.ndarray, decimals: int) -> np.ndarray:
    rounded = [float(f"{round(value, decimals):.15g}") + 0.0 for value in values.ravel().tolist()]
    return np.reshape(rounded, values.shape)
