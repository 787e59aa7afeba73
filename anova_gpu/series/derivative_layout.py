"""The derivatives of a series in all its variables, as a work list on its coefficients.

Each derivative is a series again. Along an "exp" axis it has the same frequencies, times i k.
Along any other, `cosine_slopes` turns each *line* of coefficients, which differ only in their
frequency on that axis, into a line from frequency 0. So a term gives a part to the term below it.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from anova_gpu.series.frequencies import Form, form_of, term_frequencies
from anova_gpu.series.frequency_lists import distinct_rows, runs
from anova_gpu.series.terms import MAX_COEFFICIENTS, Term, Terms, frequency_lists, listed_terms

_NONE = np.zeros(0, np.int64)


class DerivativeLayout(NamedTuple):
    """The *slopes* are a 0, the results of all `lines`, and the "exp" ones, end to end."""

    series: dict[int, Terms]  # of each variable's derivative
    lines: list[np.ndarray]  # (length, lines): their coefficients, and `terms.size` for a gap
    fourier: np.ndarray  # the coefficients, once for each of their "exp" axes
    fourier_frequencies: np.ndarray
    places: np.ndarray  # among the slopes, of all series' coefficients


class _Lines(NamedTuple):
    """Those of one term along one axis. Their results lie end to end."""

    lengths: np.ndarray
    sources: np.ndarray  # the term's coefficient at each place, or -1
    below: np.ndarray  # the frequencies of the term without this axis, one for each line
    firsts: np.ndarray  # the places of their results
    own: np.ndarray  # the frequencies of the term itself
    others: np.ndarray  # the places of their results


def lay_out_derivatives(terms: Terms, bases: Sequence[str]) -> DerivativeLayout:
    known: dict[tuple[Form, int], _Lines] = {}
    parts = defaultdict[int, _Series](_Series)
    lengths, sources, fourier, frequencies = [_NONE], [_NONE], [_NONE], [_NONE]
    n_places = n_fourier = 0
    for term in terms:
        start, is_listed = terms.slice(term).start, term in frequency_lists(terms)
        listed, form = term_frequencies(terms, term, bases), form_of(terms, term, bases)
        for axis, variable in enumerate(term):
            widths = terms[term]
            if bases[variable] == "exp":
                places = -1 - n_fourier - np.arange(len(listed))  # counted from the end
                parts[variable].add(term, listed if is_listed else widths, places)
                fourier.append(start + np.arange(len(listed)))
                frequencies.append(listed[:, axis])
                n_fourier += len(listed)
                continue
            if (form, axis) not in known:
                known[form, axis] = _cut_lines(listed, axis)
            lines = known[form, axis]
            lower = (*widths[:axis], widths[axis] - 1, *widths[axis + 1 :])
            below = lines.below if is_listed else _without(widths, axis)
            parts[variable].add(_without(term, axis), below, n_places + lines.firsts)
            parts[variable].add(term, lines.own if is_listed else lower, n_places + lines.others)
            n_places += len(lines.sources)
            _check_size(n_places)
            lengths.append(lines.lengths)
            sources.append(np.where(lines.sources < 0, terms.size, start + lines.sources))

    bundles, moved = _bundle(np.concatenate(lengths), np.concatenate(sources), terms.size)
    first_fourier = 1 + sum(bundle.size for bundle in bundles)
    # For each place so far, its slope: those of the lines, the 0, and the "exp" ones backwards.
    slopes = np.concatenate([moved, [0], first_fourier + np.arange(n_fourier)[::-1]])
    series = {variable: parts[variable].terms() for variable in sorted(parts)}
    zero = np.array([n_places])  # for a derivative with no constant
    in_order = [parts[v].places.get(u, zero) for v in series for u in ((), *series[v])]
    return DerivativeLayout(
        series,
        bundles,
        np.concatenate(fourier),
        np.concatenate(frequencies),
        slopes[np.concatenate([_NONE, *in_order])],
    )


class _Series:
    """The terms of one derivative, as they are gathered."""

    def __init__(self) -> None:
        self.places: dict[Term, np.ndarray] = {}
        self._boxes: dict[Term, tuple[int, ...]] = {}
        self._lists: dict[Term, np.ndarray] = {}

    def add(self, term: Term, extent: np.ndarray | tuple[int, ...], places: np.ndarray) -> None:
        """The `extent` is a list of frequencies, or a box's bandwidths."""
        self.places[term] = places
        if not (term and len(places)):
            return
        if isinstance(extent, tuple):
            self._boxes[term] = extent
        else:
            self._lists[term] = extent

    def terms(self) -> Terms:
        return listed_terms(self._lists, self._boxes)


def _cut_lines(frequencies: np.ndarray, axis: int) -> _Lines:
    below, owners = distinct_rows(np.delete(frequencies, axis, axis=1))
    lengths = np.zeros(len(below), np.int64)
    np.maximum.at(lengths, owners, frequencies[:, axis])
    _check_size(int(lengths.sum()))
    firsts, sources = np.cumsum(lengths) - lengths, np.full(lengths.sum(), -1)
    sources[firsts[owners] + frequencies[:, axis] - 1] = np.arange(len(frequencies))
    lines, steps = runs(lengths)
    places = np.flatnonzero(steps)
    own, ranks = distinct_rows(np.insert(below[lines[places]], axis, steps[places], axis=1))
    return _Lines(lengths, sources, below, firsts, own, places[np.argsort(ranks)])


def _bundle(
    lengths: np.ndarray, sources: np.ndarray, gap: int
) -> tuple[list[np.ndarray], np.ndarray]:
    """Lay lines of about one length side by side. Also give each place's new one, from 1."""
    classes, (owners, steps) = np.frexp(lengths)[1], runs(lengths)
    bundles, moved, start = [], np.empty(len(sources), np.int64), 1
    for size_class in np.unique(classes):
        is_member = classes == size_class
        places = np.flatnonzero(is_member[owners])
        bundle = np.full((lengths[is_member].max(), is_member.sum()), gap)
        within = steps[places] * bundle.shape[1] + (np.cumsum(is_member) - 1)[owners[places]]
        bundle.flat[within], moved[places] = sources[places], start + within
        bundles.append(bundle)
        start += bundle.size
    return bundles, moved


def _without(items: tuple[int, ...], axis: int) -> tuple[int, ...]:
    return items[:axis] + items[axis + 1 :]


def _check_size(n_coefficients: int) -> None:
    if n_coefficients > MAX_COEFFICIENTS:
        raise ValueError(
            f"the derivatives of these terms need over {MAX_COEFFICIENTS:,} coefficients, which "
            "is the limit; lower the order or the frequencies"
        )
