"""A lower bound on a core's slope along one variable, that holds for all values of the others.

Each term joins a largest one that holds it. The slope of such a group is a trigonometric
polynomial; it is taken on a grid, and its least value over the other variables stands for it. The
sum of those bounds the whole slope. Between grid points a function falls below their linear
interpolation by at most step^2 / 8 times its second derivative; that is the slack.
"""

import math
from typing import NamedTuple

import numpy as np

from anova_gpu.bayes.core import Indices
from anova_gpu.bayes.prior import Variables
from anova_gpu.features.encoder import CYCLE, LABEL, STEP, Variable
from anova_gpu.series.terms import Term

_MOST_CELLS = 2**19  # of a group's grid
_STEPS_PER_WAVE = (64, 32, 16, 8, 4, 2)  # the most that this allows
_LEAST_STEPS = 256  # along the main effect


class _Axis(NamedTuple):
    """One variable's basis on a grid. Its columns stand for the constant and the functions."""

    values: np.ndarray  # (points, columns)
    sizes: np.ndarray  # bounds on their sizes: one row, or one for each label
    bends: np.ndarray  # by column: step^2 / 8 times the squared frequency


def _axis(variable: Variable, count: int, steps: int, *, is_slope: bool) -> _Axis:
    """Tabulate a variable's basis or its slopes. A step's slope is the rise to the next segment."""
    if variable.part == LABEL:
        values = np.eye(count + 1)
        values[:, 0] = 1
        return _Axis(values, values, np.zeros(count + 1))
    columns, step = np.arange(count + 1), 0.0
    frequencies, delays, sizes = columns, np.zeros(count + 1), np.where(columns, math.sqrt(2), 1)
    if variable.part == CYCLE:
        frequencies, delays = (columns + 1) // 2, (columns > 0) * (1 - columns % 2) * math.pi / 2
        angles, step = np.linspace(0, 2 * math.pi, steps + 1), 2 * math.pi / steps
        sizes = np.ones(count + 1)
    elif variable.part == STEP:
        angles = math.pi * (np.arange(len(variable.knots) + 1) + 0.5) / (len(variable.knots) + 1)
    elif variable.is_ordered:
        angles = math.pi * np.linspace(variable.positions[0], variable.positions[-1], steps + 1)
        step = float(angles[1] - angles[0])
    else:
        angles = math.pi * np.unique([*variable.positions, variable.fill])
    if is_slope and variable.part != STEP:
        sizes, delays = sizes * frequencies, delays - math.pi / 2
    values = sizes * np.cos(np.outer(angles, frequencies) - delays)
    if is_slope and variable.part == STEP:
        values, sizes = np.diff(values, axis=0), 2 * sizes * (columns > 0)
    return _Axis(values, sizes[None], (step * frequencies) ** 2 / 8)


def _apply(matrices: list[np.ndarray], box: np.ndarray) -> np.ndarray:
    for matrix in matrices:
        box = np.tensordot(box, matrix, (0, 1))
    return box


class _Group:
    def __init__(
        self, order: Term, members: dict[Term, tuple[np.ndarray, np.ndarray]], variables: Variables
    ) -> None:
        """Lay out the `members`' places and indices. `order` starts with the slope's variable."""
        self.places = np.concatenate([places for places, _ in members.values()])
        blocks = [
            [indices[:, term.index(v)] + 1 if v in term else 0 * places for v in order]
            for term, (places, indices) in members.items()
        ]
        self._columns = tuple(np.concatenate(blocks, axis=1))
        counts = [int(columns.max()) for columns in self._columns]
        for per_wave in _STEPS_PER_WAVE:
            first = (
                1 << (max(per_wave * counts[0], _LEAST_STEPS * (len(order) == 1)) - 1).bit_length()
            )
            steps = [first, *(per_wave * count for count in counts[1:])]
            lengths = (
                n_steps + 1 if variables[v].is_ordered else min(count, variables[v].frequencies) + 2
                for v, n_steps, count in zip(order, steps, counts, strict=True)
            )
            if math.prod(lengths) <= _MOST_CELLS:
                break
        self._axes = [
            _axis(variables[v], count, n_steps, is_slope=v == order[0])
            for v, count, n_steps in zip(order, counts, steps, strict=True)
        ]
        self.n_points = len(self._axes[0].values)

    def lowest(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Find, at each point, the least slope and the others' cell that has it; and the slack."""
        box = np.zeros([axis.values.shape[1] for axis in self._axes])
        box[self._columns] = coefficients[self.places]
        slopes = _apply([axis.values for axis in self._axes], box).reshape(self.n_points, -1)
        bends = sum(np.ix_(*(axis.bends for axis in self._axes)))
        slack = _apply([axis.sizes for axis in self._axes], np.abs(box) * bends).max()
        return slopes.min(axis=1), slopes.argmin(axis=1), float(slack)

    def rows(self, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Give the rows that, times the group's coefficients, are its slopes at these points."""
        shape = [1, *(len(axis.values) for axis in self._axes[1:])]
        where = [points, *np.unravel_index(cells[points], shape)[1:]]
        parts = zip(self._axes, where, self._columns, strict=True)
        return np.prod([axis.values[np.ix_(at, columns)] for axis, at, columns in parts], axis=0)


class Slopes:
    """The bound at some coefficients: `values` less `slack`, at points along the variable."""

    def __init__(self, groups: list[_Group], coefficients: np.ndarray) -> None:
        self._groups, self._size = groups, len(coefficients)
        lows, self._cells, slacks = zip(*(g.lowest(coefficients) for g in groups), strict=True)
        self._along = np.linspace(0, 1, max(map(len, lows)))  # the coarser grids lie on it
        self.values = np.sum(
            [np.interp(self._along, np.linspace(0, 1, len(v)), v) for v in lows], axis=0
        )
        self.slack = sum(slacks)

    def rows(self, points: np.ndarray) -> np.ndarray:
        """Give the bound's values at these points, as linear functions of the coefficients."""
        rows = np.zeros((len(points), self._size))
        for group, cells in zip(self._groups, self._cells, strict=True):
            place = self._along[points] * (group.n_points - 1)
            below, above = (rounded(place).astype(int) for rounded in (np.floor, np.ceil))
            lower, upper = group.rows(below, cells), group.rows(above, cells)
            rows[:, group.places] += lower + (place - below)[:, None] * (upper - lower)
        return rows


class SlopeBound:
    """A lower bound on a core's slope along one variable, as a function of its coefficients."""

    def __init__(self, variable: int, sign: int, core: Indices, variables: Variables) -> None:
        """Group the terms that hold the variable. Its main effect must be in the `core`."""
        starts = np.cumsum([1, *map(len, core.values())])
        members = {
            term: (start + np.arange(len(indices)), indices)
            for (term, indices), start in zip(core.items(), starts, strict=False)
            if variable in term
        }
        hosts: dict[Term, list[Term]] = {(variable,): []}
        for term in sorted(members, key=len, reverse=True):
            host = next((h for h in hosts if len(term) > 1 and set(term) <= set(h)), term)
            hosts.setdefault(host, []).append(term)
        self.sign, self._groups = (
            sign,
            [
                _Group(
                    (variable, *(v for v in host if v != variable)),
                    {u: members[u] for u in terms},
                    variables,
                )
                for host, terms in hosts.items()
            ],
        )
        self.main = self._groups[0].places
        self.first_wave = int(self.main[core[variable,][:, 0].argmin()])  # it falls everywhere

    def __call__(self, coefficients: np.ndarray) -> Slopes:
        """Bound the slopes of the function times the sign."""
        return Slopes(self._groups, self.sign * coefficients)
