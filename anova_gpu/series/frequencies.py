"""The frequencies of the coefficients, which for a box depend on the bases."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from anova_gpu.series.bases import frequencies
from anova_gpu.series.frequency_lists import FREQUENCY, distinct_rows
from anova_gpu.series.terms import Term, Terms, check_signs, frequency_lists, unchecked_terms

MAX_TABLE_ENTRIES = 2**29  # 4 GiB


class Form(NamedTuple):
    """Terms of one form have the same frequencies, so they can share the work on those."""

    bases: tuple[str, ...]
    bandwidths: tuple[int, ...]
    list_id: int  # the terms of a cross share their lists


def form_of(terms: Terms, term: Term, bases: Sequence[str]) -> Form:
    return Form(tuple(bases[v] for v in term), terms[term], id(frequency_lists(terms).get(term)))


def check_frequencies(terms: Terms, bases: Sequence[str]) -> None:
    """Refuse terms whose frequencies these bases do not have."""
    lists = frequency_lists(terms)
    check_signs(lists, bases)
    if "exp" not in bases:
        return
    for term, widths in terms.items():
        for variable, width in zip(term, widths, strict=True):
            if bases[variable] == "exp" and width % 2 and term not in lists:
                raise ValueError(
                    f"the 'exp' basis needs even bandwidths, but term {term} has {width} "
                    f"for variable {variable}; use {width + 1}"
                )


def term_frequencies(terms: Terms, term: Term, bases: Sequence[str]) -> np.ndarray:
    """List one term's, as (coefficients, order)."""
    if (listed := frequency_lists(terms).get(term)) is not None:
        return listed
    axes = (frequencies(bases[v], n) for v, n in zip(term, terms[term], strict=True))
    box = np.meshgrid(*axes, indexing="ij", copy=False)
    return np.stack(box, axis=-1, dtype=FREQUENCY).reshape(-1, len(term))


def frequency_table(terms: Terms, bases: Sequence[str]) -> np.ndarray:
    """List all terms' and the constant's, as (coefficients, variables)."""
    if terms.size * len(bases) > MAX_TABLE_ENTRIES:
        raise ValueError(
            f"the frequencies would have {terms.size * len(bases):,} entries, and the limit is "
            f"{MAX_TABLE_ENTRIES:,}; ask for those of fewer terms"
        )
    table = np.zeros((terms.size, len(bases)), np.int64)
    for term in terms:
        table[terms.slice(term), term] = term_frequencies(terms, term, bases)
    return table


def enclosing_boxes(terms: Terms, bases: Sequence[str]) -> Terms:
    """Replace each listed term by a box that holds it."""
    if not (lists := frequency_lists(terms)):
        return terms
    boxes = dict(terms)
    for term in lists:
        axes = zip(term, terms[term], strict=True)
        boxes[term] = tuple(2 * n if bases[v] == "exp" else n for v, n in axes)
    return unchecked_terms(boxes)


def shared_places(
    first: Terms, second: Terms, bases: Sequence[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Find the frequencies that both have, as their places in the first and in the second."""
    places = [np.zeros((2, 1), np.int64)]
    for term in (term for term in first if term in second):
        own, others = (term_frequencies(terms, term, bases) for terms in (first, second))
        starts = [[first.slice(term).start], [second.slice(term).start]]
        places.append(np.array(_matches(own, others)) + starts)
    in_first, in_second = np.concatenate(places, axis=1)
    return in_first, in_second


def mirror_places(terms: Terms, bases: Sequence[str]) -> np.ndarray | None:
    """Find the place of each basis function's conjugate; None if one is missing.

    An "exp" box holds -N/2 but not N/2, so this is for terms that are listed.
    """
    if "exp" not in bases or not frequency_lists(terms):
        return None
    places = np.zeros(terms.size, np.int64)
    for term in terms:
        own = term_frequencies(terms, term, bases)
        signs = np.array([-1 if bases[v] == "exp" else 1 for v in term])
        found, mirrors = _matches(own * signs, own)
        if len(found) < len(own):
            return None
        start = terms.slice(term).start
        places[start + found] = start + mirrors
    return places


def _matches(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    numbers = distinct_rows(np.concatenate([first, second]))[1]
    return np.intersect1d(numbers[: len(first)], numbers[len(first) :], True, True)[1:]
