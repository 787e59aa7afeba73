import pickle
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import anova_gpu as ag


def test_sizes_match_the_paper():
    assert ag.Terms.up_to(10, bandwidths=(4, 2)).size == 76
    assert ag.Terms([(0,), (1,), (2,), (3,), (4,), (0, 1)], bandwidths=(6, 4)).size == 35
    assert ag.Terms.up_to(3, (12, 2, 2)).size == 38


def test_bandwidths_by_order_term_or_axis():
    assert dict(ag.Terms([(), (1, 0), (2,)], (6, 4))) == {(2,): (6,), (0, 1): (4, 4)}
    assert dict(ag.Terms({(0,): 30, (1, 0): (4, 12)})) == {(0,): (30,), (0, 1): (12, 4)}
    assert ag.Terms.up_to(2, 4, order=5) == ag.Terms([[0], [1], np.array([0, 1])], 4)


@given(st.dictionaries(st.frozensets(st.integers(0, 7), min_size=1), st.integers(2, 4), max_size=9))
def test_slices_tile_the_vector_in_the_documented_order(chosen):
    terms = ag.Terms({tuple(term): width for term, width in chosen.items()})
    assert list(terms) == sorted((tuple(sorted(u)) for u in chosen), key=lambda u: (len(u), u))
    covered = [i for term in [(), *terms] for i in range(terms.size)[terms.slice(term)]]
    assert covered == list(range(terms.size))
    assert ag.Terms(terms) == terms == pickle.loads(pickle.dumps(terms))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([(0, 0)], 4), "repeated variable"),
        (([(-1,)], 4), "at least 0"),
        (([(0.5,)], 4), "whole number"),
        (([0, 1], 4), "tuple of variables"),
        (([(0, 1)], (4,)), "order 2"),
        (([(0,)], 1), "at least 2"),
        (([(0,)],), "needs bandwidths"),
        (({(0, 1): (4, 4, 4)},), "one bandwidth or 2"),
        (({(0, 1): 4, (1, 0): 6},), "listed twice"),
        (({(0, 1, 2): 10_000},), "too many coefficients"),
        ((10, (6, 4)), "up_to"),
    ],
)
def test_bad_terms_are_named(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ag.Terms(*arguments)


def test_a_huge_set_is_refused_before_it_is_listed():
    tracemalloc.start()
    with pytest.raises(ValueError, match="too many terms: 8,291,875,042,450"):
        ag.Terms.up_to(1000, (2,) * 5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200_000
