"""The prior odds against a term, as a price in log evidence.

If k of N alternatives are in the model and nothing is known of their rate, the odds against one
more are (N - k) / (k + 1). So the best of many useless candidates does not pass for a finding,
and the bar falls as real ones turn up. That rule prices columns, and terms within their class.
"""

import itertools
import math
from collections import Counter
from collections.abc import Iterable

from anova_gpu.bayes.prior import Priors, Variables
from anova_gpu.series.terms import Term

LEAST_GAIN = 3.0  # in log evidence, beyond the odds, for a term or a round to be worth its work
# The evidence is taken at the best level and slopes, which favours the luckiest of many columns.
_TUNING_FACTOR = 1.15


def _price(alternatives: float, chosen: int) -> float:
    return math.log(max(1, (alternatives - chosen) / (chosen + 1)))


class Odds:
    """The prices of terms, given those that are in the model."""

    def __init__(self, priors: Priors, variables: Variables) -> None:
        self._terms = {term for term, prior in priors.items() if not prior.is_pooled}
        self._columns = [variable.column for variable in variables]
        self._n_columns = len(set(self._columns))
        self._uses = Counter(column for term in self._terms for column in self._columns_of(term))
        self._by_order = Counter(map(len, self._terms))

    @property
    def total(self) -> float:
        """The price of the columns in use."""
        return sum(map(self._column_price, range(len(self._uses))))

    def to_stay(self, term: Term) -> float:
        """Give a term's part of the price of its columns."""
        price = self._column_price(len(self._uses) - 1)
        return sum(price / self._uses[column] for column in self._columns_of(term))

    def to_enter(self, candidates: Iterable[Term]) -> dict[Term, float]:
        """Price each candidate's new columns, and an interaction's being one among its like.

        Those whose every part is in the model are a class of their own, as they are far likelier.
        """
        are_backed = {term: self._is_backed(term) for term in candidates}
        n_backed = Counter(len(term) for term, is_backed in are_backed.items() if is_backed)
        n_active = len({variable for term in self._terms for variable in term})
        prices = {}
        for term, is_backed in are_backed.items():
            order, n_new = len(term), sum(c not in self._uses for c in self._columns_of(term))
            chosen = self._by_order[order]
            prices[term] = sum(self._column_price(len(self._uses) + i) for i in range(n_new))
            if is_backed:
                prices[term] += _price(n_backed[order] + chosen, chosen)
            elif order > 1:
                prices[term] += order - 1 + _price(math.comb(n_active + n_new, order), 0)
        return prices

    def _column_price(self, chosen: int) -> float:
        return _TUNING_FACTOR * _price(self._n_columns, chosen)

    def _is_backed(self, term: Term) -> bool:
        return self._terms.issuperset(itertools.combinations(term, len(term) - 1))

    def _columns_of(self, term: Term) -> set[int]:
        return {self._columns[variable] for variable in term}
