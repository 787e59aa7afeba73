"""Checked nodes on a device, stored as one row of angles per variable."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, NoReturn

import numpy as np

from anova_gpu.backends import Array, Backend, choose_backend, move
from anova_gpu.series.bases import Basis, angle, per_variable
from anova_gpu.transform.arrays import node_matrix, require_finite, working_precision

_MOST_VALUES = 1024
_PROBED_ROWS, _LEAST_REPEATS = 8192, 4  # values are few if they repeat so often in such a sample


class FewValues(NamedTuple):
    values: tuple[float, ...]  # rising
    codes: Array  # each node's number among them


@dataclass(frozen=True)
class Nodes:
    backend: Backend
    angles: Array  # (variables, rows), C order
    bases: tuple[str, ...]
    _few: dict[int, FewValues | None] = field(default_factory=dict, init=False, compare=False)

    @classmethod
    def of_levels(
        cls, backend: Backend, bases: tuple[str, ...], levels: Mapping[int, np.ndarray]
    ) -> "Nodes":
        """Make one node that stands for any, of which some variables have these few angles."""
        nodes, codes = cls(backend, backend.xp.zeros((len(bases), 1)), bases), np.zeros(1, np.int16)
        nodes._few.update(dict.fromkeys(range(len(bases))))
        for variable, angles in levels.items():
            nodes._few[variable] = FewValues(tuple(angles.tolist()), backend.asarray(codes))
        return nodes

    def __len__(self) -> int:
        return int(self.angles.shape[1])

    @property
    def precision(self) -> np.dtype:
        return self.angles.dtype

    def few_values(self, variable: int, are_expected: bool = False) -> FewValues | None:
        """If they `are_expected`, they need not repeat among these nodes."""
        if variable not in self._few or (are_expected and not self._few[variable]):
            with self.backend.activate():
                angles, probe = self.angles[variable], self._probe[variable]
                self._few[variable] = _few_values(angles, probe, self.backend, are_expected)
        return self._few[variable]

    def take(self, rows: np.ndarray) -> "Nodes":
        return replace(self, angles=self.angles.take(self.backend.asarray(rows), axis=1))

    def astype(self, precision: Any) -> "Nodes":
        if precision == np.float32:
            return replace(self, angles=self._single_angles)
        return replace(self, angles=self.angles.astype(precision, copy=False))

    def on(self, backend: Backend) -> "Nodes":
        if backend is self.backend:
            return self
        return replace(self, backend=backend, angles=move(self.angles, backend))

    @cached_property
    def _probe(self) -> np.ndarray:
        """Some nodes on the host, fetched for all variables at once."""
        return self.backend.to_host(self.angles[:, :: -(-len(self) // _PROBED_ROWS)])

    @cached_property
    def _single_angles(self) -> Array:
        """All operators at these nodes share one copy."""
        return self.angles.astype(np.float32, copy=False)


def _few_values(
    angles: Array, probe: np.ndarray, backend: Backend, are_expected: bool
) -> FewValues | None:
    values, most = np.unique(probe), min(_MOST_VALUES, len(probe) // _LEAST_REPEATS)
    while len(values) <= (2 * _MOST_VALUES if are_expected else most):
        placed = backend.asarray(values)
        codes = backend.locate(angles, placed, np.int16)
        missed = angles[placed[codes] != angles]
        if not len(missed):
            return FewValues(tuple(values.tolist()), codes)
        values = np.union1d(values, backend.to_host(missed[:_PROBED_ROWS]))
    return None


def place_nodes(X: Any, basis: Basis, device: str, dtype: Any = None, first_row: int = 0) -> Nodes:
    """Check `X` and copy it to the device, in blocks so that no second copy is ever held."""
    matrix = node_matrix(X)
    n_rows, dimension = matrix.shape
    bases = per_variable(basis, dimension)
    backend = choose_backend(device, matrix)
    xp = backend.xp
    with backend.activate():
        angles = xp.empty((dimension, n_rows), working_precision(dtype, matrix))
        step = max(64, backend.stream_values // dimension)
        for start in range(0, n_rows, step):
            given = move(matrix[start : start + step], backend)
            _check_block(given, bases, backend, first_row + start)
            block = given.T.astype(np.float64, order="C")
            for variable in (v for v, name in enumerate(bases) if name == "normal"):
                block[variable] = backend.special.ndtr(block[variable])
            if len(set(bases)) == 1:
                angles[:, start : start + step] = angle(bases[0], block, xp)
            else:
                for variable, name in enumerate(bases):
                    angles[variable, start : start + step] = angle(name, block[variable], xp)
    return Nodes(backend, angles, bases)


def _check_block(block: Array, bases: tuple[str, ...], backend: Backend, first_row: int) -> None:
    """Only a block that leaves the unit cube is looked at column by column."""
    slack = 4 * np.finfo(np.float32 if block.dtype == np.float32 else np.float64).eps
    low, high = backend.to_host(backend.xp.stack([block.min(), block.max()]))
    if low >= -slack and high <= 1 + slack:
        return
    if not np.isfinite([low, high]).all():
        require_finite("X", block, first_row)
    if (is_bounded := np.isin(bases, ("cos", "cheb"))).any():
        is_outside = backend.to_host(((block < -slack) | (block > 1 + slack)).any(axis=0))
        for column in np.flatnonzero(is_bounded & is_outside).tolist():
            _refuse(backend.to_host(block[:, column]).astype(float), first_row, column, bases)


def _refuse(values: np.ndarray, first_row: int, column: int, bases: tuple[str, ...]) -> NoReturn:
    row = int(np.abs(values - 0.5).argmax())
    raise ValueError(
        f"X is outside the domain [0, 1] of the {bases[column]!r} basis: row {first_row + row}, "
        f"column {column} is {values[row]}; scale the column to [0, 1]"
    )
