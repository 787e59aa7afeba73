"""How the coefficients of terms become the mode array of one NUFFT, and back."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from anova_gpu.backends import Array
from anova_gpu.series.terms import Term, Terms

_HALF_WAVE = math.sqrt(0.5)  # sqrt(2) cos(k t) = (exp(i k t) + exp(-i k t)) / sqrt(2)


def mode_counts(term: Term, terms: Terms, bases: Sequence[str]) -> tuple[int, ...]:
    """Cosines need their mirror images too."""
    return tuple(
        n if bases[v] == "exp" else 2 * n - 1 for v, n in zip(term, terms[term], strict=True)
    )


class Grid:
    """The modes of one term. Terms in fewer of its variables ride at frequency 0 of the others.

    Coefficients first go into a compact array with frequency 0 at index 0 of each axis and the
    term's own frequencies after it; each axis is then spread out into centred modes.
    """

    def __init__(
        self, term: Term, riders: Sequence[Term], terms: Terms, bases: Sequence[str]
    ) -> None:
        self.term = term
        self.modes = mode_counts(term, terms, bases)
        self._compact = terms[term]
        self._fourier = [bases[variable] == "exp" for variable in term]
        self._places = []
        for member in (term, *riders):
            widths = dict(zip(member, terms[member], strict=True))
            place = [slice(None)]
            for variable, width, fourier in zip(term, self._compact, self._fourier, strict=True):
                if variable in widths:
                    first = 1 + (width - widths[variable]) // 2 if fourier else 1
                    place.append(slice(first, first + widths[variable] - 1))
                else:
                    place.append(slice(0, 1))
            self._places.append((terms.slice(member), tuple(place)))

    def spread(self, coefficients: Array, xp: Any) -> Array:
        """The mode arrays for a complex batch of whole coefficient vectors."""
        grid = xp.zeros((len(coefficients), *self._compact), coefficients.dtype)
        for source, place in self._places:
            grid[place] = coefficients[:, source].reshape(grid[place].shape)
        for axis, (width, fourier) in enumerate(zip(self._compact, self._fourier, strict=True), 1):
            zero, rest = _part(grid, axis, 0, 1), _part(grid, axis, 1, width)
            if fourier:
                below = _part(rest, axis, 0, width // 2)
                above = _part(rest, axis, width // 2, width)
            else:
                above = rest * _HALF_WAVE
                below = xp.flip(above, axis)
            grid = xp.concatenate([below, zero, above], axis)
        return xp.ascontiguousarray(grid)

    def collect(self, grid: Array, sums: Array, xp: Any) -> None:
        """Add the adjoint of `spread` to `sums`."""
        for axis, (count, fourier) in enumerate(zip(self.modes, self._fourier, strict=True), 1):
            centre = count // 2
            below, zero = _part(grid, axis, 0, centre), _part(grid, axis, centre, centre + 1)
            above = _part(grid, axis, centre + 1, count)
            rest = [below, above] if fourier else [(xp.flip(below, axis) + above) * _HALF_WAVE]
            grid = xp.concatenate([zero, *rest], axis)
        for target, place in self._places:
            sums[:, target] += grid[place].reshape(len(sums), -1)


def _part(array: Array, axis: int, start: int, stop: int) -> Array:
    return array[(np.s_[:],) * axis + (slice(start, stop),)]
