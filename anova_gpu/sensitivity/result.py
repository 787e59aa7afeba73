"""`Indices`."""

from collections.abc import Sequence

import numpy as np

from anova_gpu.boundary.arguments import one_of, whole_number
from anova_gpu.boundary.text import printable

KINDS = ("first", "total", "shapley")
_INTEGRATION_ERROR = 3e-5  # of the sums over points, as such an angle


def interval_of(
    estimate: np.ndarray, reference: np.ndarray, replicates: np.ndarray, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """Of shares, from how the `replicates`, along the last axis, scatter about the `reference`.

    It is symmetric in the angle whose squared sine is the share. On that scale the error of a small
    share does not depend on its size, so the interval of one that may be luck reaches 0.
    """
    middle, centre, angles = (
        np.arcsin(np.sqrt(own.clip(0, 1))) for own in (estimate, reference, replicates)
    )
    reach = np.quantile(np.abs(angles - centre[..., None]), level, axis=-1) + _INTEGRATION_ERROR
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
        unexplained: The share of the target's variance that f misses on unseen rows, noise
            included; for a family or classes, that of the deviance.
        level: Of the intervals.
        outputs: Their names, or None for a single one.
    """

    __module__ = "anova_gpu"  # pickles name it by its public path

    def __init__(
        self,
        names: Sequence[str],
        figures: np.ndarray,
        unexplained: np.ndarray,
        level: float,
        outputs: Sequence[str] | None,
        notes: Sequence[str],
    ) -> None:
        """`figures` is (outputs, estimate and two ends, kinds, inputs)."""
        self.names, self.level, self._notes = list(names), level, list(notes)
        self.outputs, self._figures = None if outputs is None else list(outputs), figures
        self.first, self.total, self.shapley = (self._part(0, kind) for kind in KINDS)
        self.unexplained = float(unexplained[0]) if outputs is None else unexplained

    def interval(self, kind: str = "total") -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper ends for "first", "total" or "shapley"."""
        return self._part(1, one_of("kind", kind, KINDS)), self._part(2, kind)

    def summary(self, top: int = 20) -> str:
        """The `top` inputs of each output, by their Shapley effects, as text."""
        top, lines = whole_number("top", top, 1), []
        each = zip(self.outputs or [""], self._figures, np.ravel(self.unexplained), strict=True)
        for output, figures, unexplained in each:
            shown = np.argsort(-figures[0, 2], kind="stable")[:top]
            names = [printable(self.names[i]) for i in shown]
            width = max(map(len, ["input", *names]))
            lines += [f"output {printable(output)}"] * (self.outputs is not None)
            lines.append(
                f"{'input':<{width}}" + "".join(f"  {kind:<22}" for kind in KINDS).rstrip()
            )
            for name, i in zip(names, shown, strict=True):
                cells = ("  {:.3f} [{:.3f}, {:.3f}]  ".format(*own) for own in figures[:, :, i].T)
                lines.append(f"{name:<{width}}{''.join(cells)}".rstrip())
            if len(self.names) > len(shown):
                lines.append(f"... and {len(self.names) - len(shown):,} more")
            if not np.isnan(unexplained):
                lines.append(f"left unexplained by the surrogate: {100 * unexplained:.3g} %")
            lines.append("")
        return "\n".join([*lines, f"brackets are {100 * self.level:g} % intervals", *self._notes])

    def __repr__(self) -> str:
        return self.summary()

    def _part(self, which: int, kind: str) -> np.ndarray:
        part = self._figures[:, which, KINDS.index(kind)].copy()
        return part[0] if self.outputs is None else part
