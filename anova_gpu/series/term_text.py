"""Terms as JSON, for files and wherever else only text may go."""

import json

import numpy as np

from anova_gpu.series.frequency_lists import distinct_rows, whole_frequencies
from anova_gpu.series.terms import MAX_BANDWIDTH, Terms, frequency_lists, listed_terms


def terms_to_text(terms: Terms) -> str:
    """Write `boxes` with their bandwidths, and `listed` terms with their number among `lists`."""
    lists = frequency_lists(terms)
    distinct = {id(own): own for own in lists.values()}
    numbers = {key: number for number, key in enumerate(distinct)}
    content = {
        "boxes": [[term, widths] for term, widths in terms.items() if term not in lists],
        "listed": [[term, numbers[id(own)]] for term, own in lists.items()],
        "lists": [own.tolist() for own in distinct.values()],
    }
    return json.dumps(content, separators=(",", ":"))


def terms_from_text(text: str) -> Terms:
    content = json.loads(text)
    distinct = [whole_frequencies(own, MAX_BANDWIDTH) for own in content["lists"]]
    if not all(own.all() and np.array_equal(own, distinct_rows(own)[0]) for own in distinct):
        raise ValueError("a list of frequencies has a 0, or is out of order")
    lists = {tuple(term): distinct[number] for term, number in content["listed"]}
    checked = Terms(list(lists), 2)
    if any(term not in checked or own.shape[1] != len(term) for term, own in lists.items()):
        raise ValueError("a list of frequencies does not suit its term")
    return listed_terms(lists, Terms({tuple(term): widths for term, widths in content["boxes"]}))
