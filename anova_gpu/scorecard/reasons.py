"""The columns that move each row the most, for models and scorecards."""

import datetime
import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from anova_gpu.backends import CPU, move
from anova_gpu.boundary.arguments import one_of, whole_number
from anova_gpu.features.columns import CATEGORY, DATE, Column, Table
from anova_gpu.partitions.collection import Chunk
from anova_gpu.partitions.sources import Source
from anova_gpu.scorecard.card_axes import EPOCH


class Reasons(NamedTuple):
    """Three arrays of the shape (rows, top), with each row's largest move first.

    Where a row has fewer reasons, the names and values are None and the amounts 0.

    Attributes:
        columns: Their names.
        values: The row's own: a number, a label as text, a date, or None for a gap.
        amounts: How far the column raises the row above the reference rows, on the scale on
            which the terms add up. Among more than two classes, for the one that is predicted.

    Examples:
        >>> X, y = ag.datasets.friedman1(500, seed=0)
        >>> model = ag.ANOVARegressor(terms=[3, 4]).fit(X, y)
        >>> columns, values, amounts = model.reasons(np.full((1, 10), 0.9), top=2)
        >>> columns.tolist(), values.tolist()
        ([['x3', 'x4']], [[0.9, 0.9]])
    """

    columns: np.ndarray
    values: np.ndarray
    amounts: np.ndarray


Reasons.__module__ = "anova_gpu"
ReasonsOf = Callable[[Any, int], Reasons]  # a block of rows, and the number of its first


class Choice(NamedTuple):
    """Which reasons to give."""

    top: int
    sign: int  # of the moves that count; 0 for all


def check_choice(top: Any, adverse: Any, name: str = "top") -> Choice:
    signs = {"high": 1, "low": -1}
    sign = 0 if adverse is None else signs[one_of("adverse", adverse, list(signs))]
    return Choice(whole_number(name, top, 1), sign)


def leading_reasons(
    amounts: np.ndarray, names: list[str], used: list[int], table: Table, choice: Choice
) -> Reasons:
    """Pick the largest of each row's `amounts`, which are (rows, columns of the table)."""
    sizes = np.full(amounts.shape, -1.0)
    sizes[:, used] = np.abs(amounts[:, used])
    if choice.sign:
        sizes[choice.sign * amounts <= 0] = -1
    leaders = np.argsort(-sizes, axis=1, kind="stable")[:, : choice.top]
    is_reason = np.take_along_axis(sizes, leaders, 1) >= 0
    values = np.full(leaders.shape, None)
    for index in np.unique(leaders[is_reason]):
        is_leader = (leaders == index) & is_reason
        values[is_leader] = _cells(table.columns[index], np.flatnonzero(is_leader.any(axis=1)))
    return Reasons(
        np.array([*names, None], object)[np.where(is_reason, leaders, -1)],
        values,
        np.where(is_reason, np.take_along_axis(amounts, leaders, 1), 0.0),
    )


def for_predicted_class(amounts: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Pick from (rows, columns, predictors) by the scores (rows, predictors)."""
    return amounts[np.arange(len(scores)), :, scores.argmax(axis=1)]


def reasons_of_all(source: Source, reasons_of: ReasonsOf) -> Reasons:
    parts = source.chunks.total(partial(_of_chunk, reasons_of))
    return Reasons(*map(np.concatenate, zip(*parts, strict=True)))


def _of_chunk(reasons_of: ReasonsOf, chunk: Chunk) -> list[Reasons]:
    return [chunk.mapped(reasons_of)]


def _cells(column: Column, rows: np.ndarray) -> np.ndarray:
    values = move(column.values, CPU)[rows]
    cells, is_there = np.full(len(rows), None), ~np.isnan(values)
    if column.kind == CATEGORY:
        cells[is_there] = np.array(column.labels, object)[values[is_there].astype(int)]
    elif column.kind == DATE:
        cells[is_there] = [EPOCH + datetime.timedelta(seconds=value) for value in values[is_there]]
    else:
        cells[is_there] = values[is_there]
    return cells


def shapley_values(values: np.ndarray, reference: np.ndarray) -> list[np.ndarray]:
    """Give, for each axis of a table, its part of each cell's lead over the reference's mean.

    `values` has a last axis of predictors, and `reference` holds the rows' shares by cell. A set of
    axes is worth the mean value when the reference rows fill in the others.
    """
    order = reference.ndim

    def worth(coalition: tuple[int, ...]) -> np.ndarray:
        others = tuple(axis for axis in range(order) if axis not in coalition)
        shares = reference.sum(axis=coalition, keepdims=True)[..., None]
        return (values * shares).sum(axis=others, keepdims=True)

    parts = [np.zeros(values.shape) for _ in range(order)]
    for size in range(order):
        chance = 1 / (order * math.comb(order - 1, size))
        for before in itertools.combinations(range(order), size):
            for axis in set(range(order)) - set(before):
                parts[axis] += chance * (worth((*before, axis)) - worth(before))
    return parts
