"""`Indices`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from anova_gpu.boundary.arguments import one_of, whole_number
from anova_gpu.boundary.text import printable
from anova_gpu.sensitivity.figures import KINDS

_CELL = "{:.3f} [{:.3f}, {:.3f}]"
_SHOWN_PAIRS, _LEAST_PAIR = 5, 5e-4


def interval_of(
    estimate: np.ndarray,
    reference: np.ndarray,
    replicates: np.ndarray,
    level: float,
    slack: float = 0,
) -> tuple[np.ndarray, np.ndarray]:
    """Give the ends of shares, from how the `replicates` scatter about the `reference`.

    The replicates lie along the last axis.

    It is symmetric in the angle whose squared sine is the share. On that scale the error of a small
    share does not depend on its size, so the interval of one that may be luck reaches 0. The
    `slack` is added on that scale.
    """
    middle, centre, angles = (
        np.arcsin(np.sqrt(values.clip(0, 1))) for values in (estimate, reference, replicates)
    )
    reach = np.quantile(np.abs(angles - centre[..., None]), level, axis=-1) + slack
    low, high = (np.sin(np.clip(middle + sign * reach, 0, np.pi / 2)) ** 2 for sign in (-1, 1))
    return np.minimum(low, estimate), np.maximum(high, estimate)


class Indices:
    """What `analyze` finds. Arrays are (inputs,), or (outputs, inputs) for several outputs.

    With V the variance of the fitted function f:

    Attributes:
        names: Of the inputs: columns, and groups of them.
        first: Var E[f | the input] / V.
        total: E Var[f | all other inputs] / V.
        shapley: Each input's fair part of Var E[f | some inputs] / V; they sum to 1.
        second: (inputs, inputs), symmetric with 0 on the diagonal: Var E[f | both inputs] / V less
            their `first`. Under dependence it may be negative, and is NaN for a faint pair among
            more than 16 inputs.
        unexplained: The share of the target's variance that f misses on unseen rows, noise
            included; for a family or classes, that of the deviance.
        level: Of the intervals.
        outputs: Their names, or None for a single one.

    Examples:
        >>> X, y = ag.datasets.friedman1(500, seed=0)
        >>> result = ag.analyze(X, y)
        >>> result.names[result.total.argmax()]
        'x3'
    """

    __module__ = "anova_gpu"  # pickles name it by its public path
    _pairs: Sequence[dict[Any, np.ndarray]] = ()  # as in the pickles of earlier releases

    def __init__(
        self,
        names: Sequence[str],
        figures: np.ndarray,
        unexplained: np.ndarray,
        level: float,
        outputs: Sequence[str] | None,
        notes: Sequence[str],
        pairs: Sequence[dict[Any, np.ndarray]] = (),
    ) -> None:
        """Hold the results of an analysis.

        `figures` is (outputs, estimate and two ends, kinds, inputs). For each output, `pairs` has
        the like three by pair of inputs, and under None those of all other pairs.
        """
        self._pairs = list(pairs)
        self.names, self.level, self._notes = list(names), level, list(notes)
        self.outputs, self._figures = None if outputs is None else list(outputs), figures
        self.first, self.total, self.shapley = (self._part(0, kind) for kind in KINDS)
        self.unexplained = float(unexplained[0]) if outputs is None else unexplained

    @property
    def second(self) -> np.ndarray:
        """The indices of pairs, as (inputs, inputs); for several outputs, those come first."""
        return self._of_pairs(0)

    def interval(self, kind: str = "total") -> tuple[np.ndarray, np.ndarray]:
        """The interval of each index, at the `level` that `analyze` was given.

        Args:
            kind: "first", "total", "shapley" or "second".

        Returns:
            The lower and the upper ends, each in the shape of those indices.

        Examples:
            >>> low, high = result.interval("second")
            >>> bool(low[0, 1] > 0)
            True
        """
        if one_of("kind", kind, (*KINDS, "second")) == "second":
            return self._of_pairs(1), self._of_pairs(2)
        return self._part(1, kind), self._part(2, kind)

    def summary(self, top: int = 20) -> str:
        """Each output's inputs by Shapley effect, its leading pairs, and any doubts.

        Args:
            top: How many inputs to list.

        Returns:
            Text to print.

        Examples:
            >>> "x0 & x1" in result.summary()
            True
        """
        top, lines = whole_number("top", top, 1), []
        each = zip(self.outputs or [""], self._figures, np.ravel(self.unexplained), strict=True)
        for number, (output, figures, unexplained) in enumerate(each):
            shown = np.argsort(-figures[0, 2], kind="stable")[:top]
            names = [printable(self.names[i]) for i in shown]
            width = max(map(len, ["input", *names]))
            lines += [f"output {printable(output)}"] * (self.outputs is not None)
            lines.append(
                f"{'input':<{width}}" + "".join(f"  {kind:<22}" for kind in KINDS).rstrip()
            )
            for name, i in zip(names, shown, strict=True):
                cells = (f"  {_CELL.format(*row)}  " for row in figures[:, :, i].T)
                lines.append(f"{name:<{width}}{''.join(cells)}".rstrip())
            if len(self.names) > len(shown):
                lines.append(f"... and {len(self.names) - len(shown):,} more")
            lines += self._pair_lines(number, min(top, _SHOWN_PAIRS))
            if not np.isnan(unexplained):
                lines.append(f"left unexplained by the surrogate: {100 * unexplained:.3g} %")
            lines.append("")
        return "\n".join([*lines, f"brackets are {100 * self.level:g} % intervals", *self._notes])

    def __repr__(self) -> str:
        return self.summary()

    def _of_output(self, number: int) -> "Indices":
        span = slice(number, number + 1)
        figures, unexplained = self._figures[span], np.ravel(self.unexplained)[span]
        return Indices(
            self.names, figures, unexplained, self.level, None, self._notes, self._pairs[span]
        )

    def _part(self, which: int, kind: str) -> np.ndarray:
        part = self._figures[:, which, KINDS.index(kind)].copy()
        return part[0] if self.outputs is None else part

    def _of_pairs(self, which: int) -> np.ndarray:
        """Build the pairs' matrix on demand, since it has the square of the inputs."""
        if not self._pairs:
            raise AttributeError("these indices are from a release without pairs; analyze again")
        part = np.empty((len(self._pairs), len(self.names), len(self.names)))
        for matrix, pairs in zip(part, self._pairs, strict=True):
            matrix[:] = pairs[None][which]
            for pair in filter(None, pairs):
                matrix[pair] = matrix[pair[::-1]] = pairs[pair][which]
            np.fill_diagonal(matrix, 0)
        return part[0] if self.outputs is None else part

    def _leading_pairs(self, output: int, most: int) -> dict[tuple[str, str], np.ndarray]:
        """Give the largest pairs by name, with estimate and ends; none that rounds to 0."""
        pairs = self._pairs[output] if self._pairs else {}
        shown = [pair for pair in pairs if pair and pairs[pair][0] >= _LEAST_PAIR]
        shown.sort(key=lambda pair: -pairs[pair][0])
        return {(self.names[i], self.names[j]): pairs[i, j] for i, j in shown[:most]}

    def _pair_lines(self, output: int, most: int) -> list[str]:
        pairs = {
            printable(" & ".join(k)): triple
            for k, triple in self._leading_pairs(output, most).items()
        }
        width = max(map(len, ["pair", *pairs]))
        lines = [f"{name:<{width}}  {_CELL.format(*triple)}" for name, triple in pairs.items()]
        return [f"{'pair':<{width}}  second", *lines] if lines else []
